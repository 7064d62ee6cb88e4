"""The map from a Gaussian process g to a signal that stays above a floor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from .errors import InputError
from .inputs import as_tensor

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


class _Exponential(Link):
    """f = exp(g): the limit of a large knee, without its rounding."""

    def log_height(self, g: Tensor) -> Tensor:
        return g

    def inverse(self, log_height: Tensor) -> Tensor:
        return log_height

    def slope(self, log_height: Tensor) -> Tensor:
        return log_height.exp()


class SoftplusLink(nn.Module):
    """Keeps a model's signal above a floor: f = floor + knee * softplus(g / knee), for a Gaussian process g.

    Well above the knee f follows g itself, and below it f is exponential in g.

    Args:
        knee: Where it starts, in the units of f. It is learnt. An array gives one to each signal of a batch.
        floor: The least value that the signal can have.

    Example:
        >>> windows, link = gt.Windows.sliding([0, 1, 2, 3], 3), gt.SoftplusLink(knee=0.5)
        >>> model = gt.GPMM(windows, [-0.1, 0.1, 1.0, 2.0], weights="mean", noise=0.01, link=link)
        >>> bool(model.predict([0, 1, 2, 3]).interval().lower.min() >= 0)
        True
    """

    floor: Tensor

    def __init__(self, knee: Any = 1.0, floor: Any = 0.0) -> None:
        super().__init__()
        self.log_knee = nn.Parameter(_checked_knee(knee).log())
        self.register_buffer("floor", as_tensor(floor, "floor").detach().double())
        if not self.floor.isfinite().all():
            raise InputError("floor is not finite. Give the least value that the signal can have.")

    @property
    def batch_shape(self) -> torch.Size:
        return self.log_knee.shape

    @property
    def knee(self) -> Float[Tensor, "*batch"]:
        """Can be set."""
        return self.log_knee.exp()

    @knee.setter
    def knee(self, value: Any) -> None:
        self.log_knee.data.copy_(_checked_knee(value).log())

    def forward(self) -> Link:
        knee = self.knee.double().unsqueeze(-1)
        return Link(knee, 1 / knee, 0.0, self.floor.unsqueeze(-1))


class ExpLink(nn.Module):
    """f = exp(g), for a signal that changes by factors. The kernel and the mean are then those of log f."""

    def forward(self) -> Link:
        one = torch.ones((), dtype=torch.float64, device="cpu")
        return _Exponential(one, one)


def link_module(link: Any, level: Float[Tensor, "*batch"]) -> SoftplusLink | ExpLink | None:
    """The module for any `link` argument. A knee that is learnt by name starts at the signal's `level`."""
    if link is None or isinstance(link, SoftplusLink | ExpLink):
        return link
    if not isinstance(link, str) or link not in ("softplus", "exp"):
        raise InputError(f"link={link!r} is unknown. Use None, 'softplus', 'exp' or a SoftplusLink.")
    return ExpLink() if link == "exp" else SoftplusLink(torch.where(level > 0, level, 1.0))


def _checked_knee(knee: Any) -> Tensor:
    values = as_tensor(knee, "knee").detach().double()
    if not (values.isfinite() & (values > 0)).all():
        raise InputError(f"knee is {knee!r}, but must be positive and finite.")
    return values


def _inverse_softplus(log_value: Tensor) -> Tensor:
    value = log_value.clamp_min(_TAIL).exp()
    return torch.where(log_value < _TAIL, log_value, value + torch.log(-torch.expm1(-value)))
