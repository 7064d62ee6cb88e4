"""From the many ways to pass several signals, to jobs of signals that can be fitted together."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..containers import Kind, aligned
from ..errors import InputError, ShapeError
from ..inputs import as_tensor
from ..observations import checked_observations
from ..recovery.arguments import Settings, checked_noise, checked_settings, known_weights
from ..recovery.parts import Verdict
from ..storage.records import digest
from ..weights import default_weights, fixed_weights
from ..windows import Windows, as_windows
from .jobs import Job, without

_NEVER = 99  # axes: only a mapping gives each signal its own
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Batch:
    names: tuple[Any, ...]
    kind: Kind
    windows: Windows | None  # where all the signals have the same
    jobs: tuple[Job, ...]  # of every signal that has something to fit, on the CPU
    verdicts: dict[int, Verdict]  # what the observations alone show to be wrong


def is_batch(y: Any) -> bool:
    """Whether `y` holds several signals, or one in a form that could hold several."""
    if _is_list(y):
        return len(y) > 0 and _dimensions(next(iter(y))) > 0
    return isinstance(y, Mapping) or _dimensions(y) > 1


def read_batch(windows: Any, y: Any, settings: Settings, given: Any) -> Batch:
    """Check every argument, and gather the signals that are alike. `given` is y as the caller had it."""
    is_table, listed = hasattr(y, "columns"), _is_list(y) or isinstance(y, Mapping)
    names = _names(y)
    if not names:
        raise InputError("There are no signals: y is empty. Give at least one.")
    if listed:
        y = list(y.values() if isinstance(y, Mapping) else y)
    kind = Kind.of(next(iter(given.values() if isinstance(given, Mapping) else given)) if listed else given)
    own_windows = _windows_of_each(windows, names)
    if is_table:
        settings = replace(settings, noise=_by_column(settings.noise, y))
        y = _rows_of(y) if own_windows is None else [column for _, column in y.items()]

    own_weights = _of_each(settings.weights, names, "weights", own_windows is not None, 3)
    if own_windows is None:
        windows = as_windows(windows).detach().to(_CPU)
    differ = any(isinstance(given, Mapping) for given in (settings.noise, settings.indicators))
    if own_windows is None and own_weights is None and not listed and not differ:
        jobs = [_job(windows, torch.arange(len(names)), _checked_rows(y, windows, is_table), settings)]
    else:
        own_noise = _of_each(settings.noise, names, "noise", own_windows is not None, 2)
        owns = zip(
            own_windows or [windows] * len(names),
            own_weights or [settings.weights] * len(names),
            own_noise or [settings.noise] * len(names),
            _of_each(settings.indicators, names, "indicators", False, _NEVER)
            or [settings.indicators] * len(names),
            strict=True,
        )
        jobs = _merged(
            _job_of_one(
                names[i], i, own, y[i], replace(settings, weights=weights, noise=noise, indicators=related)
            )
            for i, (own, weights, noise, related) in enumerate(owns)
        )
    verdicts = {place: verdict for job in jobs for place, verdict in _screened(job)}
    usable = without(jobs, (place for place, verdict in verdicts.items() if not verdict.recovered))
    common = jobs[0].windows if len({digest(job.windows) for job in jobs}) == 1 else None
    return Batch(names, kind.named(None), common, tuple(usable), verdicts)


def _is_list(y: Any) -> bool:
    """An array or Series of objects is how numpy and pandas hold signals of different lengths."""
    return isinstance(y, list | tuple) or (str(getattr(y, "dtype", "")) == "object" and y.ndim == 1)


def _names(y: Any) -> tuple[Any, ...]:
    if hasattr(y, "keys"):  # a dict, a DataFrame, or a Series of signals
        return tuple(y.keys())
    own = [getattr(each, "name", None) for each in y] if _is_list(y) else [None]
    return tuple(own if None not in own and len(set(own)) == len(own) else range(len(y)))


def _dimensions(values: Any) -> int:
    """Like `np.ndim`, but content with ragged lists and with tensors on any device."""
    if isinstance(values, list | tuple):
        return 1 + (_dimensions(values[0]) if values else 0)
    return getattr(values, "ndim", 0)


def _rows_of(table: Any) -> Tensor:
    try:
        return as_tensor(table, "The table").mT
    except InputError:
        for index, name in enumerate(table.columns):
            as_tensor(table.iloc[:, index], f"Column {name!r}, like every signal,")
        raise


def _by_column(noise: Any, table: Any) -> Any:
    """A DataFrame or Series of noise that is labelled by the table's columns, as a row for each signal."""
    is_frame = hasattr(noise, "columns")
    if not is_frame and (not hasattr(noise, "loc") or noise.index.equals(table.index)):
        return noise
    frame = noise if is_frame else noise.to_frame().T
    if frame.columns.is_unique and set(frame.columns) == set(table.columns):
        return _rows_of(frame[table.columns])
    return _rows_of(frame) if is_frame else noise


