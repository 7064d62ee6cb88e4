"""Priors whose amplitude or pace changes along the signal, following a profile taken from y."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels.profile import Profile
from ..signals import Signals
from .base import Ingredient, Parameter, Prior, Values, only_if


@dataclass(frozen=True)
class Amplitude(Ingredient):
    """Variation that grows with the signal's "height", as counts do, or follows its local "activity"."""

    profile: str

    @property
    def roles(self) -> frozenset[str]:
        # What is left of y beside its own smoothed height looks like a rhythm, but is none.
        return frozenset({"variation", "amplitude", "cycle" if self.profile == "height" else "activity"})

    @property
    def label(self) -> str:
        return f"amplitude by {self.profile}"

    def parameters(self, signals: Signals) -> list[Parameter]:
        offset = [Parameter("amplitude.offset", -3.5, 1.5)] if self.profile == "height" else []
        return [Parameter("amplitude.power", 0.8, 0.4), *offset]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        profile = signals.features[self.profile]
        if self.profile == "height":
            profile = (profile + values["amplitude.offset"].exp().unsqueeze(-1)) / 0.4
        knots, logs = signals.windows.centres[..., 0], values["amplitude.power"].unsqueeze(-1) * profile.log()
        widening = _widening(signals) if self.profile == "activity" else None
        return replace(prior, amplitude=Profile(knots, logs, logarithmic=True), widening=widening)

    def log_prior(self, signals: Signals) -> Tensor | float:
        return _variation_prior(signals, self.profile)


@dataclass(frozen=True)
class ShotNoise(Ingredient):
    """Observation noise that grows with the observations, as it does when they are counted photons."""

    roles = frozenset({"noise"})
    label = "noise by height"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [Parameter("shot.power", 1.0, 0.3), Parameter("shot.offset", -5.0, 2.5, (-1.0, 0.0, 1.0))]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        profile = (signals.features["brightness"] + values["shot.offset"].exp().unsqueeze(-1)) / 0.3
        return replace(prior, noise_share=prior.noise_share * profile ** values["shot.power"].unsqueeze(-1))

    def log_prior(self, signals: Signals) -> Tensor | float:
        if not signals.learns_noise or signals.sparse or "brightness" not in signals.features:
            return -math.inf
        return only_if(signals.features["height.gain"] > 0.02, -3.0)


@dataclass(frozen=True)
class Pace(Ingredient):
    """A clock that runs faster where the signal is active. For a random walk, this is changing volatility."""

    roles = frozenset({"variation", "activity", "cycle", "season"})  # a warped clock keeps no period
    label = "varying pace"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [Parameter("pace.power", 1.0, 0.6, (-1.0, 0.0, 1.0))]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        knots = signals.windows.centres[..., 0]
        rates = signals.features["activity"] ** values["pace.power"].unsqueeze(-1)
        laps = knots.diff() * (rates[..., 1:] + rates[..., :-1]) / 2
        times = torch.nn.functional.pad(laps.cumsum(-1), (1, 0))
        warp = Profile(knots, times, torch.stack([rates[..., 0], rates[..., -1]], -1))
        return replace(prior, warp=warp, widening=_widening(signals))

    def log_prior(self, signals: Signals) -> Tensor | float:
        return _variation_prior(signals, "activity")


def _widening(signals: Signals) -> Tensor:
    """What the activity profile takes from the observations' log density, it must give back at new points."""
    return signals.features["activity.cost"].exp()[:, None, None]


def _variation_prior(signals: Signals, profile: str) -> Tensor | float:
    features = signals.features
    if profile not in features:
        return -math.inf
    gain, cost = features[f"{profile}.gain"], features[f"{profile}.cost"]
    worthwhile = (gain > 0.02) & (gain * features["count"] > 4)
    return only_if(worthwhile, -1.0 - cost * signals.mask.sum((1, 2)))
