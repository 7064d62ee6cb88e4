"""Oscillations: a Matérn envelope times a cosine, which the linear-time solver takes too."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels.terms import Term
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Values, finest_scale, only_if


@dataclass(frozen=True)
class Rhythm(Ingredient):
    """An oscillation whose phase wanders within a few cycles, such as breathing in a heart rate."""

    roles = frozenset({"cycle"})
    label = "rhythm"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [
            Parameter("rhythm.variance", signals.features["change"].log(), 2.0),
            Parameter("rhythm.period", finest_scale(signals) + 1.6, 1.0, tuple(k / 3 for k in range(-6, 5))),
            Parameter("rhythm.cycles", 0.3, 0.8),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        period = 2 + values["rhythm.period"].exp()  # a shorter one would only be an alias of a longer
        memory = (period * values["rhythm.cycles"].exp()).unsqueeze(-1)
        variance = values["rhythm.variance"].exp()
        if signals.weights is None:
            # A learnt window could put a zero on a rhythm far larger than anything seen, and use
            # what leaks through to imitate jumps.
            excess = variance[:, 0] / (8 * signals.features["change"])
            prior = replace(prior, log_density=prior.log_density - excess.square() / 2)
        return prior.plus(Term("matern32", variance, memory, 2 * math.pi / period, name="rhythm"))

    def log_prior(self, signals: Signals) -> float:
        return -1.0 if "season.period" in signals.features else -math.inf


@dataclass(frozen=True)
class Season(Ingredient):
    """A pattern that repeats, and changes slowly. Its period is given, or is a line in the spectrum of y."""

    period: float | None = None
    harmonics: int = 3
    roles = frozenset({"season", "fundamental"})
    dominant = True
    label = "season"

    def parameters(self, signals: Signals) -> list[Parameter]:
        span = signals.features["span"]
        parameters = [
            Parameter("season.variance", signals.features["change"].log(), 2.5, (-1.0, 0.0, 1.0)),
            Parameter("season.length", span.log() + 0.5, 1.5),
            Parameter("season.decay", 0.7, 0.7),
        ]
        if self.period is None:
            period = signals.features["season.period"]
            parameters.append(Parameter("season.period", period.log(), (period / span / 4).clamp(1e-3, 0.05)))
        return parameters

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        orders = range(1, self.harmonics + 1)
        return prior.plus(*_harmonics(self.period, orders, values["season.variance"], values, signals))

    def log_prior(self, signals: Signals) -> Tensor | float:
        if self.period is not None:
            return 0.0
        strength = signals.features.get("season.strength")
        # The line was the best of about N/2 frequencies.
        return -math.inf if strength is None else only_if(strength > 1, -1 - signals.features["count"].log())


@dataclass(frozen=True)
class HiddenSeason(Season):
    """A period equal to a flat window's length. It averages away, and shows only as its amplitude changes."""

    roles = frozenset({"season"})
    needs = frozenset({"amplitude"})
    dominant = False

    def log_prior(self, signals: Signals) -> float:
        return -5.0


@dataclass(frozen=True)
class Overtones(Ingredient):
    """The higher harmonics of a season with sharp features."""

    period: float | None = None
    first: int = 4
    last: int = 7
    roles = frozenset({"overtones"})
    needs = frozenset({"fundamental"})
    label = "overtones"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [Parameter("overtones.variance", 0.0, 1.5)]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        variance = values["season.variance"] + values["overtones.variance"]
        return prior.plus(
            *_harmonics(self.period, range(self.first, self.last + 1), variance, values, signals)
        )

    def log_prior(self, signals: Signals) -> Tensor | float:
        return 0.0 if self.period is not None else only_if(signals.features["season.period"] > 7.8, 0.0)


def _harmonics(
    given: float | None, orders: Iterable[int], log_variance: Tensor, values: Values, signals: Signals
) -> Iterator[Term]:
    """Terms whose variances fall as a power of their order."""
    period = values["season.period"].exp() if given is None else torch.full_like(log_variance, given)
    memory, decay = values["season.length"].exp().unsqueeze(-1), values["season.decay"].exp()
    for order in orders:
        variance = (log_variance - decay * math.log(order)).exp()
        if given is None and order > 1:
            # Beyond the observations' Nyquist frequency, a harmonic could pose as a lower one.
            visible = signals.features["season.period"].unsqueeze(-1) > 1.95 * order
            variance = variance * (visible + 1e-8)
        yield Term("matern32", variance, memory, 2 * math.pi * order / period, name="season")
