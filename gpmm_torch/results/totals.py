"""Making predictions add up to observations that are exact."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..kernels.latent import Latent
from ..observations import Rows
from ..process import Conditional, Process, mixed, sites_of, spread
from ..recovery.ensemble import Ensemble
from ..recovery.scaling import NOISE_FLOOR

if TYPE_CHECKING:
    from jaxtyping import Float

_RAKING_STEPS = 12
_ADDS_UP = 1e-8  # in standard deviations of y
_NOTHING = 1e-13  # of the floor: what taking out the units may leave of a total of zero
_ROUNDING = 3.0  # standard deviations of rounding error, by which a rounded total may be missed


class Totals:
    """The Q `points` that are asked for, and every site of the windows, as one list of K `locations`."""

    def __init__(self, ensemble: Ensemble, points: Float[Tensor, "Q 1"]) -> None:
        signals, self.exact, self.separate = ensemble.signals, ensemble.exact, ensemble.separate
        self.sites, self.signals = sites_of(signals.windows), signals
        x, known, slack = points[:, 0].contiguous(), self.sites.points[:, 0], 4 * signals.windows.resolution
        nearest = torch.searchsorted(known, x - slack).clamp_max(len(known) - 1)
        new = (known[nearest] - x).abs() > slack
        self.new = new.nonzero()[:, 0]  # the points that are no site
        self.locations = torch.cat([self.sites.points, points[self.new]])
        self.asked = torch.where(new, len(known) + new.cumsum(0) - 1, nearest)
        low, high = signals.windows.locations.aminmax(dim=-1)
        x = self.locations[:, 0]
        self._row = (torch.searchsorted(low, x + slack) - 1).clamp_min(0)
        self._inside = (x >= low[self._row] - slack) & (x <= high[self._row] + slack)

    def rescaled(self, values: Float[Tensor, "... K"], rows: Rows, floor: Tensor) -> Float[Tensor, "... K"]:
        """Positive values, multiplied so that they give the exact ones among the `rows`."""
        if not self.separate:
            return self._raked(values, rows, floor)
        assert rows.weights is not None
        heights = values - floor
        wanted = rows.y - floor * rows.weights.sum(-1)
        wanted = wanted * (wanted > _NOTHING * floor.abs())
        factor = (wanted / self._seen(heights)).nan_to_num(1.0, 1.0)
        return floor + heights * torch.where(self._inside, factor[..., self._row], 1.0)

    def centred(self, waves: Tensor, envelope: Tensor) -> Tensor:
        """Waves that add nothing to any total, once they are multiplied by the envelope."""
        if not self.separate:
            return waves
        means = (self._seen(waves * envelope) / self._seen(envelope)).nan_to_num(0.0, 0.0, 0.0)
        return waves - means[..., self._row] * self._inside

    def _raked(self, values: Tensor, rows: Rows, floor: Tensor) -> Tensor:
        """For windows that overlap: Newton's steps to the nearest values in entropy, to within rounding."""
        assert rows.weights is not None and self.exact is not None
        heights, others = (values - floor).tensor_split([len(self.sites.points)], -1)
        white = Process(Latent().plus_white(values.new_ones(()), rows.windows.resolution))
        slack = _ROUNDING * (rows.noise - NOISE_FLOOR).clamp_min(0).sqrt()
        for _ in range(_RAKING_STEPS):
            miss = (rows.y - mixed(floor + heights, self.sites, rows.weights)) * self.exact
            miss = miss - miss.clamp(-slack, slack)
            if miss.abs().max() < _ADDS_UP:
                break
            root = heights.sqrt()
            noise = torch.where(self.exact, NOISE_FLOOR, 1e6).to(miss)
            nearby = Rows(rows.windows, miss, None, rows.weights * spread(root, self.sites), noise)
            change = (Conditional(white, nearby).site_means() / root).nan_to_num(0.0, 0.0, 0.0)
            change = change * (miss.abs().amax(-1, keepdim=True) >= _ADDS_UP)
            heights = heights * torch.where(change > -0.5, 1 + change, (2 * change + 1).exp() / 2)
        return floor + torch.cat([heights, others], -1)

    def _seen(self, values: Tensor) -> Tensor:
        assert self.signals.weights is not None
        return mixed(values, self.sites, self.signals.weights[0, 0])
