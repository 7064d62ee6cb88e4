"""Indicators as the windows see them, and split into the parts that may carry over to the signal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity, pad

from ..kernels.profile import interpolate
from ..repeatable import running_sum
from .features import filled, taper
from .indicators import RelatedSeries
from .signals import Signals
from .unseen import Cycle, cycle_size

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

NOTHING = 1e-3  # what stands for zero, as a share of an indicator's mean, under a link that cannot reach it
_SHORT_CYCLE = 6  # windows. A longer cycle shows in them as well as the trend does.
_CYCLES = 4  # on either side, over which a pattern is averaged
_MOST_SWINGS = 9.0  # a signal that swings so much more or less than its indicator has other causes


@dataclass(frozen=True, eq=False)
class Covariates:
    """In standard units."""

    indicators: RelatedSeries
    seen: Float[Tensor, "J N"]
    #: Each one's trend, its trend with its cycle, and all of it. The windows show little but the trend.
    versions: Float[Tensor, "3 J K"]
    period: float | None  # of the cycle
    #: Whether the windows hold parts of a cycle, as months do of a week, and so show something of its size.
    cycle_shows: bool
    #: The share of each signal's changes from window to window that the indicators' changes explain.
    closeness: Float[Tensor, " B"]
    #: The power to which the first indicator's cycle is expected to carry over to each signal.
    cycle_power: Float[Tensor, " B"]

    @classmethod
    def of(cls, indicators: RelatedSeries, signals: Signals, cycles: Sequence[Cycle]) -> Covariates:
        points = signals.windows.points[..., 0]
        weights = torch.ones_like(points) if signals.weights is None else signals.weights[0, 0].abs()
        values = interpolate(indicators.knots, indicators.values, points.flatten()).unflatten(
            -1, points.shape
        )
        seen = (values * weights).sum(-1) / weights.sum(-1).clamp_min(1e-300)
        window = float(signals.features["width"][0] + signals.features["gap"][0])
        short = [cycle for cycle in cycles if cycle.period < _SHORT_CYCLE * window]
        cycle = max(short, key=lambda each: each.period, default=None)
        period = None if cycle is None else cycle.period
        versions, closeness = _versions(indicators, window, period), _closeness(seen, signals)
        turns = (weights > 0).sum(-1) * signals.features["gap"][0] / (period or math.inf)
        shows = bool(((turns - turns.round()).abs() > 0.01).any())
        power = _cycle_power(seen[0], signals, is_seen=cycle is not None and 1 not in cycle.hidden)
        return cls(indicators, seen, versions, period, shows, closeness, power)

    def log_cycle(self, power: Float[Tensor, "..."]) -> Float[Tensor, "... K"]:
        """The first indicator's cycle as a factor of its trend, to a power, and averaging one in every turn.

        Else a cycle that is stronger in some seasons would move the level, which misleads the totals.
        """
        assert self.period is not None
        trend, regular, _ = self.versions[:, 0]
        factor = (regular / trend).nan_to_num(1.0, 1.0, 1.0).clamp_min(0) + NOTHING
        logs = power.unsqueeze(-1) * factor.log()
        means = _moving_mean(self.indicators, logs.exp().flatten(0, -2), self.period)
        return logs - means.clamp_min(NOTHING).log().view_as(logs)

    @cached_property
    def cycle_share(self) -> Tensor:
        """Of all that the first indicator has beside its trend."""
        trend, regular, whole = self.versions[:, 0]
        return (
            ((regular - trend).square().sum() / (whole - trend).square().sum()).nan_to_num(0.0).clamp_max(1)
        )

    @cached_property
    def mean(self) -> Float[Tensor, "J 1"]:
        return self.seen.mean(-1, keepdim=True)

    @cached_property
    def spread(self) -> Float[Tensor, "J 1"]:
        """Between the windows, but at least a tenth of all its spread. One for a constant."""
        spread = torch.maximum(
            self.seen.std(-1, correction=0), self.indicators.values.std(-1) / 10
        ).unsqueeze(-1)
        return torch.where(spread > 1e-12 * self.mean.abs(), spread, 1.0)

    def doubt(self, cycle: Cycle, signals: Signals) -> Float[Tensor, " B"]:
        """The median size of the difference between the signal's hidden pattern and the indicators'."""
        policy, own, usual = signals.policy, self._cycle_size(cycle, signals), cycle_size(signals)
        missing = (usual - own / policy.indicator_doubt).clamp_min(0) * cycle.given
        loose = policy.loose_doubt * (1 - _closeness(self.seen, signals)) * own.minimum(usual)
        return policy.indicator_doubt * own + missing.maximum(loose)

    def _cycle_size(self, cycle: Cycle, signals: Signals) -> Float[Tensor, " B"]:
        """The size of the indicators' own pattern in what the windows hide, as the signal would have it."""
        x = signals.places
        values = interpolate(self.indicators.knots, self.indicators.values, x) - self.mean
        phases = 2 * math.pi * x.new_tensor(cycle.hidden).unsqueeze(-1) * x / cycle.period
        waves = torch.cat([phases.cos(), phases.sin()]) * (shares := taper(len(x), x)) / shares.sum()
        sizes = (2 * (values @ waves.T).square().sum(-1)).sqrt()
        by_level = signals.features["height"].unsqueeze(-1) / self.mean[:, 0]
        scaled = torch.where(
            self.positive[:, 0] & (signals.each("relative")[:, 0] > 0), by_level, 1 / self.spread[:, 0]
        )
        return (sizes * scaled).amax(-1)

    @cached_property
    def positive(self) -> Tensor:
        return _are_amounts(self.indicators.values) & (self.mean > 0)


