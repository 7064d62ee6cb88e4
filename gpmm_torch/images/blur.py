"""The symmetric blurs that can be learnt along one axis, from a spike through a bell to a flat window.

The weight at distance d from the centre is proportional to exp(-(d / width)^power + δ_d). The
parameters are log width, log power, and one δ for each distance.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from jaxtyping import Float


class Shape(NamedTuple):
    """Where a fit starts, and the prior that goes with that kind of blur."""

    size: int
    flat: bool
    width: float
    ideal: bool = False  # a Gaussian or a box, and not merely like one

    @property
    def start(self) -> Float[Tensor, "parameters"]:
        if self.flat and self.ideal:
            edge = self.size / 2 - max(0, round(self.size / 2 - self.width))  # between two pixels
            return self._parameters(math.log(max(edge, 1 - self.size % 2 / 2)), math.log(50 * self.size), 0)
        return self._parameters(math.log(self.width), math.log(4 * max(self.width, 4) if self.flat else 2), 0)

    @property
    def centre(self) -> Float[Tensor, "parameters"]:
        """A bell is expected to fill its window, as a Gaussian cut off near two standard deviations does."""
        return (self if self.flat else self._replace(width=self.size / 3.5)).start

    @property
    def spread(self) -> Float[Tensor, "parameters"]:
        width = 0.3 * math.log(self.size + 1)
        if self.ideal:
            return self._parameters(1e-3 if self.flat else width, 1e-3, 1e-3)
        return self._parameters(width, 0.7 if self.flat else 0.35, 0.15)

    def _parameters(self, width: float, power: float, deviation: float) -> Tensor:
        return torch.tensor([width, power, *[deviation] * ((self.size + 1) // 2)], dtype=torch.float64)


def widths(size: int, flat: bool) -> Float[Tensor, "n"]:
    """Up to the whole window, close enough for one to have its zeros in the right places.

    A fit narrows a bell readily, but one that starts as a spike has no slope to widen it by.
    """
    return torch.arange(0.55 if flat else min(size / 3.5, 1.8), size / 2 + 0.6, 0.15, dtype=torch.float64)


def spike(size: int) -> Float[Tensor, "size"]:
    """No blur."""
    return (torch.arange(size) == size // 2).double()


def weights_of(parameters: Float[Tensor, "*n parameters"], size: int) -> Float[Tensor, "*n size"]:
    _, fall, ring = _profile(parameters, size)
    return (parameters[..., 2:][..., ring] - fall).softmax(-1)


def weight_slopes(parameters: Float[Tensor, "parameters"], size: int) -> Float[Tensor, "parameters size"]:
    """The Jacobian of `weights_of`."""
    exponent, fall, ring = _profile(parameters, size)
    own = (ring == torch.arange((size + 1) // 2)[:, None]).double()
    by_logit = torch.cat([torch.stack([parameters[1].exp() * fall, -exponent * fall]), own])
    weights = weights_of(parameters, size)
    return weights * (by_logit - (by_logit * weights).sum(-1, keepdim=True))


def cosines(size: int, frequencies: Float[Tensor, "F"]) -> Float[Tensor, "size F"]:
    """Symmetric weights times this are their transfer function."""
    return torch.outer(_offsets(size), frequencies).cos()


def stray_shape(window: tuple[int, ...], rows: Float[Tensor, "F1"], columns: Float[Tensor, "F2"]) -> Tensor:
    """The frequencies at which a blur in this window can be wrong: not those far wider than the window."""
    down, across = (
        (f * (size - 1) / math.tau).square() for f, size in zip((rows, columns), window, strict=True)
    )
    return (1 - 1 / (1 + down[:, None] + across)).square()


def _offsets(size: int) -> Float[Tensor, "size"]:
    return torch.arange(size, dtype=torch.float64) - (size - 1) / 2


def _profile(parameters: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    distance = _offsets(size).abs()
    exponent = parameters[..., 1:2].exp() * (distance.clamp_min(1e-9).log() - parameters[..., :1])
    # The limits keep subnormal numbers, which are slow, out of the products of weights.
    return exponent, exponent.clamp(-50, 4).exp(), distance.long()
