"""Format version 1 stored the parameters of named ingredients. This evaluates them as that release did.

Nothing here may change: every constant is part of what those files mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.latent import Latent
from ..kernels.neural import neural_latent
from ..kernels.profile import Profile
from ..kernels.terms import Term
from ..observations import Rows
from ..process import Process
from ..recovery.custom import Custom
from ..recovery.ensemble import Components, Ensemble, Unseen
from ..recovery.scaling import Scaling

_LABELS = {
    "Rhythm": "rhythm",
    "Season": "season",
    "HiddenSeason": "season",
    "Overtones": "overtones",
    "Step": "nn",
    "Pace": "varying pace",
    "ShotNoise": "noise by height",
    "Unresolved": "",
}
_SCALES = ("Main", "Detail", "Grain", "Trend")


def builder(tag: str) -> Callable[..., Any] | None:
    """What makes a record of version 1 from its fields, where version 2 differs."""
    if tag == "Ensemble":
        return _ensemble
    if tag in ("Signals", "Scaling", "Draws", "Custom", "Amplitude", *_SCALES, *_LABELS):
        return lambda **fields: SimpleNamespace(tag=tag, **fields)
    return None


def _ensemble(signals: Any, scaling: Any, draws: Any, hypotheses: Any, solver: str) -> Ensemble:
    rows, given = Rows(signals.windows, signals.y, signals.observed, signals.weights, signals.noise), None
    if signals.weights is not None:
        given = signals.weights[0, 0] * scaling.gain
        given = given if len(given) == 1 else given[scaling.order.argsort()]
    units = Scaling(
        scaling.origin, scaling.unit, scaling.level, scaling.scale, scaling.gain, scaling.order, given
    )
    components = []
    for each in draws:
        alone = any(part.tag == "Custom" for part in each.candidate)
        for index in torch.arange(len(each.signal)).split(1 if alone else len(each.signal)):
            components.append(_Evaluated(signals, each, index).components)
    return Ensemble(rows, units, tuple(components), hypotheses, solver, normal=True)


class _Evaluated:
    """Some rows of one record of draws."""

    def __init__(self, signals: Any, draws: Any, index: Tensor) -> None:
        signal, self.windows = draws.signal[index], signals.windows
        self.values = values = {name: value[index] for name, value in draws.values.items()}
        self.features = {name: value[signal] for name, value in signals.features.items()}
        self.latent, self.noise_share = Latent(), torch.ones(1, 1, 1, dtype=torch.float64)
        self.scale: Profile | None = None
        self.warp: Profile | None = None
        self.widening: Tensor | None = None
        for part in draws.candidate:
            self._add(part)
        terms = (replace(term, scale=self.scale, warp=self.warp) for term in self.latent.terms)
        learnt = values["weights"][:, None, None] if signals.weights is None else None
        self.components = Components(
            " + ".join(filter(None, map(_label, draws.candidate))),
            signal,
            draws.probability[index],
            draws.hypothesis[index],
            draws.converged[index],
            Process(replace(self.latent, terms=()).plus(*terms), values["level"].unsqueeze(-1)),
            learnt,
            self.noise_share * values["noise"].exp().unsqueeze(-1) if signals.learns_noise else None,
            self._unseen(signals.weights if learnt is None else learnt),
            self.widening,
        )

    def _add(self, part: Any) -> None:
        values, features = self.values, self.features
        if part.tag == "Custom":
            self.latent = Custom(part.kernel, part.origin, part.unit).evaluated(values)[0]
        elif part.tag == "Step":
            step = (values[f"step.{name}"] for name in ("variance", "length", "origin", "bias"))
            self.latent = neural_latent(*step).plus(*self.latent.terms)
        elif part.tag == "ShotNoise":
            profile = (features["brightness"] + values["shot.offset"].exp().unsqueeze(-1)) / 0.3
            self.noise_share = self.noise_share * profile ** values["shot.power"].unsqueeze(-1)
        elif part.tag in ("Amplitude", "Pace"):
            self._vary(part)
        else:
            self.latent = self.latent.plus(*self._terms(part))

    def _vary(self, part: Any) -> None:
        values, knots = self.values, self.windows.centres[..., 0]
        name = "activity" if part.tag == "Pace" else part.profile
        profile = self.features[name]
        if name == "activity":
            self.widening = self.features["activity.cost"].exp()[:, None, None]
        else:
            profile = (profile + values["amplitude.offset"].exp().unsqueeze(-1)) / 0.4
        if part.tag == "Amplitude":
            self.scale = Profile(knots, values["amplitude.power"].unsqueeze(-1) * profile.log(), None, True)
        else:
            rates = profile ** values["pace.power"].unsqueeze(-1)
            laps = knots.diff() * (rates[..., 1:] + rates[..., :-1]) / 2
            self.warp = Profile(knots, pad(laps.cumsum(-1), (1, 0)), rates[..., [0, -1]])

    def _terms(self, part: Any) -> Iterator[Term]:
        values, features, name = self.values, self.features, part.tag.lower()
        if part.tag in _SCALES:
            first = values[f"{name}.length"]
            others = [first + values[f"{name}.stretch{axis}"] for axis in range(1, self.windows.dims)]
            lengthscale = torch.stack([first, *others], -1).exp()
            yield Term(part.shape, values[f"{name}.variance"].exp(), lengthscale, name=name)
        elif part.tag == "Rhythm":
            period = 2 + values["rhythm.period"].exp()
            memory = (period * values["rhythm.cycles"].exp()).unsqueeze(-1)
            yield Term("matern32", values["rhythm.variance"].exp(), memory, 2 * math.pi / period, name=name)
        elif part.tag == "Unresolved":
            share, length = values["unresolved.share"].sigmoid(), values["unresolved.length"].exp()
            gap, width = features["gap"].unsqueeze(-1), features["width"].unsqueeze(-1)
            variance = share * values["noise"].exp() * (width / gap + 1) * (gap / (2 * length)).tanh()
            self.noise_share = self.noise_share * (1 - share).unsqueeze(-1)
            yield Term("matern12", variance, length.unsqueeze(-1), name="grain")
        else:
            yield from self._harmonics(part)

    def _harmonics(self, part: Any) -> Iterator[Term]:
        values, overtones = self.values, part.tag == "Overtones"
        size = values["season.variance"] + (values["overtones.variance"] if overtones else 0)
        period = values["season.period"].exp() if part.period is None else torch.full_like(size, part.period)
        memory, decay = values["season.length"].exp().unsqueeze(-1), values["season.decay"].exp()
        for order in range(part.first, part.last + 1) if overtones else range(1, part.harmonics + 1):
            variance = (size - decay * math.log(order)).exp()
            if part.period is None and order > 1:
                variance = variance * ((self.features["season.period"].unsqueeze(-1) > 1.95 * order) + 1e-8)
            yield Term("matern32", variance, memory, 2 * math.pi * order / period, name="season")

    def _unseen(self, weights: Tensor) -> Unseen | None:
        """A wave that the window hides got a constant amplitude too: half the smallest that it had."""
        waves = [(term.frequency, term.variance) for term in self.latent.terms if term.frequency is not None]
        if self.scale is None or self.windows.offsets is None or not waves:
            return None
        smallest, sizes = self.scale(self.windows.centres[..., 0]).amin(-1) / 2, []
        for frequency, variance in waves:
            phases = frequency[..., None, None] * self.windows.offsets[:, 0]
            gain = sum((weights * wave).sum(-1).square() for wave in (phases.cos(), phases.sin()))
            sizes.append(smallest * variance.sqrt() * (-torch.as_tensor(gain).mean(-1) / 0.03**2).exp())
        return Unseen(
            torch.stack([frequency for frequency, _ in waves], -1),
            torch.stack(sizes, -1).unsqueeze(-2),
            smallest.new_ones(1),
        )


def _label(part: Any) -> str:
    if part.tag in _SCALES:
        return f"{part.shape} {part.tag.lower()}".removesuffix(" main")
    if part.tag == "Custom":
        return type(part.kernel).__name__
    return f"amplitude by {part.profile}" if part.tag == "Amplitude" else _LABELS[part.tag]
