"""The prior of the noise that is learnt."""

from __future__ import annotations

import torch

from ..signals import Signals
from .base import Size


def noise_parameter(signals: Signals) -> Size:
    """The learnt noise, as a share of the change between neighbouring observations.

    The data often give only an upper limit. A prior that leans towards that limit keeps the band honest.
    """
    change = signals.features["change"]
    if signals.separate:  # published means, as a rule, and their grain is counted here too
        return Size("noise", (0.06 * change).log(), 3.0, (-1.3, -0.4, 0.6))
    # Rolling means that were rounded for publication seldom carry more error than that.
    rounded = (signals.noise.mean((1, 2)) > 1e-5 * change) & (signals.features["width"] >= 1.5)
    return Size("noise", (change * torch.where(rounded, 0.005, 0.5)).log(), 3.2, (-1.9, -1.0, -0.1))
