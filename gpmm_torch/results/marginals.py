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

_ROOT = 4
#: A quantile is found to this in its normal score, or to this share of the range that it could have.
_CLOSE, _NARROW = 1e-5, 1e-6
_STEPS = 60  # at least every second one halves either the miss or the range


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

    def at(self, points: Int[Tensor, " Q"]) -> Marginals:
        return self._replace(
            mean=self.mean[..., points],
            variance=self.variance[..., points],
            floor=self.floor if self.floor is None or self.floor.shape[-1] == 1 else self.floor[..., points],
        )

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
    """By the secant rule on normal scores, where a normal distribution is a line, or else by halving.

    Each value stops by itself, and points drop out once all their values have.
    """
    mean, stddev, target = moments.mean, moments.variance.sqrt(), NormalDist().inv_cdf(probability)
    floor = torch.full_like(mean, torch.inf)
    for part in parts:
        own = torch.full_like(part.mean[:, :, 0], -torch.inf) if part.floor is None else part.floor[:, :, 0]
        index = part.signal[:, None, None].expand(-1, *mean.shape[1:])
        floor.scatter_reduce_(0, index, own.expand_as(index), "amin")

    # Near a floor, probability can span many orders of magnitude of height. A root evens them out.
    def rooted(x: Tensor) -> Tensor:
        return torch.where(floor.isfinite(), (x - floor).clamp_min(0) ** (1 / _ROOT), x)

    def value(t: Tensor, floor: Tensor) -> Tensor:
        return torch.where(floor.isfinite(), floor + t**_ROOT, t)

    # Cantelli's inequality bounds every distribution's quantile. The first two tries are as for a normal one.
    odds = math.sqrt(probability / (1 - probability))
    low, high, centre = rooted(mean - stddev / odds), rooted(mean + stddev * odds), rooted(mean)
    slope = torch.where(floor.isfinite(), stddev / (_ROOT * centre ** (_ROOT - 1)), stddev).nan_to_num(
        0, 0, 0
    )
    t, narrow = (centre + slope * target).clamp(low, high), _NARROW * (high - low)
    state = torch.stack([t, t, torch.full_like(t, torch.inf), low, high, slope, narrow, floor])
    found, points = t.clone(), torch.arange(t.shape[-1], device=t.device)
    for step in range(_STEPS):
        t, before, missed, low, high, slope, narrow, near = state
        total, x = torch.zeros_like(t), value(t, near)
        for part in parts:
            part.add_to(total, part.cdf(x[part.signal].unsqueeze(-2)))
        miss = ndtri(total.clamp(1e-15, 1 - 1e-15)) - target
        low, high = torch.where(miss < 0, t, low), torch.where(miss < 0, high, t)
        guess = t - miss * ((t - before) / (miss - missed) if step else slope)
        trusted = (guess > low) & (guess < high) & ((miss.abs() < missed.abs() / 2) | (step % 2 == 0))
        going = (miss.abs() > _CLOSE) & (high - low > narrow)
        after = torch.where(going, torch.where(trusted, guess, (low + high) / 2), t)
        state, found[..., points] = torch.stack([after, t, miss, low, high, slope, narrow, near]), after
        if t.device.type == "cpu" or step % 4 == 3:  # a GPU stalls on the question
            if len(live := going.flatten(0, 1).any(0).nonzero()[:, 0]) == 0:
                break
            if len(live) < len(points):
                state, points, parts = state[..., live], points[live], [part.at(live) for part in parts]
    return value(found, floor)
