"""Handing a table to `recover`."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpmm_torch.cli.recover.sensor import IntervalSensor, Sensor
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
    from gpmm_torch.call import recover

    table = sensor.table
    if assumes_exact(sensor, options):
        options = replace(options, noise_stddev=0.0)
    windows: Any = {name: sensor.windows(part) for name, part in sensor.parts.items()}
    weights: Any = {name: sensor.weights(windows[name]) for name in windows}
    noise: Any = {name: _noise(part, options, several) for name, part in sensor.parts.items()}
    if table.series is not None:
        y: Any = {name: part.values.to_numpy()[:, 0] for name, part in sensor.parts.items()}
    else:
        windows, weights, noise = (next(iter(each.values())) for each in (windows, weights, noise))
        y = table.values if several else table.values.to_numpy()[:, 0]
    with _client(options) as client:
        return recover(
            windows,
            y,
            weights,
            options.kernel,
            options.uncertainty,
            options.device,
            options.seed,
            noise=noise,
            period=sensor.season and sensor.season.length(),
            share=options.share,
            progress=not options.quiet,
            checkpoint=options.checkpoint,
            client=client,
        )


def assumes_exact(sensor: Sensor, options: FitOptions) -> bool:
    """The rule of `noise="auto"`, decided here so that it is reported and covers rescaled weights too."""
    unsaid = options.noise_stddev is None and not options.counts and sensor.table.errors is None
    return unsaid and isinstance(sensor, IntervalSensor) and sensor.are_separate_totals()


def _noise(part: Table, options: FitOptions, several: bool) -> Any:
    """The variance of each observation. A count of zero is no proof of a rate of zero, so it gets 1."""
    if options.counts:
        variances = part.values.clip(lower=1)
        return variances if several and part.series is None else variances.to_numpy()[:, 0]
    stddev = options.noise_stddev if part.errors is None else part.errors
    return "learn" if stddev is None or isinstance(stddev, str) else stddev**2


def _client(options: FitOptions) -> AbstractContextManager[Any]:
    if not (options.scheduler or options.workers):
        return nullcontext()
    from gpmm_torch import cluster

    return (
        cluster.connect(options.scheduler)
        if options.scheduler
        else cluster.local_cluster(workers=options.workers)
    )
