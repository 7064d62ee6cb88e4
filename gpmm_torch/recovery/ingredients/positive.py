"""A signal that stays above zero, and the scatter that it has if it counts events."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from ...kernels.profile import Profile
from ...kernels.terms import Term
from ...linearisation import first_heights
from ...links import Link
from ...process import blurred, sites_of
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Size, State, Values, only_if

HEIGHTS = "link.heights"
#: As a multiple of the mean height.
KNEE = Size("link.knee", 1.0, 2.5, (-1.2, -0.4, 1.0))
#: The log of a count n varies as 1 / (n + 1/2), which holds down to zero.
_HALF_AN_EVENT = 0.5
#: No positive signal has a total of zero, so such a total is fitted to this share of the mean height.
_ZERO = 1e-3
_WHITE = 1 / 30  # a lengthscale, in steps, at which neighbours are independent


@dataclass(frozen=True)
class Positive(Ingredient):
    """The link, whose knee is learnt. Counts have Poisson scatter, in the "signal" or in the "readings"."""

    scatter: Literal["signal", "readings"] | None = None
    certain: bool = False  # whether the caller said so
    scales: bool = False  # whether a cycle or an indicator is to grow with the level, as under a log link
    roles = frozenset({"link"})

    @property
    def label(self) -> str:
        return "positive" if self.scatter is None else f"counts in the {self.scatter}"

    def parameters(self, signals: Signals) -> list[Parameter]:
        excess = [Size("scatter.excess", -1.0, 2.0, (0.0, 1.5))] if self.scatter == "signal" else []
        return [KNEE._replace(mean=3.0) if self.scales else KNEE, *excess]

    def state(self, signals: Signals) -> State:
        return {HEIGHTS: first_heights(signals, signals.each("floor"))}

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        height, event, around = signals.each("height"), signals.each("event"), values[HEIGHTS]
        link = Link.through(height, height * values[KNEE.name].unsqueeze(-1), signals.each("floor"))
        prior = replace(prior, process=replace(prior.process, link=link, around=around))
        if signals.partly_exact:
            prior = prior.plus_noise(signals.features["zero"] * (_ZERO * height).square())
        if self.scatter is None:
            return prior
        prior = prior.noting(**{f"scatter {self.scatter}": torch.ones_like(event)})
        sites = sites_of(signals.windows)
        if self.scatter == "readings":
            weights = signals.weights if prior.weights is None else prior.weights
            assert weights is not None
            count = signals.features["reading"] * signals.features["noisy"]
            return prior.plus_noise(
                count * (blurred(around.exp(), sites, weights.abs()) + _HALF_AN_EVENT * count)
            )
        expected = (around.exp() + _HALF_AN_EVENT * event).log()
        sizes = Profile(signals.places, expected / 2 - link.slope(expected).log(), logarithmic=True)
        length = _WHITE * signals.each("gap")
        # Events that come in clusters scatter more than Poisson's, and still in proportion to their rate.
        variance = event[..., 0] * (1 + values["scatter.excess"])
        prior = prior.noting(event=event) if self.certain else prior
        return prior.plus(Term("matern12", variance, length, scale=sizes, name="scatter"))

    def log_prior(self, signals: Signals) -> Tensor | float:
        policy, lowest = signals.policy, signals.features["lowest"]
        if self.certain:
            return 0.0
        odds = torch.where(
            lowest < 0, policy.odds_below_zero, -lowest.clamp(policy.nearest_to_zero, math.e).log()
        )
        # Far from zero a link is nearly straight, which only precise observations can tell from straight.
        near = (lowest < policy.far_from_zero) | (signals.features["rounded"] > 0) | signals.partly_exact
        odds = only_if((lowest > -policy.deepest_reading) & near, odds)
        return (
            odds if self.scatter is None else only_if(signals.features["whole"] > 0, odds + policy.count_odds)
        )
