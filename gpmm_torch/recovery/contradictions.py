"""Observations that no signal could give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.latent import Latent
from ..observations import Rows
from ..process import Conditional, Process

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_IMPOSSIBLE = 8  # standard deviations of noise
#: Exact values that disagree by less than this share of the signal's spread were only written to few digits.
_DIGITS = 2e-3
_LISTED = 4


class Impossible(InputError):
    """One signal contradicts what was said of it. In a batch, the others go on."""


def require_positive(y: Tensor, weights: Tensor | None, noise: Tensor, names: RowNames) -> None:
    """For a signal that is known to be positive, and (B, S, N) observations with this known noise."""
    if weights is not None and (weights < 0).any():
        return
    if (below := (y.flatten(0, 1) < -_IMPOSSIBLE * noise.sqrt()).nonzero()).numel():
        signal, row = below[0].tolist()
        raise Impossible(
            f"The value of {names(row)} is {float(y.flatten(0, 1)[signal, row]):g}, which no positive signal "
            "gives with so little noise. Correct it, mark it missing, give noise_stddev='learn', or leave "
            "out positive= and counts=."
        )


def reconciled_noise(signals: Rows, exact: Bool[Tensor, " N"], names: RowNames) -> Float[Tensor, "B S N"]:
    """The noise, with what `exact` rows disagree by in their last digits. More than that is an error."""
    index = exact.nonzero()[:, 0]
    noise = signals.noise.expand_as(signals.y)
    if len(index) < 2:
        return noise
    rows = replace(signals, noise=noise).take(index, 2)
    # Least squares: under a white prior and next to no noise, what is left over is what no signal explains.
    white = Latent().plus_white(rows.y.new_ones(()), rows.windows.resolution)
    least = rows.noise.new_full((1, 1, 1), 1e-9)
    fit = Conditional(Process(white), replace(rows, noise=least))
    left = (least * fit.conditioned.solve(fit.residual.unsqueeze(-1))[..., 0]).abs()
    excess = (left / (_DIGITS + _IMPOSSIBLE * rows.noise.sqrt().amax(-1, keepdim=True))).amax((0, 1))
    if excess.max() > 1:
        worst = [
            int(row) for row in excess.argsort(descending=True)[:_LISTED] if excess[row] > excess.max() / 100
        ]
        listed = ", ".join(names(int(index[row])) for row in worst)
        raise Impossible(
            f"These observations are exact, but contradict each other: {listed}, and any others that they "
            "overlap. Correct them, or give one sensor noise_stddev='learn'."
        )
    return noise.index_copy(-1, index, torch.maximum(rows.noise, left.square()))


class RowNames:
    """What to call a sorted row in a message."""

    def __init__(self, order: Int[Tensor, " N"], counts: Sequence[int]) -> None:
        self.order, self.counts = order, counts

    def __call__(self, row: int) -> str:
        place = int(self.order[row])
        for sensor, count in enumerate(self.counts):
            if place < count:
                return f"row {place} of sensor {sensor}"
            place -= count
        return f"row {place}"
