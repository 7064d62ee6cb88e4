"""A function of one dimension, given by its values at knots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..repeatable import picked

if TYPE_CHECKING:
    from jaxtyping import Float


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
        values = interpolate(self.knots, self.values, x)
        if self.slopes is not None:
            before, after = (x - self.knots[..., :1]).clamp_max(0), (x - self.knots[..., -1:]).clamp_min(0)
            values = values + before * self.slopes[..., :1] + after * self.slopes[..., 1:]
        return values.exp() if self.logarithmic else values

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


def interpolate(knots: Float[Tensor, "... K"], values: Tensor, x: Float[Tensor, "... P"]) -> Tensor:
    """Straight lines through the (..., K) values at sorted knots, level beyond the ends."""
    if knots.dim() > 1:
        batch = np.broadcast_shapes(knots.shape[:-1], x.shape[:-1])
        knots, x = knots.expand(*batch, -1), x.expand(*batch, -1)
    right = torch.searchsorted(knots.contiguous(), x.detach().contiguous()).clamp_max(knots.shape[-1] - 1)
    left = (right - 1).clamp_min(0)

    start, end = picked(knots, left), picked(knots, right)
    share = ((x - start) / (end - start).clamp_min(1e-30)).clamp(0, 1)
    return torch.lerp(picked(values, left), picked(values, right), share.to(values.dtype))
