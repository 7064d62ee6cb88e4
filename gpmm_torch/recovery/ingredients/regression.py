"""A signal that follows related series."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from ...kernels.profile import Profile
from ...kernels.terms import Term
from ...process import sites_of
from ..features import taper
from ..indicators import RelatedSeries
from ..signals import Signals
from ..unseen import Cycle
from .base import Ingredient, Parameter, Prior, Values, only_if

if TYPE_CHECKING:
    from jaxtyping import Float

_NOTHING = 1e-3  # what stands for zero, as a share of an indicator's mean, under a link that cannot reach it


@dataclass(frozen=True, eq=False)
class Covariates:
    """Indicators in standard units, with their sizes as the windows see them."""

    indicators: RelatedSeries
    seen: Float[Tensor, "J N"]

    @classmethod
    def of(cls, indicators: RelatedSeries, signals: Signals) -> Covariates:
        points = signals.windows.points[..., 0]
        weights = torch.ones_like(points) if signals.weights is None else signals.weights[0, 0].abs()
        values = Profile(indicators.knots, indicators.values)(points.flatten()).unflatten(-1, points.shape)
        return cls(indicators, (values * weights).sum(-1) / weights.sum(-1).clamp_min(1e-300))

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

    def cycle_size(self, cycle: Cycle, signals: Signals) -> Float[Tensor, " B"]:
        """The size of the indicators' own pattern in what the windows hide, as the signal would have it."""
        x = sites_of(signals.windows).points[:, 0]
        values = Profile(self.indicators.knots, self.indicators.values)(x) - self.mean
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
        return (self.indicators.values >= 0).all(-1, keepdim=True) & (self.mean > 0)


@dataclass(frozen=True)
class Regression(Ingredient):
    """The mean of g follows the indicators. A positive one passes through the link's inverse first.

    So under a hinge it adds to the signal, and under a log link it scales it. The coefficient is "free",
    near "proportional", or free and "drifting".
    """

    covariates: Covariates
    form: Literal["free", "proportional", "drifting"]
    roles = frozenset({"indicators"})
    late = True

    @property
    def label(self) -> str:
        return "indicators" if self.form == "free" else f"{self.form} indicators"

    def parameters(self, signals: Signals) -> list[Parameter]:
        """A slope is in standard deviations of y for one of the indicator's, as the windows see it."""
        names = [f"slope.{index}" for index in range(len(self.covariates.seen))]
        if self.form == "proportional":
            one = signals.features["height"] * (self.covariates.spread / self.covariates.mean)[0, 0]
            return [Parameter("proportion", one, 0.25 * one)]
        slopes = [Parameter(name, 0.0, 1.5, (-0.5, 0.0, 0.5) if len(names) < 4 else (0.0,)) for name in names]
        drift = [
            Parameter("drift.variance", -3.0, 1.5),
            Parameter("drift.length", signals.features["span"].log() - 1, 1.5),
        ]
        return slopes + drift * (self.form == "drifting")

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        covariates, indicators, link = self.covariates, self.covariates.indicators, prior.process.link
        keys = (
            ["proportion"]
            if self.form == "proportional"
            else [f"slope.{j}" for j in range(len(covariates.seen))]
        )
        slopes = torch.stack([values[key] for key in keys], -1).unsqueeze(-2)
        centred = (indicators.values - covariates.mean) / covariates.spread
        if link is not None:
            height, mean = signals.each("height"), torch.where(covariates.positive, covariates.mean, 1.0)
            heights = height * (indicators.values.clamp_min(0) / mean + _NOTHING)
            curved = link.inverse(heights.log()) * mean / (height * covariates.spread)
            centred = torch.where(covariates.positive, curved, centred).unsqueeze(1)
        effect = (slopes @ centred)[..., 0, :]
        doubt = (slopes.square() @ (indicators.doubt / covariates.spread).square())[..., 0, :]
        assert isinstance(prior.process.mean, Tensor)
        prior = replace(
            prior, process=replace(prior.process, mean=Profile(indicators.knots, prior.process.mean + effect))
        )
        one = torch.ones_like(values["level"])
        missing = Profile(indicators.knots, (doubt + 1e-20).sqrt())
        prior = prior.plus(
            Term("matern12", one, 2 * indicators.step * one.unsqueeze(-1), scale=missing, name="gaps")
        )
        if self.form == "drifting":
            length = values["drift.length"].exp().unsqueeze(-1)
            scale = Profile(indicators.knots, effect)
            prior = prior.plus(
                Term("matern12", values["drift.variance"].exp(), length, scale=scale, name="drift")
            )
        coefficients = slopes[..., 0, :] / (covariates.spread[:, 0] * signals.each("event"))
        named = zip(indicators.names, coefficients.unbind(-1), strict=True)
        return prior.noting(**{f"coefficient {name}": value for name, value in named})

    def log_prior(self, signals: Signals) -> Tensor | float:
        if self.form != "proportional":
            return -1.0
        covariates = self.covariates
        alone = (
            covariates.positive.all() & (len(covariates.seen) == 1) & (covariates.indicators.values.std() > 0)
        )
        return only_if(alone & (signals.features["relative"] > 0), 0.0)
