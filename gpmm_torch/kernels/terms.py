"""The kernels that we evaluate ourselves, from exact differences of locations."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from .derivatives import retraced
from .profile import Profile

if TYPE_CHECKING:
    from jaxtyping import Float

Shape = Literal["rbf", "matern12", "matern32", "matern52", "white"]

#: Each shape is a function of u = rate * distance / lengthscale; for "rbf", of rate times its square.
RATES = {"rbf": 0.5, "matern12": 1.0, "matern32": math.sqrt(3), "matern52": math.sqrt(5)}
#: Near zero, each shape that is smooth but not analytic there is 1 - bend * (lag / lengthscale)².
_BENDS = {"matern32": 3 / 2, "matern52": 5 / 6}
#: The numbers in the Markov state of each shape that has one.
ORDERS = {"matern12": 1, "matern32": 2, "matern52": 3}
#: Lengthscales beyond which an RBF correlation is under 1e-17, a tenth of float64's rounding.
RBF_REACH = 8.9


@dataclass(frozen=True)
class Term:
    """One summand of a kernel: variance * shape(|lag| / lengthscale) * cos(frequency * lag).

    "white" is one within `lengthscale` of zero and nothing beyond: the measurement noise ε.
    In one dimension a term may vary: it is multiplied by `scale(x)`, and its lags are those of `warp(x)`.
    """

    shape: Shape
    variance: Float[Tensor, "*batch"]
    lengthscale: Float[Tensor, "*batch #D"]
    frequency: Float[Tensor, "*batch"] | None = None  # radians per unit
    scale: Profile | None = None
    warp: Profile | None = None  # increasing
    name: str = ""  # what a summary calls it

    @property
    def batch_shape(self) -> torch.Size:
        extra = [profile.batch_shape for profile in (self.scale, self.warp) if profile is not None]
        extra += [] if self.frequency is None else [self.frequency.shape]
        return broadcast(self.variance.shape, self.lengthscale.shape[:-1], *extra)

    @property
    def stationary(self) -> bool:
        return self.scale is None and self.warp is None

    @property
    def state_size(self) -> int:
        """Zero unless it is Markov. A term that oscillates needs two of each number, in quadrature."""
        return ORDERS.get(self.shape, 0) * (1 + (self.frequency is not None))

    def reach(self) -> Tensor | None:
        """The distance at which it falls below rounding error. None if it is Markov, or local."""
        if self.shape != "rbf":
            return None
        slowest = 1.0 if self.warp is None else self.warp.least_slope().unsqueeze(-1)
        return RBF_REACH * self.lengthscale / slowest

    def between(
        self, x1: Float[Tensor, "... n"], x2: Float[Tensor, "... m"], groups: int = 1
    ) -> Float[Tensor, "... values"]:
        """In one dimension: its values for each pair within each of `groups` equal runs, flattened."""
        dtype = self.variance.dtype

        def paired(profile: Profile | None) -> tuple[Tensor, Tensor]:
            left, right = (
                (x if profile is None else profile(x)).unflatten(-1, (groups, -1)) for x in (x1, x2)
            )
            return left.unsqueeze(-1), right.unsqueeze(-2)

        values = self.at(torch.sub(*paired(self.warp)).flatten(-3).unsqueeze(-1).to(dtype))
        return values if self.scale is None else values * torch.mul(*paired(self.scale)).flatten(-3).to(dtype)

    def at(self, lags: Float[Tensor, "*batch n D"]) -> Float[Tensor, "*batch n"]:
        """Without the scale, at lags that are already warped."""
        variance = self.variance.unsqueeze(-1)
        if self.shape == "white":
            return variance * (lags.abs() <= self.lengthscale.unsqueeze(-2)).all(-1)
        power = 2 if self.shape == "rbf" else 1
        rate = RATES[self.shape] / (self.lengthscale if power == 1 else self.lengthscale.square())
        scaled = lags
        if self.lengthscale.shape[-1] > 1:
            scaled, rate = lags / self.lengthscale.unsqueeze(-2), torch.full_like(variance, RATES[self.shape])
        values = _Profile.apply(_distance(scaled, power), rate, variance, self.shape)
        if self.frequency is not None:
            values = values * torch.cos(self.frequency.unsqueeze(-1) * _distance(lags, 1))
        if lags.requires_grad and (self.shape in _BENDS or self.frequency is not None):
            # Zero in value and in slope. It is the curvature at zero lag, which a distance's kink hides.
            bend = _BENDS.get(self.shape, 0.0) * _distance(lags / self.lengthscale.unsqueeze(-2), 2)
            if self.frequency is not None:
                bend = bend + self.frequency.unsqueeze(-1).square() / 2 * _distance(lags, 2)
            values = values - variance * bend * (lags == 0).all(-1)
        return values


def alike(terms: Iterable[Term]) -> list[list[Term]]:
    """The terms in groups that differ only in their numbers."""
    groups: dict[tuple, list[Term]] = {}
    for term in terms:
        kind = term.shape, term.frequency is None, term.lengthscale.shape[-1], term.scale, term.warp
        groups.setdefault(kind, []).append(term)
    return list(groups.values())


def stacked(terms: list[Term]) -> Term:
    """Terms that are `alike` as one, with a last batch axis that lists them. Profiles get no such axis."""

    def stack(name: str, axis: int) -> Any:
        values = [getattr(term, name) for term in terms]
        if values[0] is None or len(values) == 1:
            return None if values[0] is None else values[0].unsqueeze(axis)
        return torch.stack(torch.broadcast_tensors(*values), axis)

    numbers = stack("variance", -1), stack("lengthscale", -2), stack("frequency", -1)
    return Term(terms[0].shape, *numbers, terms[0].scale, terms[0].warp)


@functools.lru_cache(maxsize=4096)
def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """`torch.broadcast_shapes`, which is slow to call and takes a second to import what it needs."""
    return torch.Size(np.broadcast_shapes(*shapes))


def deepest_exponent(dtype: torch.dtype) -> float:
    """Where a kernel's tail is held: about 1e-87 of its peak, or 1e-15 in float32.

    Left to decay, it fills the Cholesky factor with subnormal numbers, which are several times slower.
    """
    return -200 if dtype == torch.float64 else -35


def _distance(lags: Tensor, power: int) -> Tensor:
    if lags.shape[-1] == 1:
        return lags.squeeze(-1).abs() if power == 1 else lags.squeeze(-1).square()
    square = lags.square().sum(-1)
    if power == 2 or not lags.requires_grad:
        return square if power == 2 else square.sqrt_()
    return square.masked_fill(square == 0, 1.0).sqrt() * (square != 0)  # with finite derivatives at zero


def _plain_profile(distance: Tensor, rate: Tensor, variance: Tensor, shape: str) -> Tensor:
    u = (distance * rate).clamp_max(-deepest_exponent(distance.dtype))
    factor = {"matern32": 1 + u, "matern52": 1 + u + u.square() / 3}.get(shape, 1.0)
    return variance * factor * (-u).exp()


class _Profile(torch.autograd.Function):
    """variance * shape(rate * distance), in as few passes over the entries as torch allows."""

    @staticmethod
    def forward(ctx: Any, distance: Tensor, rate: Tensor, variance: Tensor, shape: str) -> Tensor:
        exponent = (distance * -rate).clamp_min_(deepest_exponent(distance.dtype))
        if shape in ("rbf", "matern12"):
            decay = profile = exponent.exp_()
        else:
            decay = exponent.exp()
            factor = (
                exponent if shape == "matern32" else torch.addcmul(exponent, exponent, exponent, value=-1 / 3)
            )
            profile = torch.addcmul(decay, factor, decay, value=-1)
        ctx.shape = shape
        ctx.save_for_backward(distance, rate, variance, exponent, decay, profile)
        return profile * variance

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        distance, rate, variance, exponent, decay, profile = ctx.saved_tensors
        if torch.is_grad_enabled():
            plain = functools.partial(_plain_profile, shape=ctx.shape)
            return *retraced(plain, (distance, rate, variance), [grad]), None
        slope = grad * decay  # becomes grad * d shape / du, short of the constant `scale`
        scale = {"matern32": 1.0, "matern52": 1 / 3}.get(ctx.shape, -1.0) * variance
        by_variance = (slope if profile is decay else grad * profile).sum(-1, keepdim=True)
        if ctx.shape == "matern32":
            slope.mul_(exponent)
        elif ctx.shape == "matern52":
            slope.mul_(exponent).addcmul_(slope, exponent, value=-1)
        by_distance = (
            (slope * (scale * rate)).sum_to_size(distance.shape) if ctx.needs_input_grad[0] else None
        )
        by_rate = slope.mul_(distance).sum(-1, keepdim=True) * scale
        return by_distance, by_rate.sum_to_size(rate.shape), by_variance.sum_to_size(variance.shape), None
