"""From the config of a table to files: the trained model, the recovered signal, and a figure."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from gpmm_torch import GPMM
from gpmm_torch.analysis.overview import Panel, as_means, plot_panels
from gpmm_torch.cli.recover.sensor import Sensor
from gpmm_torch.devices import resolve_device
from gpmm_torch.errors import ConfigError, GPMMWarning
from gpmm_torch.files import atomic_write, check_writable
from gpmm_torch.io.tables.writing import Curve, write_csv
from gpmm_torch.weights import mixing_weights

from .table_config import read_table_config
from .table_training import read_sensor, train

_MOST_PANELS = 6


def run_table(path: Path, out: Path, device: str = "auto", data: Path | None = None) -> Iterator[str]:
    """Train as NAME.toml says, write NAME.pt, NAME.csv and NAME.png to `out`, and tell of each step."""
    config, target = read_table_config(path), resolve_device(device)
    table = _find(config.table.path, path.parent, data)
    weights = None if config.windows.weights_file is None else _find(config.windows.weights_file, path.parent)
    sensor = read_sensor(config, table, weights)
    out.mkdir(parents=True, exist_ok=True)
    saved, signal, picture = outputs = [out / f"{path.stem}.{ending}" for ending in ("pt", "csv", "png")]
    for output in outputs:
        check_writable(output, inputs=[each for each in (path, table, weights) if each])
    for message in sensor.table.source.warnings:
        warnings.warn(message, GPMMWarning, stacklevel=2)
    yield f"{sensor.table}\n  window  {sensor}\nTraining on {target} ..."

    model, report = train(config, sensor, target)
    try:
        curves = _curves(model, sensor)
    finally:  # a prediction that fails must not cost the training
        with atomic_write(saved) as temporary:
            torch.save(model.to("cpu"), temporary)
    with atomic_write(signal) as temporary, temporary.open("wb") as file:
        write_csv(curves, sensor.table.label, file)
    plot_panels(_panels(model, sensor, curves[:_MOST_PANELS]), picture, config.title)
    yield f"{report}\nThe model is in {saved}, the signal in {signal}, and the figure in {picture}"


def _find(name: str, beside: Path, data: Path | None = None) -> Path:
    named = Path(name).expanduser()
    places = [beside / named, named] if data is None else [data / named.name if data.is_dir() else data]
    for place in places:
        if place.is_file():
            return place
    raise ConfigError(
        f"{places[-1]} was not found. A config's files are looked for beside it, and in the working folder. "
        "--data names another table."
    )


@torch.no_grad()
def _curves(model: GPMM, sensor: Sensor) -> list[Curve]:
    (query,), names = sensor.queries.values(), sensor.table.values.columns
    prediction = query.ask(model)
    columns = torch.stack([prediction.mean, prediction.stddev, *prediction.interval()], -2).cpu().numpy()
    if len(names) == 1:
        return [Curve(query.at, columns)]
    return [Curve(query.at, values, str(name)) for name, values in zip(names, columns, strict=True)]


@torch.no_grad()
def _panels(model: GPMM, sensor: Sensor, curves: list[Curve]) -> list[Panel]:
    table, gain = sensor.table, mixing_weights(model.weights).sum(-1).numpy()
    (levels, totals), panels = as_means(table.values.to_numpy().T, gain), []
    for curve, y, name in zip(curves, levels, table.values.columns, strict=False):
        mean, _, lower, upper = curve.values
        observed = sensor.centres(table), y
        panels.append(Panel(curve.at, mean, (lower, upper), observed, totals=totals, ylabel=str(name)))
    return panels
