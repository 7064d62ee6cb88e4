"""`recover` itself, which hands one signal or many to the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from .batch.flow import Execution, recover_batch
from .batch.inputs import is_batch, read_batch
from .containers import Kind, aligned, as_pandas
from .devices import ignoring_default_device, moved, resolve_device
from .errors import InputError, ShapeError
from .files import PathLike
from .model import warn_of_coarse_quadrature
from .noise import variance_of
from .observations import Observations, checked_observations
from .recovery.arguments import Block, Settings, checked_noise, checked_settings
from .recovery.blocks import combined
from .recovery.fit import fit_ensemble
from .results import BatchRecovery, Recovery
from .windows import Windows, as_windows


@ignoring_default_device()
def recover(
    windows: Any,
    y: Any = None,
    weights: Any = None,
    kernel: Any = "auto",
    uncertainty: str = "full",
    device: str | torch.device = "auto",
    seed: int = 0,
    *,
    noise_stddev: Any = None,
    season: Any = None,
    positive: bool | str = "auto",
    counts: bool | str = "auto",
    indicators: Any = None,
    solver: str = "auto",
    share: str | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    noise: Any = "auto",
    period: Any = None,
) -> Recovery | BatchRecovery:
    """Recover the signal behind the observations `y`, with error bars and without tuning.

    One signal gives a `Recovery`. Several give a `BatchRecovery`; see docs/many-signals.md.

    Args:
        windows: `Windows`, or the (N, M) locations. For signals that differ in them, a list or dict.
            For several sensors on the same signal, a list of `Observations`, and then no `y`.
        y: The observations, as numpy, torch, pandas, xarray or polars. NaN marks a missing one. An
            index of times pairs them with the windows. Several signals are the rows of a (B, N) array,
            the columns of a DataFrame, or the entries of a list or dict.
        weights: "symmetric" or "free" to learn them; "mean", "sum" or an array if they are known.
            "exponential" or "gaussian" learns the width of that form, and ("exponential", width) states it.
        kernel: "auto" weighs many priors. Or "rbf", "matern12", "matern32", "matern52", "nn", or a
            GPyTorch kernel.
        uncertainty: "full" counts the uncertainty of the weights, parameters and kernel. "fixed"
            gives the paper's error bars, which take the best of them as known.
        device: Where to compute. "auto" is CUDA where there is one.
        seed: Fixes the parameter draws.
        noise_stddev: "learn", or the known standard deviation of the observations: one number, or one
            for each. 0 means exact but for rounding, which is the default for totals over separate periods.
        season: The length of a cycle that the signal is known to have, such as 12, "7d" or "year", or a
            list of them. False says that it has none.
        positive: Whether the signal is never below zero. "auto" weighs that where y allows.
        counts: Whether it counts events, and so is positive and has Poisson scatter. "auto" weighs that too.
        indicators: Related series at the fine resolution: a Series or DataFrame by time or position, or
            (x, values). For several signals, also a dict with those of each.
        solver: "auto" takes the fastest exact solver; a name forces one.
        share: "weights" learns one sensor from all the signals. "all" learns one kernel too.
        progress: Whether a batch shows a progress bar. By default it does on a terminal.
        chunk_size: The most signals to fit at once. By default it suits the device's free memory.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.
        client: A Dask client, whose workers then fit the chunks.
        noise, period: Older names: `noise_stddev` as a variance, and `season`.

    Example:
        >>> sales = pd.Series([310, 290, 372, 420, 465, 390], pd.period_range("2024-01", periods=6, freq="M"))
        >>> result = gt.recover(gt.Windows.periods(sales.index, "1d"), sales, "sum")
        >>> daily = result.to_frame()
        >>> len(daily), round(daily["mean"]["2024-02"].sum())
        (182, 290)
    """
    noise, period = _under_one_name(noise, noise_stddev, period, season)
    given, blocks = y, tuple[Block, ...]()
    if sensors := _as_sensors(windows, y, weights, noise, share):
        given, (first, *others) = sensors[0].y, sensors
        if others or (first.gain, first.offset) != (1, 0):
            windows, y, weights, noise, blocks = combined(sensors)
        else:
            windows, y, weights, noise = first.windows, first.y, first.weights, as_pandas(first.variance)
    y, noise = aligned(as_pandas(y), windows), aligned(noise, windows)
    known = {"positive": positive, "counts": counts, "indicators": indicators, "blocks": blocks}
    settings = Settings(weights, kernel, uncertainty, noise, period, solver, seed, **known)
    execution = Execution(device, progress, chunk_size, checkpoint, client)
    if share not in (None, "weights", "all"):
        raise InputError(f"share={share!r} is unknown. Use None, 'weights' or 'all'.")
    if is_batch(y):
        return recover_batch(read_batch(windows, y, settings, given), share, execution)
    if checkpoint is not None or client is not None:
        raise InputError("checkpoint= and client= are for several signals. Give y as (B, N), even if B is 1.")
    return _recover_one(
        windows,
        y,
        settings,
        resolve_device(device, (len(y) if hasattr(y, "__len__") else 1,)),
        Kind.of(given),
    )


def _as_sensors(windows: Any, y: Any, weights: Any, noise: Any, share: str | None) -> list[Observations]:
    """The `Observations` that stand in place of the windows, or none."""
    sensors = list(windows) if isinstance(windows, list | tuple) else [windows]
    if not any(isinstance(each, Observations) for each in sensors):
        if y is None:
            raise InputError(
                "There is no y. Give the observations, or a list of Observations as the first argument."
            )
        return []
    if not all(isinstance(each, Observations) for each in sensors):
        raise InputError("Some of the sensors are not Observations. Give each as Observations(windows, y).")
    if y is not None or weights is not None or not (isinstance(noise, str) and noise == "auto"):
        raise InputError("With Observations, each has its own y, weights and noise. Give them there.")
    if share is not None and len(sensors) > 1:
        raise InputError("share= is for signals with one sensor. Leave it out.")
    return sensors


def _under_one_name(noise: Any, noise_stddev: Any, period: Any, season: Any) -> tuple[Any, Any]:
    """The variance of the noise, and the season."""
    if noise_stddev is not None and not (isinstance(noise, str) and noise == "auto"):
        raise InputError("noise_stddev= and noise= say the same thing. Give only noise_stddev=.")
    if season is not None and period is not None:
        raise InputError("season= and period= say the same thing. Give only season=.")
    variance = as_pandas(noise) if noise_stddev is None else variance_of(as_pandas(noise_stddev))
    return variance, period if season is None else season


def _recover_one(windows: Any, y: Any, settings: Settings, device: torch.device, kind: Kind) -> Recovery:
    if isinstance(windows, list | tuple) and any(isinstance(each, Windows) for each in windows):
        raise ShapeError("There is a list of windows, but y is one signal. Give a list of signals too.")
    windows = as_windows(windows).detach().to(device)
    if windows.batch_shape:
        raise ShapeError(
            f"The windows have batch shape {tuple(windows.batch_shape)}, but y is one signal. Give one "
            "set of N windows, or a row of y for each set."
        )
    values = moved(checked_observations(y, windows).detach().double(), device).view(1, -1)
    settings = checked_settings(windows, settings)
    settings = replace(settings, noise=checked_noise(settings.noise, values))
    ensemble = fit_ensemble(windows, values.unsqueeze(0), settings)
    if windows.continuous:
        latent = ensemble.likeliest().process.latent
        smooth = replace(
            latent, terms=tuple(term for term in latent.terms if term.name in ("main", "season"))
        )
        warn_of_coarse_quadrature(windows.rescaled(0.0, ensemble.scaling.unit), smooth, ensemble.scaling.unit)
    return Recovery(windows, ensemble, kind)
