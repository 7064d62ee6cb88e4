"""Handing a table to `recover`."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpmm_torch.cli.recover.intervals import IntervalSensor
from gpmm_torch.cli.recover.sensor import Sensor
from gpmm_torch.io.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Each is the flag of `gpmm recover` with that name."""

    kernel: str = "auto"
    uncertainty: str = "full"
    device: str = "auto"
    seed: int = 0
    counts: bool = False
    noise_stddev: float | str | None = None
    share: str | None = None
    checkpoint: Path | None = None
    scheduler: str | None = None
    workers: int | None = None
    quiet: bool = False


def fit_table(sensor: Sensor, options: FitOptions, *, several: bool) -> Any:
    """A `Recovery`, or if there are `several` series a `BatchRecovery`."""
    from gpmm_torch import recover

    table = sensor.table
    if assumes_exact(sensor, options):
        options = replace(options, noise_stddev=0.0)
    windows: Any = {name: sensor.windows(part) for name, part in sensor.parts.items()}
    weights: Any = {name: sensor.weights(windows[name]) for name in windows}
    noise: Any = {name: _noise_stddev(part, options, several) for name, part in sensor.parts.items()}
    if table.series is not None:
        y: Any = {name: part.values.to_numpy()[:, 0] for name, part in sensor.parts.items()}
    else:
        windows, weights, noise = (next(iter(each.values())) for each in (windows, weights, noise))
        y = table.values.reset_index(drop=True) if several else table.values.to_numpy()[:, 0]
    with _client(options) as client:
        return recover(
            windows,
            y,
            weights,
            options.kernel,
            options.uncertainty,
            options.device,
            options.seed,
            noise_stddev=noise,
            season=sensor.season,
            share=options.share,
            progress=False if options.quiet else None,
            checkpoint=options.checkpoint,
            client=client,
        )


def assumes_exact(sensor: Sensor, options: FitOptions) -> bool:
    """The library's default, decided here so that it is reported and covers rescaled weights too."""
    unsaid = options.noise_stddev is None and not options.counts and sensor.table.errors is None
    return (
        unsaid
        and isinstance(sensor, IntervalSensor)
        and sensor.options.weights == "sum"
        and sensor.are_separate()
    )


def _noise_stddev(part: Table, options: FitOptions, several: bool) -> Any:
    """A count of zero is no proof of a rate of zero, so its variance is 1."""
    stddev: Any = options.noise_stddev if part.errors is None else part.errors[:, None]
    if options.counts:
        stddev = np.sqrt(part.values.clip(lower=1).to_numpy())
    if stddev is None or isinstance(stddev, str):
        return "learn"
    if part.spreads is not None:
        stddev = np.hypot(stddev, part.spreads)
    return stddev if np.ndim(stddev) == 0 else stddev.T if several and part.series is None else stddev[:, 0]


def _client(options: FitOptions) -> AbstractContextManager[Any]:
    if not (options.scheduler or options.workers):
        return nullcontext()
    from gpmm_torch import cluster

    return (
        cluster.connect(options.scheduler)
        if options.scheduler
        else cluster.local_cluster(workers=options.workers)
    )
