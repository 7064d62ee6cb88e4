"""The parts that priors over the latent signal are made of.

An ingredient names its parameters, and given their values adds itself to a `Prior`. To offer a new
one to `kernel="auto"`, write such a class and list it in candidates.py. Everything is in the
standard units of `Signals`, and values have shape (R, 1): a row each, shared by its members.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from ..kernels.latent import Latent
from ..kernels.neural import NeuralNetworkKernel
from ..kernels.terms import Shape, Term
from ..snapshot import Snapshot
from .features import interpolate
from .signals import Signals

Values = Mapping[str, Tensor]


class Parameter(NamedTuple):
    """A real number with a normal prior. Positive quantities go by their logarithm."""

    name: str
    mean: Tensor | float  # one for each signal, or one for all
    sd: Tensor | float
    starts: tuple[float, ...] = (0.0,)  # in standard deviations from the mean; the best is taken


@dataclass(frozen=True)
class Prior:
    """f(x) = level + amplitude(x) g(warp(x)), with g a zero-mean process of covariance `latent`.

    The amplitude folds into the weights and the warp into the locations, so every solver stays exact.
    """

    latent: Latent = Latent()  # noqa: RUF009
    amplitude: Callable[[Tensor], Tensor] | None = None  # (..., P, D) -> (R, #S, #P)
    warp: Callable[[Tensor], Tensor] | None = None  # (..., P, D) -> (R, S, P, D)
    axes: tuple[Tensor | float, float] | None = None  # g is read at origin + unit * x
    widening: Tensor | float = 1.0  # of the band, for an amplitude or warp that is only an estimate
    log_density: Tensor | float = 0.0  # of any further priors on the parameters

    def plus(self, *terms: Term) -> Prior:
        return replace(self, latent=replace(self.latent, terms=self.latent.terms + terms))


class Ingredient(ABC):
    #: A candidate has at most one ingredient in any role.
    roles: ClassVar[frozenset[str]] = frozenset()
    #: Roles that must be filled already.
    needs: ClassVar[frozenset[str]] = frozenset()
    #: Whether `add` can take many rows at once.
    batched: ClassVar[bool] = True

    @property
    @abstractmethod
    def label(self) -> str: ...

    @abstractmethod
    def parameters(self, signals: Signals) -> list[Parameter]: ...

    @abstractmethod
    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior: ...

    def log_prior(self, signals: Signals) -> Tensor | float:
        """What the ingredient must earn back in evidence. Minus infinity where it is not worth trying."""
        return 0.0


def _when(promising: Tensor, log_prior: Tensor | float) -> Tensor:
    return torch.where(promising, 0.0, -torch.inf).double() + log_prior


def _finest(signals: Signals) -> Tensor:
    """The log of a lengthscale near the least that the observations can tell from noise."""
    return (1 + signals.features["width"] / 8).log()


@dataclass(frozen=True)
class Component(Ingredient):
    """A stationary term: the "main" one, finer "detail" beside it, nearly white "grain", or a slow "trend"."""

    shape: Shape
    scale: str = "main"

    @property
    def label(self) -> str:
        return self.shape if self.scale == "main" else f"{self.shape} {self.scale}"

    def parameters(self, signals: Signals) -> list[Parameter]:
        finest, span, change = (
            _finest(signals),
            signals.features["span"].log(),
            signals.features["change"].log(),
        )
        variance, (length, spread, starts) = {
            "main": (
                0.0,
                (0.6 * finest + 0.4 * span, 1 + (span - finest).abs() / 8, (-1.0, -0.5, 0.0, 0.6, 1.2)),
            ),
            "detail": (change, (finest + 0.3, 1.0, (-0.5, 0.5))),
            "grain": (change, (signals.features["gap"].log() - 0.7, 1.0, (0.0,))),
            "trend": (0.0, (span - 1, 1.0, (0.0,))),
        }[self.scale]
        parameters = [
            Parameter(
                f"{self.scale}.variance", variance, 2.0, (-1.0, 0.5) if self.scale == "grain" else (0.0,)
            )
        ]
        for axis in range(signals.windows.dims):
            own = (
                (f"{self.scale}.stretch{axis}", 0.0, 1.0)
                if axis
                else (f"{self.scale}.length", length, spread, starts)
            )
            parameters.append(Parameter(*own))
        return parameters

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        first = values[f"{self.scale}.length"]
        others = [first + values[f"{self.scale}.stretch{axis}"] for axis in range(1, signals.windows.dims)]
        lengthscale = torch.stack([first, *others], -1).exp()
        return prior.plus(Term(self.shape, values[f"{self.scale}.variance"].exp(), lengthscale))


@dataclass(frozen=True)
class Trend(Component):
    """A drift on the scale of the whole record."""

    shape: Shape = "matern52"
    scale: str = "trend"
    roles = frozenset({"trend"})

    def log_prior(self, signals: Signals) -> Tensor:
        count = signals.y.shape[-1]
        thirds = zip(signals.y.chunk(3, -1), signals.mask.chunk(3, -1), strict=True)
        levels = torch.stack([y.sum(-1) / mask.sum(-1).clamp_min(1) for y, mask in thirds])
        return _when(((levels.amax(0) - levels.amin(0)).mean(-1) > 1) & (count >= 24), -1.0)


@dataclass(frozen=True)
class Rhythm(Ingredient):
    """An oscillation whose phase wanders within a few cycles, such as breathing in a heart rate."""

    roles = frozenset({"cycle"})
    label = "rhythm"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [
            Parameter("rhythm.variance", signals.features["change"].log(), 2.0),
            Parameter("rhythm.period", _finest(signals) + 2, 0.8, tuple(k / 4 for k in range(-8, 7))),
            Parameter("rhythm.cycles", 0.3, 0.8),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        period = values["rhythm.period"].exp()
        memory = (period * values["rhythm.cycles"].exp()).unsqueeze(-1)
        return prior.plus(Term("matern32", values["rhythm.variance"].exp(), memory, 2 * math.pi / period))

    def log_prior(self, signals: Signals) -> Tensor | float:
        return -1.0 if "season.period" in signals.features else -math.inf


@dataclass(frozen=True)
class Season(Ingredient):
    """A pattern that repeats, and changes slowly. Its period is given, or is a line in the spectrum of y."""

    period: float | None = None
    harmonics: int = 3
    roles = frozenset({"season"})
    label = "season"

    def parameters(self, signals: Signals) -> list[Parameter]:
        span = signals.features["span"]
        parameters = [
            Parameter("season.variance", signals.features["change"].log(), 2.5, (-1.0, 0.0, 1.0)),
            Parameter("season.length", span.log() + 0.5, 1.5),
            Parameter("season.decay", 1.0, 1.5),
        ]
        if self.period is None:
            period = signals.features["season.period"]
            parameters.append(Parameter("season.period", period.log(), (period / span / 4).clamp(1e-3, 0.05)))
        return parameters

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        variance, memory = values["season.variance"].exp(), values["season.length"].exp().unsqueeze(-1)
        period = (
            values["season.period"].exp() if self.period is None else torch.full_like(variance, self.period)
        )
        return prior.plus(
            *(
                Term("matern32", variance * k ** -values["season.decay"], memory, 2 * math.pi * k / period)
                for k in range(1, self.harmonics + 1)
            )
        )

    def log_prior(self, signals: Signals) -> Tensor | float:
        if self.period is not None:
            return 0.0
        return (
            _when(signals.features["season.strength"] > 1, -3.0)
            if "season.period" in signals.features
            else -math.inf
        )


@dataclass(frozen=True)
class HiddenSeason(Season):
    """A period equal to a flat window's length. It averages away, and shows only as its amplitude changes."""

    needs = frozenset({"amplitude"})

    def log_prior(self, signals: Signals) -> float:
        return -5.0


