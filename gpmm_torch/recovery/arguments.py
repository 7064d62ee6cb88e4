"""Checking the arguments that `recover` takes for each signal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError, ShapeError
from ..inputs import as_tensor
from ..noise import checked_variance, variance_module
from ..solvers.choose import require_solver_name
from ..weights import LEARNT, default_weights, fixed_weights, weights_module
from ..windows import Windows
from .forms import FORMS, of_width
from .indicators import read_indicators
from .policy import POLICY, Policy
from .sensors import Sensors


@dataclass(frozen=True)
class Block:
    """One of several sensors: its rows, and what is to be learnt of it."""

    count: int
    gain: float  # the typical sum of its weights
    learns_noise: bool
    learns_gain: bool
    learns_offset: bool
    learns_weights: str | None
    windows: Windows  # as they were given


@dataclass(frozen=True)
class Settings:
    """The arguments of `recover` that shape the fit. `period` is in the units of the windows."""

    weights: Any = None
    kernel: Any = "auto"
    uncertainty: str = "full"
    noise: Any = "auto"
    period: Any = None  # once checked: None, or a tuple of numbers
    solver: str = "auto"
    seed: int = 0
    sensors: Sensors | None = None  # in place of the usual prior over learnt weights
    positive: bool | str = "auto"
    counts: bool | str = "auto"
    calendar: tuple[float, ...] = ()  # the periods that the dates imply
    indicators: Any = None  # once checked: None, or `RelatedSeries`
    blocks: tuple[Block, ...] = ()  # of several sensors
    policy: Policy = POLICY


def checked_settings(windows: Windows, given: Settings) -> Settings:
    """`given` with a weights module read, and the periods as numbers."""
    if given.uncertainty not in ("full", "fixed"):
        raise InputError(f"uncertainty={given.uncertainty!r} is unknown. Use 'full' or 'fixed'.")
    require_solver_name(given.solver)
    positive, counts = (_checked_choice(getattr(given, name), name) for name in ("positive", "counts"))
    if counts is True and positive is False:
        raise InputError("counts=True and positive=False contradict each other: counts are never negative.")
    several = isinstance(given.period, list | tuple) or getattr(given.period, "ndim", 0) > 0
    periods = tuple(given.period) if several else () if given.period is False else (given.period,)
    period = None if given.period is None else tuple(windows.clock.length(each, "period") for each in periods)
    dated = isinstance(windows.clock.origin, np.datetime64)
    calendar = tuple(windows.clock.length(span, "period") for span in ("1d", "1w", "1y") if dated)
    indicators = None if given.indicators is None else read_indicators(given.indicators, windows)
    checked: dict[str, Any] = {"period": period, "positive": positive, "counts": counts, "calendar": calendar}
    return replace(given, weights=checked_weights(given.weights, windows), indicators=indicators, **checked)


def checked_weights(weights: Any, windows: Windows) -> Any:
    """A module as the name of its kind, and a form of known width as its values."""
    if isinstance(weights, tuple) and len(weights) == 2 and isinstance(weights[0], str):
        if weights[0] not in FORMS:
            raise InputError(f"The form {weights[0]!r} is unknown. Use {' or '.join(map(repr, FORMS))}.")
        return of_width(windows, weights[0], windows.clock.length(weights[1], "The sensor's width"))
    if not isinstance(weights, nn.Module):
        return weights
    names = [name for name, kind in LEARNT.items() if type(weights) is kind]
    if not names:
        raise InputError("recover cannot train a module of your own. Pass its values, or use GPMM and fit.")
    if weights.size != windows.size:
        raise ShapeError(f"The module has {weights.size} weights, but the windows have M={windows.size}.")
    return names[0]


def known_weights(weights: Any, windows: Windows) -> Tensor | None:
    """(#N, M) values, or None if they are to be learnt."""
    weights = default_weights(windows) if weights is None else weights
    if isinstance(weights, str) and (weights in LEARNT or weights in FORMS):
        weights_module("free", windows)  # refuses windows whose weights cannot be learnt
        if windows.size > 1 + (weights in ("symmetric", "gaussian")):
            return None
        weights = "mean"
    values = torch.atleast_2d(fixed_weights(weights, windows)).detach().to(windows.device, torch.float64)
    if not values.any():
        raise InputError("The weights are all zero, so the observations say nothing of the signal.")
    if values.dim() > 2:
        raise ShapeError(f"weights has shape {tuple(values.shape)}. Give (M,) or (N, M).")
    return shared_row(values)


def shared_row(weights: Tensor) -> Tensor:
    return weights[:1] if (weights == weights[:1]).all() else weights


def are_flat(weights: Tensor) -> bool:
    """Whether each window weighs alike all the measurements that it uses."""
    peak = weights.abs().amax(-1, keepdim=True)
    return bool(((weights == 0) | (peak - weights < 1e-9 * peak)).all())


def are_separate(windows: Windows) -> bool:
    """Whether no two windows overlap."""
    if windows.dims > 1 or (windows.size == 1 and windows.measure is None):
        return False
    low, high = windows.points[..., 0].aminmax(dim=-1)
    low, order = low.sort()
    return bool((low[1:] > high[order][:-1] + windows.rounding).all())


def totals_are_exact(windows: Windows, weights: Tensor | None, seen: Tensor) -> bool:
    """Sums or means over separate periods. They must add back up, and no overlap tells noise from detail."""
    if weights is None or not are_separate(windows[seen.nonzero()[:, 0]]):
        return False
    shares = weights / weights.sum(-1, keepdim=True)
    return bool(((shares - fixed_weights("mean", windows)).abs() < 1e-12).all())


def _checked_choice(value: Any, name: str) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not (isinstance(value, str) and value == "auto"):
        raise InputError(f"{name}={value!r} is unknown. Use True, False or 'auto'.")
    return value


def checked_noise(noise: Any, y: Tensor) -> str | Tensor:
    """The word "learn", "auto", or (B, #N) variances for the (B, N) observations `y`."""
    signals, count = y.shape
    if isinstance(noise, str):
        if noise != "auto":
            variance_module(noise, "noise", count, y.new_ones(()))  # refuses any other word
        return noise
    values = torch.atleast_2d(as_tensor(noise, "noise")).detach().to(y)
    if values.dim() > 2 or len(values) not in (1, signals):
        raise ShapeError(f"noise has shape {tuple(values.shape)}, but there are {signals} signal(s).")
    if values.shape[-1] in (1, count) and values.isnan().any():
        values = torch.where(values.isnan() & y.isnan(), 0.0, values)
    return checked_variance(values, "noise", count).expand(signals, -1)
