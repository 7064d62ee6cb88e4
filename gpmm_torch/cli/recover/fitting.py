"""Handing a table to `recover`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpmm_torch.cli.recover.plan import Plan
from gpmm_torch.cli.recover.sensor import Sensor
from gpmm_torch.io.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Each is the flag of `gpmm recover` with that name."""

    kernel: str = "auto"
    uncertainty: str = "full"
    device: str = "auto"
    seed: int = 0
    positive: bool | str = "auto"
    counts: bool | str = "auto"
    season: Sequence[str] = ()
    indicator: Sequence[str] = ()
    share: str | None = None
    checkpoint: Path | None = None
    scheduler: str | None = None
    workers: int | None = None
    quiet: bool = False


def fit_table(plan: Plan, options: FitOptions) -> Any:
    """A `Recovery`, or if there are several series a `BatchRecovery`."""
    from gpmm_torch import Observations, recover

    observed = [_observed(sensor, plan.several) for sensor in plan.sensors]
    given = observed[0]
    if len(observed) > 1:
        calibrations = ({"gain": each.options.gain, "offset": each.options.offset} for each in plan.sensors)
        given = {"windows": [Observations(**a, **b) for a, b in zip(observed, calibrations, strict=True)]}
    with _client(options) as client:
        return recover(
            **given,
            kernel=options.kernel,
            uncertainty=options.uncertainty,
            device=options.device,
            seed=options.seed,
            season=False if "none" in options.season else plan.sensors[0].seasons or None,
            positive=options.positive,
            counts=options.counts,
            indicators=plan.indicators,
            share=options.share,
            progress=False if options.quiet else None,
            checkpoint=options.checkpoint,
            client=client,
        )


def _observed(sensor: Sensor, several: bool) -> dict[str, Any]:
    """One file's arguments. For a long table, each is a dict with that of every series."""
    table, parts = sensor.table, sensor.parts
    windows = {name: sensor.windows(part) for name, part in parts.items()}
    each: dict[str, dict[str, Any]] = {
        "windows": windows,
        "y": {name: part.values.to_numpy()[:, 0] for name, part in parts.items()},
        "weights": {name: sensor.weights(windows[name]) for name in parts},
        "noise_stddev": {name: _noise_stddev(sensor, part, several) for name, part in parts.items()},
    }
    if table.series is not None:
        return each
    given = {key: next(iter(values.values())) for key, values in each.items()}
    return given | {"y": table.values.reset_index(drop=True)} if several else given


def _noise_stddev(sensor: Sensor, part: Table, several: bool) -> Any:
    stddev: Any = sensor.options.noise_stddev if part.errors is None else part.errors[:, None]
    known = sensor.is_exact() or not (stddev is None or isinstance(stddev, str))
    if known and part.spreads is not None:
        stddev = np.hypot(0.0 if stddev is None else stddev, part.spreads)
    if np.ndim(stddev) == 0:
        return "auto" if stddev is None else stddev
    return stddev.T if several and part.series is None else stddev[:, 0]


def _client(options: FitOptions) -> AbstractContextManager[Any]:
    if not (options.scheduler or options.workers):
        return nullcontext()
    from gpmm_torch import cluster

    return (
        cluster.connect(options.scheduler)
        if options.scheduler
        else cluster.local_cluster(workers=options.workers)
    )