@dataclass(frozen=True)
class Amplitude(Ingredient):
    """Variation that grows with the signal's "height", as counts do, or follows its local "activity"."""

    profile: str
    roles = frozenset({"variation", "amplitude"})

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
        widening = _widening(signals) if self.profile == "activity" else 1.0
        return replace(
            prior, amplitude=lambda x: interpolate(knots, logs, x[..., 0]).exp(), widening=widening
        )

    def log_prior(self, signals: Signals) -> Tensor | float:
        return _variation_prior(signals, self.profile)


@dataclass(frozen=True)
class Pace(Ingredient):
    """A clock that runs faster where the signal is active. For a random walk, this is changing volatility."""

    roles = frozenset({"variation", "cycle", "season"})  # a warped clock keeps no period
    label = "varying pace"

    def parameters(self, signals: Signals) -> list[Parameter]:
        return [Parameter("pace.power", 1.0, 0.6, (-1.0, 0.0, 1.0))]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        knots = signals.windows.centres[..., 0]
        rates = signals.features["activity"] ** values["pace.power"].unsqueeze(-1)
        laps = knots.diff() * (rates[..., 1:] + rates[..., :-1]) / 2
        times = torch.nn.functional.pad(laps.cumsum(-1), (1, 0))

        def warp(x: Tensor) -> Tensor:
            x = x[..., 0]
            before, after = (x - knots[..., :1]).clamp_max(0), (x - knots[..., -1:]).clamp_min(0)
            return (
                interpolate(knots, times, x) + before * rates[..., :1] + after * rates[..., -1:]
            ).unsqueeze(-1)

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
    return _when(worthwhile, -1.0 - cost * signals.mask.sum((1, 2)))


@dataclass(frozen=True)
class Step(Ingredient):
    """One sharp change, by the neural-network kernel."""

    roles = frozenset({"trend", "variation", "cycle", "season"})  # it stands alone
    label = "nn"

    def parameters(self, signals: Signals) -> list[Parameter]:
        span = signals.features["span"]
        origin = signals.features.get("jump.origin", span / 2)
        return [
            Parameter("step.variance", 0.0, 2.0),
            Parameter("step.length", -1.0, 2.5, (-1.0, 0.0, 1.0, 2.0)),
            Parameter(
                "step.origin", origin, 1 + signals.features["width"] / 2, tuple(k / 6 for k in range(-4, 5))
            ),
            Parameter("step.bias", 0.0, 1.5),
        ]

    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior:
        variance = values["step.variance"]
        logarithm = Positive(torch.exp, torch.log)
        base = NeuralNetworkKernel(batch_shape=variance.shape, lengthscale_constraint=logarithm)
        state = {"raw_outputscale": variance}
        for name, key in (("raw_lengthscale", "length"), ("raw_origin", "origin"), ("raw_bias", "bias")):
            state[f"base_kernel.{name}"] = values[f"step.{key}"][..., None, None]
        kernel = Snapshot(ScaleKernel(base, outputscale_constraint=logarithm), state)
        return replace(prior, latent=replace(prior.latent, kernel=kernel, stationary=False))

    def log_prior(self, signals: Signals) -> Tensor | float:
        return (
            _when(signals.features["jump.share"] > 0.5, 0.0)
            if "jump.share" in signals.features
            else -math.inf
        )
