"""Which priors `recover` weighs against each other."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from gpytorch.kernels import Kernel

from ..errors import InputError
from .custom import Custom
from .ingredients import Amplitude, Component, HiddenSeason, Ingredient, Pace, Rhythm, Season, Step, Trend
from .signals import Scaling, Signals

Candidate = tuple[Ingredient, ...]

#: Beyond this many observations, only kernels that the linear-time solver takes at any lengthscale.
_DENSE_LIMIT = 1500
_NAMED: dict[str, Ingredient] = {
    "rbf": Component("rbf"),
    "matern12": Component("matern12"),
    "matern32": Component("matern32"),
    "matern52": Component("matern52"),
    "nn": Step(),
}


@dataclass(frozen=True)
class Catalogue:
    """Every base is fitted, and the first scouts for the weights. Extras are added while they earn it."""

    bases: tuple[Candidate, ...]
    extras: tuple[Ingredient, ...] = ()


def label(candidate: Candidate) -> str:
    return " + ".join(ingredient.label for ingredient in candidate)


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
    bases: list[Candidate] = [
        (Component("matern32"), Component("matern52", "detail")),
        (Component("matern12"),),
        (Component("matern32"),),
        (Component("matern52"),),
        (Component("matern32"), Component("matern12", "detail")),
    ]
    if signals.windows.count <= _DENSE_LIMIT:
        bases += [(Component("rbf"),), (Step(),)]
    if signals.features["gap"][0] < 0.6:  # between sparse observations, what looks like noise may be signal
        bases.append((Component("matern32"), Component("matern12", "grain")))
    # Counts are far from any stationary fit, so they are not left to be reached from one.
    counts: Candidate = (Component("matern52"), Component("matern12", "grain"), Amplitude("height"))
    extras: list[Ingredient] = [
        Trend(),
        Rhythm(),
        Season(),
        Amplitude("height"),
        Amplitude("activity"),
        Pace(),
    ]
    if not given and (hidden := _hidden_period(signals)) is not None:
        extras.append(_season(HiddenSeason, hidden, signals))
        bases.append((*counts, extras[-1]))
    bases.append(counts)
    return Catalogue(
        tuple(base + given for base in bases), tuple(extras) if signals.windows.dims == 1 else ()
    )


def extends(candidate: Candidate, extra: Ingredient) -> bool:
    """Whether `extra` can be added to `candidate`."""
    filled = frozenset().union(*(part.roles for part in candidate))
    return extra.needs <= filled and not extra.roles & filled


def _season(kind: type[Season], period: float, signals: Signals) -> Season:
    """With the harmonics, up to four, that the measurements are close enough together to carry."""
    windows = signals.windows
    if windows.dims > 1:
        raise InputError("period= is for one dimension. For a periodic field, pass a GPyTorch kernel.")
    gap = float(signals.features["gap"][0])
    return kind(period, max(1, min(4, math.floor(period / gap / 2 + 1e-3))))


def _hidden_period(signals: Signals) -> float | None:
    """The length of a flat window that slides a measurement at a time."""
    windows = signals.windows
    if windows.dims > 1 or windows.offsets is None or not 3 <= windows.size <= 31:
        return None
    weights, gaps = signals.weights, windows.offsets[:, 0].sort().values.diff()
    flat = weights is None or bool((weights - weights.mean()).abs().max() < 1e-9)
    even = bool((gaps - gaps.mean()).abs().max() < 1e-4)
    return float(gaps.mean()) * windows.size if flat and even and 0.5 < gaps.mean() < 1.5 else None
