"""Which priors `recover` weighs against each other."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from gpytorch.kernels import Kernel

from ..errors import InputError
from .custom import Custom
from .ingredients import (
    Amplitude,
    Detail,
    Grain,
    HiddenSeason,
    Ingredient,
    Main,
    Overtones,
    Pace,
    Rhythm,
    Season,
    ShotNoise,
    Step,
    Trend,
    Unresolved,
)
from .signals import Scaling, Signals

Candidate = tuple[Ingredient, ...]

_NAMED: dict[str, Ingredient] = {
    "rbf": Main("rbf"),
    "matern12": Main("matern12"),
    "matern32": Main("matern32"),
    "matern52": Main("matern52"),
    "nn": Step(),
}


@dataclass(frozen=True)
class Catalogue:
    """Every base is fitted, and the first scouts for the weights. Extras are added while they earn it."""

    bases: tuple[Candidate, ...]
    extras: tuple[Ingredient, ...] = ()


def label(candidate: Candidate) -> str:
    return " + ".join(ingredient.label for ingredient in candidate if ingredient.label)


def catalogue(kernel: Any, period: float | None, signals: Signals, scaling: Scaling) -> Catalogue:
    """The priors for a `kernel` argument. `period` is in the caller's units."""
    given = () if period is None else (_season(Season, period / scaling.unit, signals),)
    if isinstance(kernel, Kernel):
        if given:
            raise InputError(
                "period= goes with a named kernel. Add a periodic term to your own kernel instead."
            )
        return Catalogue(((Custom.of(kernel, scaling),),))
    if not isinstance(kernel, str) or kernel not in ("auto", *_NAMED):
        names = ", ".join(map(repr, ("auto", *_NAMED)))
        raise InputError(f"kernel={kernel!r} is unknown. Use one of {names}, or a GPyTorch kernel.")
    if kernel == "nn" and signals.windows.dims > 1:
        raise InputError(
            "kernel='nn' is for one dimension. Pass a NeuralNetworkKernel with ard_num_dims instead."
        )
    if kernel != "auto":
        return Catalogue(((_NAMED[kernel], *given),))
    if not signals.y.any():  # a constant favours no kernel over another
        return Catalogue(((Main("matern32"),),))
    return _automatic(given, signals)


def _automatic(given: tuple[Season, ...], signals: Signals) -> Catalogue:
    windows = signals.windows
    bases: list[Candidate] = [
        (Main("matern32"), Detail("matern52")),
        (Main("matern12"),),
        (Main("matern32"),),
        (Main("matern52"),),
        (Main("matern32"), Detail("matern12")),
    ]
    # No linear-time solver takes an RBF kernel at every lengthscale, or the neural-network kernel at all.
    measurements = windows.count * windows.size
    evenly = windows.lattice is not None and (signals.weights is None or signals.weights.shape[-2] == 1)
    if measurements <= 2500 or (evenly and windows.count <= 1500) or windows.dims > 1:
        bases.append((Main("rbf"),))
    if windows.dims > 1:
        return Catalogue(tuple(bases))
    if signals.sparse:
        bases = [(*base, Unresolved()) for base in bases] if signals.learns_noise else bases
        bases.append((Main("matern32"), Grain()))
    if measurements <= 2500 or (
        measurements <= 50_000 and (sites := windows.sites) and len(sites.points) <= 1500
    ):
        bases += [(Step(),), (Step(), Detail("matern32"))]
    # Counts are far from any stationary fit, so they are not left to be reached from one.
    counts: Candidate = (Main("matern52"), Grain(), Amplitude("height"))
    bases += [counts, (Main("matern32"), Amplitude("height"), ShotNoise())]
    extras: list[Ingredient] = [
        Trend(),
        Rhythm(),
        Amplitude("height"),
        Amplitude("activity"),
        Pace(),
        ShotNoise(),
    ]
    if given:
        period, first = given[0].period or 0.0, given[0].harmonics + 1
        if (last := min(first + 3, _harmonic_count(period, signals))) >= first:
            extras.append(Overtones(period, first, last))
    else:
        extras += [Season(), Overtones()]
        if (hidden := _hidden_period(signals)) is not None:
            extras.append(_season(HiddenSeason, hidden, signals))
            bases.append((*counts, extras[-1]))
    return Catalogue(tuple(base + given for base in bases), tuple(extras))


def extends(candidate: Candidate, extra: Ingredient) -> bool:
    """Whether `extra` can be added to `candidate`."""
    filled = frozenset().union(*(part.roles for part in candidate))
    return extra.needs <= filled and not extra.roles & filled


def _season(kind: type[Season], period: float, signals: Signals) -> Season:
    if signals.windows.dims > 1:
        raise InputError("period= is for one dimension. For a periodic field, pass a GPyTorch kernel.")
    return kind(period, max(1, min(4, _harmonic_count(period, signals))))


def _harmonic_count(period: float, signals: Signals) -> int:
    """How many harmonics the measurements are close enough together to carry."""
    return math.floor(period / float(signals.features["gap"][0]) / 2 + 1e-3)


def _hidden_period(signals: Signals) -> float | None:
    """The length of a flat window that slides a measurement at a time."""
    windows = signals.windows
    if windows.dims > 1 or windows.offsets is None or not 3 <= windows.size <= 31:
        return None
    weights, gaps = signals.weights, windows.offsets[:, 0].sort().values.diff()
    flat = weights is None or bool((weights - weights.mean()).abs().max() < 1e-9)
    even = bool((gaps - gaps.mean()).abs().max() < 1e-4)
    return float(gaps.mean()) * windows.size if flat and even and 0.5 < gaps.mean() < 1.5 else None
