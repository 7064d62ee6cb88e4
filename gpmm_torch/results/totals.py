"""Making predictions add up to observations that are exact and separate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..observations import Rows
from ..process import mixed, sites_of

if TYPE_CHECKING:
    from jaxtyping import Float


class Totals:
    """The Q `points` that are asked for, and every site of the windows, as one list of K `locations`."""

    def __init__(self, signals: Rows, points: Float[Tensor, "Q 1"]) -> None:
        assert signals.weights is not None
        self.sites, self.weights = sites_of(signals.windows), signals.weights[0, 0]
        x, known, slack = points[:, 0].contiguous(), self.sites.points[:, 0], 4 * signals.windows.resolution
        nearest = torch.searchsorted(known, x - slack).clamp_max(len(known) - 1)
        new = (known[nearest] - x).abs() > slack
        self.locations = torch.cat([self.sites.points, points[new]])
        self.asked = torch.where(new, len(known) + new.cumsum(0) - 1, nearest)
        low, high = signals.windows.locations.aminmax(dim=-1)
        x = self.locations[:, 0]
        self._row = (torch.searchsorted(low, x + slack) - 1).clamp_min(0)
        self._inside = (x >= low[self._row] - slack) & (x <= high[self._row] + slack)

    def rescaled(self, values: Float[Tensor, "... K"], y: Tensor, floor: Tensor) -> Float[Tensor, "... K"]:
        """Positive values, with each window's multiplied so that they give `y`."""
        heights = values - floor
        wanted = (y - floor * self.weights.sum(-1)).clamp_min(0)
        factor = (wanted / self._seen(heights)).nan_to_num(1.0, 1.0)
        return floor + heights * torch.where(self._inside, factor[..., self._row], 1.0)

    def centred(self, waves: Tensor, envelope: Tensor) -> Tensor:
        """Waves that add nothing to any total, once they are multiplied by the envelope."""
        means = (self._seen(waves * envelope) / self._seen(envelope)).nan_to_num(0.0, 0.0, 0.0)
        return waves - means[..., self._row] * self._inside

    def _seen(self, values: Tensor) -> Tensor:
        return mixed(values, self.sites, self.weights)
