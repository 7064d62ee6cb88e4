"""Checking the arguments that `recover` takes for each signal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, ShapeError
from ..inputs import as_tensor
from ..noise import checked_variance, variance_module
from ..solvers.choose import require_solver_name
from ..weights import LEARNT
from ..windows import Windows
from .sensors import Sensors


@dataclass(frozen=True)
class Settings:
    """The arguments of `recover` that shape the fit. `period` is in the units of the windows."""

    weights: Any = None
    kernel: Any = "auto"
    uncertainty: str = "full"
    noise: Any = "learn"
    period: float | None = None
    solver: str = "auto"
    seed: int = 0
    sensors: Sensors | None = None  # in place of the usual prior over learnt weights


def checked_settings(windows: Windows, given: Settings) -> Settings:
    """`given` with a weights module read, automatic noise settled, and the period as a number."""
    if given.uncertainty not in ("full", "fixed"):
        raise InputError(f"uncertainty={given.uncertainty!r} is unknown. Use 'full' or 'fixed'.")
    require_solver_name(given.solver)
    weights = given.weights
    if isinstance(weights, nn.Module):
        names = [name for name, kind in LEARNT.items() if type(weights) is kind]
        if not names:
            raise InputError(
                "recover cannot train a module of your own. Pass its values, or use GPMM and fit."
            )
        if weights.size != windows.size:
            raise ShapeError(f"The module has {weights.size} weights, but the windows have M={windows.size}.")
        weights = names[0]
    period = None if given.period is None else windows.clock.length(given.period, "period")
    noise = given.noise
    if isinstance(noise, str) and noise == "auto":
        noise = 0.0 if _are_totals(windows, weights) else "learn"
    return replace(given, weights=weights, noise=noise, period=period)


def _are_totals(windows: Windows, weights: Any) -> bool:
    """Sums over separate periods. Their parts must add back up, and no overlap tells noise from detail."""
    if not (isinstance(weights, str) and weights == "sum") or windows.dims > 1 or windows.size == 1:
        return False
    locations = windows.locations
    starts, order = locations.amin(-1).sort()
    return bool((starts[1:] > locations.amax(-1)[order][:-1] + windows.rounding).all())


def checked_noise(noise: Any, y: Tensor) -> str | Tensor:
    """The word "learn", or (B, #N) variances for the (B, N) observations `y`. A missing one needs none."""
    signals, count = y.shape
    if isinstance(noise, str):
        variance_module(noise, "noise", count, y.new_ones(()))  # refuses any other word
        return noise
    values = torch.atleast_2d(as_tensor(noise, "noise")).detach().to(y)
    if values.dim() > 2 or len(values) not in (1, signals):
        raise ShapeError(f"noise has shape {tuple(values.shape)}, but there are {signals} signal(s).")
    if values.shape[-1] in (1, count) and values.isnan().any():
        values = torch.where(values.isnan() & y.isnan(), 0.0, values)
    return checked_variance(values, "noise", count).expand(signals, -1)
