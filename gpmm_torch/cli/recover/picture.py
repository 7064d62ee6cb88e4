"""The output table as a result's figure, over the observations, in the file's own names and dates."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpmm_torch.analysis.overview import Panel, WeightsPanel, as_means, plot_panels
from gpmm_torch.cli.recover.sensor import Sensor
from gpmm_torch.cli.recover.sliding import SlidingSensor
from gpmm_torch.io.tables.writing import Curve

_MOST_PANELS = 6


def draw(sensors: list[Sensor], result: Any, curves: list[Curve], level: float, path: Path) -> None:
    """A row for each of the first few series: the signal, and beside it the weights of a lone window."""
    shown = [(i, curve) for i, curve in enumerate(curves) if not np.isnan(curve.values).all()][:_MOST_PANELS]
    panels, first = [], sensors[0]
    for index, curve in shown:
        weights = np.asarray((result[index] if hasattr(result, "names") else result).weights)
        panel = _signal(sensors, curve, weights.sum(-1), level)
        if len(sensors) == 1 and isinstance(first, SlidingSensor):
            panel = replace(panel, weights=_weights(first, weights))
        panels.append(panel)
    plot_panels(panels, path, f"{len(shown)} of {len(curves):,} series" if len(shown) < len(curves) else None)


def _signal(sensors: list[Sensor], curve: Curve, gain: np.ndarray, level: float) -> Panel:
    """Totals are divided by `gain`, the sum of their weights, to put them on the scale of the output."""
    first, long = sensors[0], sensors[0].table.series is not None
    parts = [sensor.parts[str(curve.series)] if long else sensor.table for sensor in sensors]
    query, at = first.queries[str(curve.series)] if long else next(iter(first.queries.values())), curve.at
    names = [part.values.columns[0] if long or curve.series is None else curve.series for part in parts]
    if query.over is not None:
        at = query.over.start + (query.over.end - query.over.start) / 2
        if query.weights == "sum":
            gain = gain / np.mean(query.over.steps(query.step or first.unit))
    centres = [sensor.centres(part) for sensor, part in zip(sensors, parts, strict=True)]
    y = np.concatenate([part.values[name] for part, name in zip(parts, names, strict=True)])
    y, totals = as_means(y, gain)
    levels = np.split(y, np.cumsum([len(each) for each in centres])[:-1])
    note = ", as a mean" * totals
    files = [f"{i}: {_short(Path(s.table.source.name).name)}{note}" for i, s in enumerate(sensors)]
    pairs = list(zip(centres, levels, strict=True))
    observed: Any = dict(zip(files, pairs, strict=True)) if len(sensors) > 1 else pairs[0]
    mean, _, lower, upper = curve.values
    labels = _short(curve.at.name), _short(names[0]), _short(curve.series) if long else None
    return Panel(at, mean, (lower, upper), observed, level, totals, *labels)


def _weights(sensor: SlidingSensor, weights: np.ndarray) -> WeightsPanel:
    count, _, unit = str(sensor.spacing).partition(" ")
    offsets = (np.arange(sensor.size) - sensor.lead) * float(count)
    xlabel = f"offset ({unit.removesuffix('s')}s)" if unit else "offset"
    return WeightsPanel(weights, offsets, "learnt" if sensor.learns else "given", xlabel)


def _short(name: object) -> str:
    text = "".join(letter for letter in str(name) if letter.isprintable())
    return text if len(text) <= 40 else text[:39] + "…"
