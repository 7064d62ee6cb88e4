"""A function of one dimension, given by its values at knots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..repeatable import picked

if TYPE_CHECKING:
    from jaxtyping import Float, Int

#: By knots, and then by grid, for as long as both live: the places of that among those.
_GRIDS = WeakIdKeyDictionary()
_FEW_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class Profile:
    """Straight lines through `values` at sorted `knots`. Beyond the ends it is level, or has `slopes`."""

    knots: Float[Tensor, "... K"]
    values: Float[Tensor, "... K"]
    slopes: Float[Tensor, "... 2"] | None = None
    logarithmic: bool = False  # whether the lines are those of the function's logarithm
    repeats: bool = False  # whether its `span` is one period

    @property
    def batch_shape(self) -> torch.Size:
        return self.values.shape[:-1]

    @property
    def span(self) -> Float[Tensor, "... 1"]:
        return self.knots[..., -1:] - self.knots[..., :1]

    def __call__(self, x: Float[Tensor, "... P"]) -> Float[Tensor, "... P"]:
        x = x.to(self.knots.dtype)
        if self.repeats:
            x = self.knots[..., :1] + (x - self.knots[..., :1]).remainder(self.span)
        return self._read(_Places.of(self.knots, x, outside=self.slopes is not None))

    def on(self, grid: Tensor) -> Tensor:
        """At points that never change. Where they lie is found once for all the profiles with these knots."""
        if self.repeats or self.knots.requires_grad:
            return self(grid.flatten()).unflatten(-1, grid.shape)
        grids = _GRIDS.setdefault(self.knots, WeakIdKeyDictionary())
        if grid not in grids:
            with torch.inference_mode(False):  # kept for later calls, which may record gradients
                grids[grid] = _Places.of(self.knots, grid.flatten(), outside=True).tabulated(self.knots)
        return self._read(grids[grid]).unflatten(-1, grid.shape)

    def least_slope(self) -> Float[Tensor, "..."]:
        assert self.slopes is not None
        within = (self.values.diff() / self.knots.diff()).nan_to_num(torch.inf)
        return torch.minimum(within.amin(-1), self.slopes.amin(-1))

    def single(self) -> Profile:
        """For a batch of one: without its batch dimensions."""
        slopes = None if self.slopes is None else self.slopes.flatten()
        return replace(self, knots=self.knots.flatten(), values=self.values.flatten(), slopes=slopes)

    def moved(self, origin: Tensor | float, unit: float) -> Profile:
        """The same function of origin + unit * x."""
        slopes = None if self.slopes is None else self.slopes / unit
        return replace(self, knots=origin + unit * self.knots, slopes=slopes)

    def _read(self, places: _Places) -> Float[Tensor, "... P"]:
        values = places.read(self.values)
        if self.slopes is not None and places.beyond is not None:
            values = values + (self.slopes.to(places.beyond).unsqueeze(-2) @ places.beyond).squeeze(-2)
        return values.exp() if self.logarithmic else values


def interpolate(knots: Float[Tensor, "... K"], values: Tensor, x: Float[Tensor, "... P"]) -> Tensor:
    """Straight lines through the (..., K) values at sorted knots, level beyond the ends."""
    return _Places.of(knots, x).read(values)


class _Places(NamedTuple):
    """Where P points lie among knots."""

    share: Float[Tensor, "... P"]  # of the way from the knot before each to the knot after
    neighbours: Int[Tensor, "... 2*P"]  # all the former, and then all the latter
    beyond: Float[Tensor, "... 2 P"] | None  # how far each is outside the first knot, and outside the last
    matrix: Float[Tensor, "K P"] | None = None  # from the values at the knots to those at the points

    @classmethod
    def of(cls, knots: Float[Tensor, "... K"], x: Float[Tensor, "... P"], outside: bool = False) -> _Places:
        if knots.dim() > 1:
            batch = np.broadcast_shapes(knots.shape[:-1], x.shape[:-1])
            knots, x = knots.expand(*batch, -1), x.expand(*batch, -1)
        right = torch.searchsorted(knots.contiguous(), x.detach().contiguous()).clamp_max(knots.shape[-1] - 1)
        neighbours = torch.cat([(right - 1).clamp_min(0), right], -1)
        start, end = _halves(picked(knots, neighbours))
        share, beyond = ((x - start) / (end - start).clamp_min(1e-30)).clamp(0, 1), None
        if outside:
            beyond = torch.stack([(x - knots[..., :1]).clamp_max(0), (x - knots[..., -1:]).clamp_min(0)], -2)
        return cls(share, neighbours, beyond)

    def tabulated(self, knots: Tensor) -> _Places:
        """With the `matrix`, if it is small. A reading and its gradient are then one product each."""
        if knots.dim() > 1 or len(knots) * max(len(knots), len(self.share)) > _FEW_ENTRIES:
            return self
        return self._replace(matrix=self.read(torch.eye(len(knots), dtype=knots.dtype, device=knots.device)))

    def read(self, values: Float[Tensor, "... K"]) -> Float[Tensor, "... P"]:
        if self.matrix is not None and values.dtype == torch.float64:
            return values @ self.matrix
        start, end = _halves(picked(values, self.neighbours))
        return torch.lerp(start, end, self.share.to(values.dtype))


def _halves(values: Tensor) -> tuple[Tensor, ...]:
    return values.split_with_sizes([values.shape[-1] // 2] * 2, -1)