def _windows_of_each(windows: Any, names: Sequence[Any]) -> list[Any] | None:
    if isinstance(windows, list | tuple) and windows and isinstance(windows[0], Windows):
        return _of_each(windows, names, "windows", True, 1)
    if not isinstance(windows, Windows):
        return _of_each(windows, names, "windows", False, 3)
    if windows.batch_shape not in ((), (len(names),)):
        raise ShapeError(
            f"The windows have batch shape {tuple(windows.batch_shape)}, but there are {len(names)} signals. "
            "Give one set of windows for all, or one for each."
        )
    return [windows.select(torch.tensor(i)) for i in range(len(names))] if windows.batch_shape else None


def _of_each(given: Any, names: Sequence[Any], what: str, listed: bool, dimensions: int) -> list[Any] | None:
    """An argument's value for each signal, or None if it is one for all.

    It has one for each if it is a mapping, has `dimensions` axes, or is a list beside `listed` windows.
    Only weights can be a list of numbers and still be one for all.
    """
    if isinstance(given, Mapping):
        if missing := [name for name in names if name not in given]:
            raise InputError(f"{what} has no entry for the signal {missing[0]!r}. Give one for each.")
        return [given[name] for name in names]
    if listed and isinstance(given, list | tuple):
        if what == "weights" and all(isinstance(value, int | float | np.number) for value in given):
            return None
    elif _dimensions(given) < dimensions:
        return None
    if len(given) not in (1, len(names)):
        raise ShapeError(
            f"{what} has {len(given)} entries, but there are {len(names)} signals. Give one for each."
        )
    return list(given) * (len(names) // len(given))


def _checked_rows(y: Any, windows: Windows, is_table: bool = False) -> Tensor:
    values = as_tensor(y, "y").detach().to(_CPU, torch.float64)
    if values.dim() != 2:
        raise ShapeError(f"y has shape {tuple(values.shape)}. Reshape it to one row for each signal, (B, N).")
    if is_table and values.shape[-1] != windows.count:
        raise ShapeError(
            f"The table has {values.shape[-1]} rows but the windows describe {windows.count} observations. "
            "Give a column for each signal and a row for each observation, with NaN for a missing one."
        )
    checked_observations(torch.zeros(()).expand(values.shape), windows)  # the values are judged by signal
    return values


def _job(windows: Windows, places: Tensor, y: Tensor, given: Settings) -> Job:
    """With the weights as a name or a tensor, so that equal settings compare equal."""
    settings = checked_settings(windows, given)
    weights = default_weights(windows) if settings.weights is None else settings.weights
    if isinstance(weights, str):
        known_weights(weights, windows)  # refuses an unknown name, and weights that cannot be learnt
    else:
        weights = fixed_weights(weights, windows).detach().to(_CPU, torch.float64)
    return Job(windows, places, y, replace(settings, weights=weights, noise=checked_noise(settings.noise, y)))


def _job_of_one(name: Any, place: int, windows: Any, y: Any, settings: Settings) -> Job:
    try:
        y, settings = aligned(y, windows), replace(settings, noise=aligned(settings.noise, windows))
        windows, values = as_windows(windows).detach().to(_CPU), as_tensor(y, "y")
        if windows.batch_shape or values.dim() != 1:
            raise ShapeError("Give one (N,) array of observations and one set of N windows.")
        if len(values) == 0:
            values = torch.full((windows.count,), torch.nan)
        return _job(windows, torch.tensor([place]), _checked_rows(values[None], windows), settings)
    except InputError as error:
        raise type(error)(f"Signal {name!r}: {error}") from None


def _merged(jobs: Iterable[Job]) -> list[Job]:
    groups: dict[str, list[Job]] = {}
    for job in jobs:
        noise, related = job.settings.noise, job.settings.indicators and vars(job.settings.indicators)
        key = digest(
            (job.windows, job.settings.weights, related, noise if isinstance(noise, str) else noise.shape[-1])
        )
        groups.setdefault(key, []).append(job)
    merged = []
    for group in groups.values():
        settings = group[0].settings
        if isinstance(settings.noise, Tensor):
            settings = replace(settings, noise=torch.cat([job.settings.noise for job in group]))
        places, y = torch.cat([job.places for job in group]), torch.cat([job.y for job in group])
        merged.append(Job(group[0].windows, places, y, settings))
    return merged


def _screened(job: Job) -> Iterator[tuple[int, Verdict]]:
    y = job.y
    findings = (
        (job.constant, Verdict("constant", "Its observations are all equal, so they set no error bars.")),
        (y.isnan().all(-1), Verdict("empty", "It has no observations.")),
        (y.isinf().any(-1), Verdict("failed", "It has an infinite value. Mark a missing one with NaN.")),
    )
    for found, verdict in findings:
        yield from ((place, verdict) for place in job.places[found].tolist())
