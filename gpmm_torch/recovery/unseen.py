"""What the windows cannot see. The evidence has no opinion on it, so its size has a stated prior."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..devices import constant
from ..errors import InputError
from ..links import Link
from ..process import Process
from .arguments import are_flat
from .ensemble import Unseen
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

#: The prior of a size is cut at these probabilities, and each slice stands at its middle.
_CUTS = (0.0, 0.3, 0.6, 0.78, 0.9, 0.97, 1.0)
_MOST_WAVES = 12
_SAMPLED_ROWS = 2000
_IN_STEP = 0.9  # one if all the windows see the same phase of a wave, and zero if they see every phase alike


@dataclass(frozen=True)
class Cycle:
    """A period in standard units, and which of its harmonics the windows hide and a model fits."""

    period: float
    carried: int  # how many the steps are fine enough for
    hidden: tuple[int, ...]
    fitted: tuple[int, ...]
    averaged: bool  # whether some window hides the period itself, though another sensor may show it
    erased: bool  # whether the windows pass none of it, and not just little
    given: bool = False
    dated: bool = False  # implied by the calendar, and not just by the length of the window
    #: The fitted harmonics that every window sees in one phase alone, each with that phase.
    in_step: tuple[tuple[int, float], ...] = ()

    def is_usual(self, signals: Signals) -> Bool[Tensor, " B"]:
        """Whether the dates imply it, it has as many steps as a cycle of the calendar, or it may be heaps.

        Counts heap at round numbers, and their groups are drawn at round numbers too.
        """
        steps, policy = self.period / signals.features["gap"], signals.policy
        is_calendar = torch.stack([(steps - n).abs() < 0.01 for n in policy.calendar_lengths]).any(0)
        may_heap = (signals.features["whole"] > 0) & (signals.separate and policy.heaps)
        return is_calendar | may_heap | self.dated

    def probability(self, signals: Signals) -> Float[Tensor, " B"]:
        """A noisy sensor has the window that it has. Whoever publishes exact means chose theirs."""
        chosen = (signals.features["rounded"] > 0) | signals.partly_exact | self.dated
        implied = (chosen & self.is_usual(signals) & (signals.weights is not None)).double()
        return torch.ones_like(implied) if self.given else signals.policy.implied_cycle * implied


def cycles_of(
    given: Sequence[float] | None, calendar: Sequence[float], signals: Signals
) -> tuple[Cycle, ...]:
    """The `given` periods, and those that the `calendar` or a flat window suggest and the windows hide."""
    if signals.windows.dims > 1:
        if given:
            raise InputError("period= is for one dimension. For a periodic field, pass a GPyTorch kernel.")
        return ()
    cycles = [_cycle(period, signals, given=True) for period in given or ()]
    if given is not None and not given:  # the caller knows that there is none
        return ()
    suggested = [(period, True) for period in sorted(calendar, reverse=True)]
    suggested += [] if given else [(period, False) for period in _flat_length(signals)]
    for period, dated in suggested:
        cycle = _cycle(period, signals, dated=dated)
        is_new = all(abs(math.log(period / other.period)) > 0.05 for other in cycles)
        if cycle.averaged and is_new and not (cycles and not dated):
            cycles.append(cycle)
    return tuple(cycles)


def cycle_size(signals: Signals) -> Float[Tensor, " B"]:
    """The median size of a hidden cycle."""
    policy, features = signals.policy, signals.features
    by_level = torch.minimum(
        policy.cycle_size * features["height"], policy.most_cycle_in_changes * features["stride"]
    )
    return torch.where(features["relative"] > 0, by_level, policy.cycle_in_changes * features["stride"])


def unseen(
    cycles: Sequence[Cycle],
    fitted: Sequence[Cycle],
    signals: Signals,
    process: Process,
    doubt: Callable[[Cycle, Signals], Tensor] | None,
) -> Unseen | None:
    """The waves to add to the band of a model that has `fitted` some of the cycles.

    Where an indicator shows a pattern, what is left is the `doubt` that it carries over.
    """
    policy, link = signals.policy, process.link
    parts = list(_other_phases(process, signals))
    for cycle in (cycle for cycle in cycles if cycle.hidden):
        orders = [order for order in cycle.hidden if cycle not in fitted or order not in cycle.fitted]
        probability, size = cycle.probability(signals).clamp_min(cycle in fitted), cycle_size(signals)
        if doubt is not None:
            probability, size = torch.ones_like(size), doubt(cycle, signals)
        parts.append(_waves(cycle, orders, size, probability, policy.cycle_spread))
        if cycle.erased and (inferred := [order for order in cycle.hidden if order not in orders]):
            rest = size * _not_inferred(size, link, signals)
            parts.append(_waves(cycle, inferred, rest, probability, policy.cycle_spread))
    if not any(stddev.any() for _, stddev in parts):
        return None
    frequency, stddev = (torch.cat(values, -1) for values in zip(*parts, strict=True))
    odds = constant(_CUTS, stddev.dtype, stddev.device).diff()
    floor = torch.where((signals.each("relative") > 0) | (link is not None), signals.each("floor"), torch.nan)
    return Unseen(frequency[None, None], stddev.unsqueeze(1), odds, floor, signals.each("height"))


def _other_phases(process: Process, signals: Signals) -> Iterator[tuple[Tensor, Tensor]]:
    """A wave that was fitted in one phase alone is about as large in the other."""
    for term in process.latent.terms:
        if term.scale is not None and term.scale.repeats:
            median = signals.policy.other_phase * term.variance[:, 0].sqrt()
            sizes = _sizes(median, torch.ones_like(median), signals.policy.cycle_spread)
            yield 2 * math.pi / term.scale.span, sizes.unsqueeze(-1)


def _not_inferred(size: Tensor, link: Link | None, signals: Signals) -> Float[Tensor, " B"]:
    """The share of an erased cycle that does not grow with the level, or is more than is fitted."""
    beyond = size / (size.square() + signals.policy.most_inferred**2).sqrt()
    return torch.maximum(1 - _growth(link, signals), beyond)


def _growth(link: Link | None, signals: Signals) -> Float[Tensor, " B"]:
    """The power of the level by which a cycle grows: one under a log link, and zero under a straight one."""
    if link is None:
        return torch.zeros_like(signals.features["height"])
    height = signals.each("height").log()
    return (link.slope(height + 0.01) / link.slope(height)).log()[:, 0, 0] / 0.01


def _waves(
    cycle: Cycle, orders: Sequence[int], median: Tensor, probability: Tensor, spread: float
) -> tuple[Float[Tensor, " H"], Float[Tensor, "B K H"]]:
    """Frequencies, and their sizes in each slice of the prior. Variances fall as 1/order."""
    orders_ = constant(tuple(orders), median.dtype, median.device)
    total = sum(1 / order for order in range(1, cycle.carried + 1))
    sizes = _sizes(median, probability, spread).unsqueeze(-1)
    return 2 * math.pi * orders_ / cycle.period, sizes * (orders_ * total).rsqrt()


def _sizes(median: Tensor, probability: Tensor, spread: float) -> Float[Tensor, "B K"]:
    """In each slice of a prior that is log-normal with some `probability`, and otherwise zero."""
    cuts = constant(_CUTS, median.dtype, median.device)
    low, high = (1 - (1 - ends) / probability.unsqueeze(-1).clamp_min(1e-9) for ends in (cuts[:-1], cuts[1:]))
    present = (high.clamp_min(0) - low.clamp_min(0)) / (high - low) * (probability.unsqueeze(-1) > 0)
    middle = ((low.clamp_min(0) + high) / 2).clamp(1e-3, 1 - 1e-3)
    return median.unsqueeze(-1) * present.sqrt() * (spread * torch.special.ndtri(middle)).exp()


def _cycle(period: float, signals: Signals, given: bool = False, dated: bool = False) -> Cycle:
    policy, windows = signals.policy, signals.windows
    steps = math.inf if windows.continuous else period / float(signals.features["gap"][0])
    carried = int(min(_MOST_WAVES, steps / 2 + 1e-3))
    responses = _responses(period, carried, signals)
    gains = responses.norm(dim=0)
    hidden = tuple(
        order for order, gain in enumerate(gains.amax(-1).tolist(), 1) if gain < policy.hidden_gain
    )
    several = bool(signals.features["block"].any())
    averaged = 1 in hidden or (several and bool((gains[:1] < policy.hidden_gain).any()))
    # Through separate windows a hidden wave leaves no trace at all. Sliding ones show how it changes.
    most = policy.harmonics if signals.separate or hidden else policy.visible_harmonics
    orders = range(1, min(max(carried, 1), most) + 1)
    fitted = tuple(order for order in orders if not (signals.separate and order in hidden))
    erased = 1 in hidden and bool(gains[0].max() < policy.erased_gain)
    in_step = tuple(each for each in _in_step(*responses) if each[0] in fitted) if signals.separate else ()
    return Cycle(period, carried, hidden, fitted, averaged, erased, given, dated, in_step)


def _in_step(cosine: Float[Tensor, "H n"], sine: Float[Tensor, "H n"]) -> Iterator[tuple[int, float]]:
    """The orders and phases of waves that span two windows. Their complex responses, squared, all agree."""
    squares = torch.stack([cosine.square() - sine.square(), 2 * cosine * sine], -1).sum(-2)
    shares = squares / (cosine.square() + sine.square()).sum(-1, keepdim=True)
    for order, (real, imaginary) in enumerate(shares.tolist(), 1):
        if math.hypot(real, imaginary) > _IN_STEP:
            yield order, math.atan2(imaginary, real) / 2


def _responses(period: float, count: int, signals: Signals) -> Float[Tensor, "2 H n"]:
    """What windows pass of each harmonic's cosine and sine. Weights that are to be learnt may be flat."""
    rows = signals.take(slice(None, None, math.ceil(signals.windows.count / _SAMPLED_ROWS)), 2)
    x = rows.windows.points[..., 0]
    weights = torch.ones_like(x) if rows.weights is None else rows.weights[0, 0].expand_as(x)
    phases = 2 * math.pi * torch.arange(1, count + 1, device=x.device)[:, None, None] * x / period
    responses = torch.stack([(weights * wave).sum(-1) for wave in (phases.cos(), phases.sin())])
    return responses / weights.abs().sum(-1).clamp_min(1e-300)


def _flat_length(signals: Signals) -> Iterator[float]:
    """The lengths of the sensors whose windows are flat and all alike."""
    windows, sensor = signals.windows, signals.features["block"][0, 0]
    used = (
        torch.ones_like(windows.points[..., 0]) if windows.measure is None else (windows.measure > 0).double()
    )
    weights = used if signals.weights is None else signals.weights[0, 0].expand_as(used)
    for index in () if windows.continuous else sensor.unique():
        sizes, own = used[sensor == index].sum(-1), weights[sensor == index][used[sensor == index] > 0]
        if sizes.min() == sizes.max() >= 3 and own.all() and are_flat(own):
            size = int(sizes[0])
            yield float(signals.features["gap"][0]) * (
                7 if size % 7 == 0 and size < 100 else size
            )  # whole weeks
