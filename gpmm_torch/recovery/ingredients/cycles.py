"""Oscillations: a Matérn envelope times a cosine, which the linear-time solver takes too."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.profile import Profile
from ...kernels.terms import Term
from ..signals import Signals
from ..unseen import Cycle, cycle_size
from .base import Ingredient, Parameter, Prior, Size, Values, only_if

#: Of a visible pattern's variance. Drift dies away, so more would let it fade far from where it was seen.
_MOST_DRIFT = 0.08
_FOREVER = 1e4  # times the length of the record
_KNOTS = 49  # over one turn of a wave


@dataclass(frozen=True)
class Line(Ingredient):
    """A pattern that repeats and changes slowly, at the period of the sharpest line in the spectrum of y."""

    roles = frozenset({"line"})
    label = "season"

    def parameters(self, signals: Signals) -> list[Parameter]:
        span, period = signals.features["span"], signals.features["season.period"]
        return [
            Size("line.variance", signals.features["change"].log(), 2.5, (-1.0, 0.0, 1.0)),
            Size("line.length", span.log() + 0.5, 1.5),
            Size("line.decay", 0.7, 0.7),
            Size("line.period", period.log(), (period / span / 4).clamp(1e-3, 0.05)),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        return prior.plus(*_of_line(range(1, 4), values["line.variance"], values, signals))

    def log_prior(self, signals: Signals) -> Tensor | float:
        strength = signals.features.get("season.strength")
        # The line was the best of about N/2 frequencies.
        return -math.inf if strength is None else only_if(strength > 1, -1 - signals.features["count"].log())


@dataclass(frozen=True)
class Overtones(Ingredient):
    """The higher harmonics of a line with sharp features."""

    roles = frozenset({"overtones"})
    needs = frozenset({"line"})
    label = "overtones"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [Size("overtones.variance", 0.0, 1.5)]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        variance = values["line.variance"] * values["overtones.variance"]
        return prior.plus(*_of_line(range(4, 8), variance, values, signals))

    def log_prior(self, signals: Signals) -> Tensor | float:
        period = signals.features.get("season.period")
        return -math.inf if period is None else only_if(period > 7.8, 0.0)


def _of_line(orders: Iterable[int], first: Tensor, values: Values, signals: Signals) -> Iterator[Term]:
    """Terms whose variances fall from the `first` as a power of their order."""
    memory, decay = values["line.length"].unsqueeze(-1), values["line.decay"]
    for order in orders:
        # Beyond the observations' Nyquist frequency, a harmonic could pose as a lower one.
        visible = (signals.features["season.period"].unsqueeze(-1) > 1.95 * order) | (order == 1)
        variance = first * (-math.log(order) * decay).exp() * (visible + 1e-8)
        yield Term("matern32", variance, memory, 2 * math.pi * order / values["line.period"], name="season")


@dataclass(frozen=True)
class Season(Ingredient):
    """A fixed pattern of a known or implied period, and slow changes in its first few harmonics.

    A window may hide the pattern and show the changes, and the two then have sizes of their own.
    """

    cycle: Cycle
    label = "season"

    @property
    def roles(self) -> frozenset[str]:
        return frozenset({self._name})

    @property
    def needs(self) -> frozenset[str]:  # type: ignore[override]
        """Without a link, a hidden pattern leaves no trace, and unseen.py allows for it at no cost."""
        return frozenset({"link"} if 1 in self.cycle.hidden and not self.cycle.given else ())

    @property
    def _name(self) -> str:
        return f"season {self.cycle.period:.6g}"

    def parameters(self, signals: Signals) -> list[Parameter]:
        if self.cycle.hidden:
            size = 2 * cycle_size(signals).log(), 2 * signals.policy.cycle_spread
        else:
            size = signals.features["change"].log(), 2.5
        # Through separate windows a high harmonic is the alias of a low one, which should get the credit.
        decay = 0.6 if signals.separate else -0.1
        change, span = signals.features["change"].log(), signals.features["span"].log()
        return [
            Size(f"{self._name}.variance", *size, (-1.0, 0.0, 1.0)),
            Size(f"{self._name}.decay", decay, 0.8),
            Size(f"{self._name}.drift", *((change - 2, 2.5) if 1 in self.cycle.hidden else (-3.0, 1.1))),
            Size(f"{self._name}.length", (span + math.log(self.cycle.period)) / 2 + 1, 1.5),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        cycle, keys = self.cycle, ("variance", "decay", "drift", "length")
        variance, decay, drift, length = (values[f"{self._name}.{key}"] for key in keys)
        drift = drift if 1 in cycle.hidden else variance / (1 / drift + 1 / _MOST_DRIFT)
        if cycle.erased:
            variance, drift = (
                1 / (1 / each + signals.policy.most_inferred**-2) for each in (variance, drift)
            )
        orders = torch.arange(1, max(cycle.fitted) + 1, dtype=decay.dtype, device=decay.device)
        shares, terms = (-decay.unsqueeze(-1) * orders.log()).softmax(-1), []
        for order in cycle.fitted:
            share, (frequency, scale) = shares[..., order - 1], self._wave(order, decay)
            name = "hidden season" if order in cycle.hidden else "season"
            terms.append(
                Term(
                    "matern12", variance * share, _FOREVER * signals.each("span"), frequency, scale, name=name
                )
            )
            if order <= signals.policy.drifting_harmonics:
                memory = (length + cycle.period).unsqueeze(-1)
                terms.append(
                    Term("matern12", drift * share, memory, frequency, scale, name="drift of season")
                )
        return prior.plus(*terms)

    def _wave(self, order: int, like: Tensor) -> tuple[Tensor | None, Profile | None]:
        """A frequency, or a fixed wave as a scale if the windows see one phase alone.

        The other phase moves no total, but under a link the evidence would read it into their scatter.
        """
        rate = 2 * math.pi * order / self.cycle.period
        if (phase := dict(self.cycle.in_step).get(order)) is None:
            return torch.full_like(like, rate), None
        angles = torch.linspace(0, 2 * math.pi, _KNOTS, dtype=like.dtype, device=like.device)
        return None, Profile((angles + phase) / rate, angles.cos(), repeats=True)

    def log_prior(self, signals: Signals) -> Tensor | float:
        if self.cycle.given:
            return 0.0
        probability = self.cycle.probability(signals)
        odds = (probability / (1 - probability)).log().clamp_min(signals.policy.odds_of_any_cycle)
        return only_if(self.cycle.is_usual(signals), odds)