def _are_amounts(values: Float[Tensor, "J K"]) -> Bool[Tensor, "J 1"]:
    """Whether the signal could be in proportion to each. A flag, as for working days, has no true zero."""
    least, most = values.aminmax(dim=-1, keepdim=True)
    return (least >= 0) & ((values > least) & (values < most)).any(-1, keepdim=True)


def _changes(signals: Signals) -> Float[Tensor, "B n"]:
    """The second differences of the windows' means."""
    totals = 1.0 if signals.weights is None else signals.weights[0, 0].sum(-1)
    return (filled(signals)[:, 0] / totals).diff(n=2)


def _cycle_power(seen: Float[Tensor, " N"], signals: Signals, is_seen: bool) -> Float[Tensor, " B"]:
    """What swings less from window to window swings less within them, and more if it swings in step.

    If the windows show a cycle's slow part, and the two differ there, they will differ in the rest too.
    """
    own, theirs = _changes(signals) / signals.each("height")[:, 0], seen.diff(n=2) / seen.mean()
    swings = (own.norm(dim=-1) / theirs.norm()).nan_to_num(1.0, 1.0).clamp(1 / _MOST_SWINGS, _MOST_SWINGS)
    alike = cosine_similarity(own, theirs[None], -1).nan_to_num(0.0).clamp_min(0).square()
    policy = signals.policy
    power = torch.minimum(swings**policy.swing_power, swings ** (2 * policy.swing_power * alike))
    return power * (1 - is_seen * policy.unlike_cycle * (1 - alike))


def _closeness(seen: Float[Tensor, "J N"], signals: Signals) -> Float[Tensor, " B"]:
    """The best indicator's squared correlation, in second differences."""
    alike = cosine_similarity(_changes(signals).unsqueeze(1), seen.diff(n=2), -1)
    return alike.nan_to_num(0.0).square().amax(-1)


def _versions(indicators: RelatedSeries, window: float, period: float | None) -> Float[Tensor, "3 J K"]:
    whole, positive = indicators.values, _are_amounts(indicators.values)
    trend = _moving_mean(indicators, _moving_mean(indicators, whole, window), window)
    trend = torch.where(positive, torch.maximum(trend, NOTHING * whole.mean(-1, keepdim=True)), trend)
    if period is None:
        return torch.stack([trend, trend, whole])
    size = torch.where(positive, trend, 1.0)  # a positive series has its cycle in proportion to its level
    pattern = _pattern(indicators, ((whole - trend) / size).nan_to_num(0.0), period)
    return torch.stack([trend, trend + size * pattern, whole])


def _moving_mean(indicators: RelatedSeries, values: Tensor, length: float) -> Float[Tensor, "J K"]:
    """Near the ends, it goes on in straight lines."""
    first, last = indicators.ends
    x, length = indicators.knots.clamp(first, last), min(length, (last - first) / 2)
    areas = running_sum(pad((values[:, 1:] + values[:, :-1]) / 2 * x.diff(), (1, 0)), -1)
    centre = x.clamp(first + length / 2, last - length / 2)
    near, far = (
        (interpolate(x, areas, place + length / 2) - interpolate(x, areas, place - length / 2)) / length
        for place in (centre, centre + (centre - x).sign() * length)
    )
    return near + (near - far) * (centre - x).abs() / length


def _pattern(indicators: RelatedSeries, values: Tensor, period: float) -> Float[Tensor, "J K"]:
    """The mean of `values` at the same place in the nearest few cycles, less what is due to chance."""
    (first, last), knots, slack = indicators.ends, indicators.knots, indicators.step / 2
    x = knots.clamp(first, last) + period * torch.arange(-_CYCLES, _CYCLES + 1).to(knots).unsqueeze(-1)
    inside, given = (x > first - slack) & (x < last + slack), (knots >= first) & (knots <= last)
    found = interpolate(knots, values, x.flatten()).unflatten(-1, x.shape)
    pattern = (found * inside).sum(-2) / inside.sum(0)
    chance = ((values - pattern).square() / (inside.sum(0) - 1).clamp_min(1e-9) * given).sum(-1, keepdim=True)
    share = 1 - 2 * chance / (pattern.square() * given).sum(-1, keepdim=True)
    return pattern * share.nan_to_num(0.0).clamp_min(0) * (inside.sum(0) > 1)
