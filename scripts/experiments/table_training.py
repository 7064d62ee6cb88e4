"""From a table and its config to a trained `GPMM`. The table means what it does to `gpmm recover`."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import torch
from gpytorch import kernels, means

import gpmm_torch as gt
from gpmm_torch.cli.recover.plan import Input, plan_for
from gpmm_torch.cli.recover.sensor import Sensor, SensorOptions
from gpmm_torch.demo.likeliest import KERNELS
from gpmm_torch.errors import ConfigError

from .table_config import TableConfig


class Trained(NamedTuple):
    model: gt.GPMM
    report: gt.FitReport


def read_sensor(config: TableConfig, table: Path, weights_file: Path | None) -> Sensor:
    """The table, with what its rows observe and the times to write."""
    given: dict[str, Any] = dataclasses.asdict(config.windows) | {"weights_file": weights_file}
    given |= {key: str(given[key]) for key in ("interval", "spacing", "step") if given[key] is not None}
    reading = dataclasses.replace(config.table, frequency=config.table.frequency or given["interval"])
    (sensor,) = plan_for([Input(str(table), reading, SensorOptions(**given))], ()).sensors
    if sensor.table.series is not None:
        raise ConfigError(f"{table} is a long table. Give each series a column, or use gpmm recover.")
    if any(query.over is not None for query in sensor.queries.values()):
        raise ConfigError(
            f"windows.step = {config.windows.step!r} asks for totals over other periods. Give a step that "
            "divides the windows, or use gpmm recover."
        )
    return sensor


def train(config: TableConfig, sensor: Sensor, device: torch.device) -> Trained:
    """The best of the fits from each starting lengthscale. Several columns are one batch."""
    training, fits = config.training, []
    starts: list[float | None] = [*training.lengthscales] or [None]
    for lengthscale in starts:
        model = _model(config, sensor, lengthscale).to(device)
        report = gt.fit(model, training.steps, training.optimizer, learning_rate=training.learning_rate)
        fits.append(Trained(model, report))
    return min(fits, key=lambda each: float(each.report.loss.nan_to_num(torch.inf).sum()))


def _model(config: TableConfig, sensor: Sensor, lengthscale: float | None) -> gt.GPMM:
    windows, y = sensor.windows(sensor.table), torch.tensor(sensor.table.values.to_numpy().T).squeeze(0)
    batch = y.shape[:-1]
    base = KERNELS[config.model.kernel](batch_shape=batch)
    if lengthscale is not None:
        base.lengthscale = lengthscale
    return gt.GPMM(
        windows,
        y,
        kernels.ScaleKernel(base, batch_shape=batch),
        sensor.weights(windows),
        _noise(sensor),
        mean=means.ConstantMean(batch_shape=batch),
        link=config.model.link,
    )


def _noise(sensor: Sensor) -> Any:
    """As `GPMM` takes it: a variance, or "learn"."""
    stddev = sensor.options.noise_stddev
    if sensor.table.errors is not None:
        return sensor.table.errors**2
    if stddev is None:
        return 0.0 if sensor.is_exact() else "learn"
    return stddev if isinstance(stddev, str) else stddev**2
