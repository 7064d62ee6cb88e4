"""A signal that follows related series."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from ...kernels.profile import Profile
from ...kernels.terms import Term
from ...links import Link
from ...transfers import fetched
from ..covariates import NOTHING, Covariates
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Size, Values, only_if

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class Regression(Ingredient):
    """The mean of g follows the indicators. A positive one passes through the link's inverse first.

    So under a hinge it adds to the signal, and under a log link it scales it. The coefficient is "free",
    near "proportional", or free and "drifting". It is that of the indicator's trend. Its cycle and its
    detail carry over by shares of their own, which the windows hardly show. Detail is partly the indicator's
    own noise, and the more so the looser the relation. In the proportional form the cycle multiplies the
    signal whatever the link.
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
        covariates = self.covariates
        closeness, power, swings = fetched(
            (covariates.closeness, covariates.cycle_power, covariates.spread / covariates.mean)
        )
        has_cycle = covariates.period is not None
        detail = Parameter("carried.detail", 0.4 + 0.55 * closeness, 0.3 - 0.2 * closeness)
        if self.form == "proportional":
            one = signals.features["height"] * swings[0, 0]
            cycle = Parameter("cycle.power", 0.97 * power, (0.35 if covariates.cycle_shows else 0.12) * power)
            return [Parameter("proportion", one, 0.5 * one), detail, *[cycle] * has_cycle]
        starts = (-0.5, 0.0, 0.5) if len(self._slopes) < 4 else (0.0,)
        drift = [
            Size("drift.variance", -3.0, 1.5),
            Size("drift.length", signals.features["span"].log() - 1, 1.5),
        ]
        return [
            *(Parameter(name, 0.0, 1.5, starts) for name in self._slopes),
            detail,
            *[Parameter("carried.cycle", 1.0, 0.3)] * has_cycle,
            *drift * (self.form == "drifting"),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        covariates, indicators, link = self.covariates, self.covariates.indicators, prior.process.link
        slopes = torch.stack([values[key] for key in self._slopes], -1).unsqueeze(-2)
        trend, regular, whole = self._centred(link, signals).unbind(-3)
        effect = slopes @ (trend + values["carried.detail"][..., None, None] * (whole - regular))
        level = prior.process.mean
        assert isinstance(level, Tensor)
        mean = level + effect[..., 0, :]
        if "carried.cycle" in values:
            mean = mean + values["carried.cycle"].unsqueeze(-1) * (slopes @ (regular - trend))[..., 0, :]
        if "cycle.power" in values:
            factor = Profile(indicators.knots, covariates.log_cycle(values["cycle.power"]), logarithmic=True)
            smooth = level + (slopes @ trend)[..., 0, :]
            prior, multiplied = _multiplied(prior, smooth, factor, signals.each("height"))
            mean = mean - smooth + multiplied
        prior = replace(prior, process=replace(prior.process, mean=Profile(indicators.knots, mean)))
        one = torch.ones_like(values["level"])
        doubt = (slopes.square() @ (indicators.doubt / covariates.spread).square())[..., 0, :]
        missing = Profile(indicators.knots, (doubt + 1e-20).sqrt())
        prior = prior.plus(
            Term("matern12", one, 2 * indicators.step * one.unsqueeze(-1), scale=missing, name="gaps")
        )
        if self.form == "drifting":
            length = values["drift.length"].unsqueeze(-1)
            scale = Profile(indicators.knots, effect[..., 0, :])
            prior = prior.plus(Term("matern12", values["drift.variance"], length, scale=scale, name="drift"))
        coefficients = slopes[..., 0, :] / (covariates.spread[:, 0] * signals.each("event"))
        named = zip(indicators.names, coefficients.unbind(-1), strict=True)
        return prior.noting(**{f"coefficient {name}": value for name, value in named})

    def log_prior(self, signals: Signals) -> Tensor | float:
        if self.form != "proportional":
            return -signals.policy.indicator_odds
        covariates = self.covariates
        alone = covariates.positive.all() & (len(covariates.seen) == 1)
        odds = signals.policy.indicator_odds + signals.policy.cycle_odds * covariates.cycle_share
        odds = only_if(alone, odds).to(signals.device)
        return only_if(signals.features["relative"] > 0, odds)

    @property
    def _slopes(self) -> list[str]:
        if self.form == "proportional":
            return ["proportion"]
        return [f"slope.{index}" for index in range(len(self.covariates.seen))]

    def _centred(self, link: Link | None, signals: Signals) -> Float[Tensor, "... 3 J K"]:
        """The indicators' versions in the units of g, with a slope of one at their means."""
        covariates, versions = self.covariates, self.covariates.versions
        centred = (versions - covariates.mean) / covariates.spread
        if link is None:
            return centred
        height, mean = signals.each("height"), torch.where(covariates.positive, covariates.mean, 1.0)
        heights = height * (versions.clamp_min(0) / mean + NOTHING).flatten()
        curved = link.inverse(heights.log()).unflatten(-1, versions.shape) / height[..., None, None]
        return torch.where(covariates.positive, curved * mean / covariates.spread, centred)


def _multiplied(prior: Prior, mean: Tensor, factor: Profile, height: Tensor) -> tuple[Prior, Tensor]:
    """The terms and the `mean` of g for a signal of about this `height` that is multiplied by a `factor`."""
    link, latent, scale = prior.process.link, prior.process.latent, factor
    if link is None:
        mean = (mean + height) * factor.values.exp() - height
    else:
        mean = link.inverse(link.log_height(mean) + factor.values)
        scale = replace(factor, values=factor.values - link.slope(height.log() + factor.values).log())
    terms = (replace(term, scale=scale) if term.scale is None else term for term in latent.terms)
    return prior.with_latent(replace(latent, terms=()).plus(*terms)), mean
