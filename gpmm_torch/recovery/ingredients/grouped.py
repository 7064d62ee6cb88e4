"""Tables of a distribution, such as ages in groups or a histogram."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.profile import Profile, interpolate
from ...kernels.terms import Term
from ...repeatable import median, running_sum
from ..features import filled
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Size, Values, only_if
from .scales import Detail, Main

_UNEQUAL = 1.9  # the median length of the windows over the least, from which they set the pace
_BEYOND = 0.01  # how far outside the table a density ends, as a share of its range


@dataclass(frozen=True)
class Density(Ingredient):
    """Under the link: a beta density over the table's range, times a slow and smooth departure from it.

    So the signal dies out at the ends, where a stationary term would return to its level. A few totals
    cannot tell a smooth density from a rough one. The odds favour this where they look like such a table:
    they are few, they have passed their peak, and the first or the last is far below it.
    """

    label = "density"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [
            Size("density.bend", -2.0, 2.0, (-1.0, 0.0, 1.0)),  # the variance of the second derivative
            Size("density.length", 1.7, 0.7),
            Parameter("density.rise", 0.6, 0.8),
            Parameter("density.fall", 1.8, 1.6),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        x, gap, height = signals.places, signals.features["gap"][0], signals.each("height")
        share = (x - x[0] + gap / 2) / (x[-1] - x[0] + gap)
        curves = (torch.stack([share, 1 - share]) + _BEYOND).log()
        powers = torch.stack([values["density.rise"], values["density.fall"]], -1)
        assert isinstance(prior.process.mean, Tensor)
        mean = Profile(x, prior.process.mean + height * (powers @ (curves - curves.mean(-1, keepdim=True))))
        length = 1 + values["density.length"].unsqueeze(-1)
        variance = (height * length.square() / 5).square()[..., 0] * values["density.bend"]
        prior = replace(prior, process=replace(prior.process, mean=mean))
        return prior.plus(Term("matern52", variance, length, name=Main.name))

    def log_prior(self, signals: Signals) -> Tensor:
        assert signals.weights is not None
        policy, features = signals.policy, signals.features
        levels = filled(signals)[:, 0] / signals.weights[0, 0].sum(-1) - signals.each("floor")[:, 0]
        end = (torch.minimum(levels[:, 0], levels[:, -1]) / levels.amax(-1)).nan_to_num(1.0)
        odds = policy.density_odds * end.clamp(policy.died_out, 1).log() / math.log(policy.died_out)
        odds = odds - features["count"] / policy.groups_in_a_nat
        has_peaked = levels[:, -1] < levels.amax(-1)
        return only_if((features["relative"] > 0) & has_peaked & (odds > 0), odds)


@dataclass(frozen=True)
class Pace(Ingredient):
    """Whoever draws groups of unequal sizes makes them narrow where the signal changes fast.

    So lengthscales shrink with a power of a narrow window's length. A wide one says nothing: it is as
    likely an open last group, across which the signal falls steeply.
    """

    label = ""

    @staticmethod
    def suits(signals: Signals) -> bool:
        lengths = _lengths(signals)
        alone = signals.separate and not signals.features["block"].any()
        return alone and bool(median(lengths) > _UNEQUAL * lengths.min())

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [Parameter("pace", 0.5, 0.4)]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        x, narrowness = signals.windows.once("narrowness", lambda: _Narrowness.of(signals))
        rates = (values["pace"].unsqueeze(-1) * narrowness).exp()
        steps = (rates[..., 1:] + rates[..., :-1]) / 2 * x.diff()
        warp = Profile(x, running_sum(pad(steps, (1, 0)), -1), rates[..., [0, -1]])
        latent = prior.process.latent
        terms = tuple(
            replace(t, warp=warp) if t.name in (Main.name, Detail.name) else t for t in latent.terms
        )
        return prior.with_latent(replace(latent, terms=()).plus(*terms))


class _Narrowness(NamedTuple):
    sites: Tensor
    logs: Tensor  # of the median length of the windows over that at each site, where it is narrower

    @classmethod
    def of(cls, signals: Signals) -> _Narrowness:
        x, lengths = signals.places, _lengths(signals).log()
        return cls(x, interpolate(signals.windows.middles[:, 0], (median(lengths) - lengths).clamp_min(0), x))


def _lengths(signals: Signals) -> Tensor:
    low, high = signals.windows.points[..., 0].aminmax(dim=-1)
    return high - low + signals.features["gap"][0]
