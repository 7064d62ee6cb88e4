"""`recover` itself: its arguments, checked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..devices import resolve_device
from ..errors import InputError, ShapeError
from ..model import checked_observations
from ..solvers.choose import require_solver_name
from ..weights import LEARNT
from ..windows import Windows, as_windows
from .ensemble import Settings, fit_ensemble
from .kinds import Kind
from .result import Recovery


def recover(
    windows: Any,
    y: Any,
    weights: Any = None,
    kernel: Any = "auto",
    uncertainty: str = "full",
    device: str | torch.device = "auto",
    seed: int = 0,
    *,
    noise: Any = "learn",
    period: Any = None,
    solver: str = "auto",
) -> Recovery:
    """Recover the signal behind the observations `y`, with error bars and without tuning.

    Args:
        windows: `Windows`, or the (N, M) locations.
        y: The observations, as numpy, torch or pandas. NaN marks a missing one.
        weights: "symmetric" or "free" to learn them; "mean", "sum" or an array if they are known.
        kernel: "auto" weighs many priors. Or "rbf", "matern12", "matern32", "matern52", "nn", or a
            GPyTorch kernel.
        uncertainty: "full" counts the uncertainty of the weights, parameters and kernel. "fixed"
            gives the paper's error bars, which take the best of them as known.
        device: Where to compute. "auto" is CUDA where there is one.
        seed: Fixes the parameter draws.
        noise: "learn", or the known variance of the observations: one number, or one for each.
        period: The length of a seasonal pattern that the signal is known to have.
        solver: "auto" takes the fastest exact solver; a name forces one.
    """
    place, kind = resolve_device(device), Kind.of(y)
    windows = as_windows(windows).detach().to(place)
    if windows.batch_shape:
        raise ShapeError(
            f"The windows have batch shape {tuple(windows.batch_shape)}. Give one set of N windows."
        )
    settings = checked_settings(windows, Settings(weights, kernel, uncertainty, noise, period, solver, seed))
    values = checked_observations(y, windows).detach().to(place, torch.float64)
    return Recovery(windows, fit_ensemble(windows, values.view(1, 1, -1), settings), kind)


def checked_settings(windows: Windows, given: Settings) -> Settings:
    """`given` with a weights module read, and the period as a number."""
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
    return replace(given, weights=weights, period=period)
