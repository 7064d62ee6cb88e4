"""The distribution at each point, as a mixture of normal and gamma distributions, and its quantiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from .. import gamma
from ..repeatable import summed
from ..solvers.base import Moments

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_STEPS, _ROOT = 10, 4


class Marginals(NamedTuple):
    """R components, each with K variances that it may have. With a `floor`, they are gamma above it."""

    signal: Int[Tensor, " R"]
    probability: Float[Tensor, "R 1 K 1"]
    mean: Float[Tensor, "R S 1 P"]
    variance: Float[Tensor, "R S K P"]
    floor: Float[Tensor, "R 1 1 1"] | None

    def cdf(self, x: Float[Tensor, "R S 1 P"]) -> Float[Tensor, "R S K P"]:
        if self.floor is None:
            return ndtr((x - self.mean) * self.variance.clamp_min(1e-300).rsqrt())
        return gamma.cdf(self.mean - self.floor, self.variance, x - self.floor)

    def add_to(self, total: Float[Tensor, "B S P"], values: Tensor) -> None:
        total += summed((self.probability * values).sum(-2), self.signal, len(total))


def moments_of(parts: Sequence[Marginals], zeros: Float[Tensor, "B S P"]) -> Moments:
    """The variance includes the disagreement between the components."""
    mean, variance = zeros.clone(), zeros.clone()
    for part in parts:
        part.add_to(mean, part.mean)
    for part in parts:
        part.add_to(variance, part.variance + (part.mean - mean[part.signal].unsqueeze(-2)).square())
    return Moments(mean, variance)


def quantile_of(parts: Sequence[Marginals], moments: Moments, probability: float) -> Float[Tensor, "B S P"]:
    """By halving and the secant rule in turn, on normal scores, where a normal distribution is a line."""
    mean, stddev, target = moments.mean, moments.variance.sqrt(), NormalDist().inv_cdf(probability)

    def miss(x: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for part in parts:
            part.add_to(total, part.cdf(x[part.signal].unsqueeze(-2)))
        return ndtri(total.clamp(1e-15, 1 - 1e-15)) - target

    # Cantelli's inequality bounds every distribution's quantile. One that is positive has its floor too.
    odds = math.sqrt(probability / (1 - probability))
    low, high = mean - stddev / odds, mean + stddev * odds
    floor = torch.full_like(mean, torch.inf)
    for part in parts:
        own = torch.full_like(part.mean[:, :, 0], -torch.inf) if part.floor is None else part.floor[:, :, 0]
        index = part.signal[:, None, None].expand(-1, *mean.shape[1:])
        floor.scatter_reduce_(0, index, own.expand_as(index), "amin")
    # Near a floor, probability can span many orders of magnitude of height. A root evens them out.
    positive, origin = floor.isfinite(), floor.nan_to_num(neginf=0.0)

    def value(t: Tensor) -> Tensor:
        return torch.where(positive, origin + t**_ROOT, t)

    low, high = (torch.where(positive, (x - origin).clamp_min(0) ** (1 / _ROOT), x) for x in (low, high))
    below, above = miss(value(low)), miss(value(high))

    def secant() -> Tensor:
        return torch.lerp(low, high, (below / (below - above)).nan_to_num(0.5).clamp(0, 1))

    for step in range(_STEPS):
        t = secant() if step % 2 else (low + high) / 2
        is_low = (missed := miss(value(t))) < 0
        low, below = torch.where(is_low, t, low), torch.where(is_low, missed, below)
        high, above = torch.where(is_low, high, t), torch.where(is_low, above, missed)
    return value(secant())
