"""The map from a Gaussian process g to a signal that stays above a floor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import softplus

if TYPE_CHECKING:
    from jaxtyping import Float

_TAIL = -30.0  # below this, softplus(u) is exp(u) to 1e-13


@dataclass(frozen=True)
class Link:
    """f = floor + knee * softplus(offset + stretch * g). Well below the knee it is exp, and above it linear.

    So a large knee gives a log link and a small one a hinge. A *height* is f - floor, and goes by its
    logarithm, which keeps its digits where the signal is all but zero.
    """

    knee: Float[Tensor, "... 1"]
    stretch: Float[Tensor, "... 1"]
    offset: Tensor | float = 0.0
    floor: Tensor | float = 0.0

    @classmethod
    def through(cls, height: Tensor, knee: Tensor, floor: Tensor | float) -> Link:
        """The link that has this `height`, and a slope of one, at g = 0."""
        offset = _inverse_softplus((height / knee).log())
        return cls(knee, 1 / (knee * offset.sigmoid()), offset, floor)

    def log_height(self, g: Tensor) -> Tensor:
        u = self.offset + self.stretch * g
        return self.knee.log() + torch.where(u < _TAIL, u, softplus(u.clamp_min(_TAIL), threshold=35).log())

    def inverse(self, log_height: Tensor) -> Tensor:
        return (_inverse_softplus(log_height - self.knee.log()) - self.offset) / self.stretch

    def slope(self, log_height: Tensor) -> Tensor:
        """df/dg where the signal has this height."""
        return -self.knee * self.stretch * torch.expm1(-log_height.exp() / self.knee)


def _inverse_softplus(log_value: Tensor) -> Tensor:
    value = log_value.clamp_min(_TAIL).exp()
    return torch.where(log_value < _TAIL, log_value, value + torch.log(-torch.expm1(-value)))
