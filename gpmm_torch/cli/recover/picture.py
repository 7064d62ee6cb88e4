"""The output table as a result's figure, over the observations, in the file's own names and dates."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpmm_torch.analysis.overview import Panel, WeightsPanel, plot_panels
from gpmm_torch.cli.recover.sensor import Sensor
from gpmm_torch.cli.recover.sliding import SlidingSensor
from gpmm_torch.io.tables.writing import Curve

_MOST_PANELS = 6


def draw(sensor: Sensor, result: Any, curves: list[Curve], level: float, path: Path) -> None:
    """A row for each of the first few series: the signal, and beside it the weights of a sliding window."""
    shown = [(i, curve) for i, curve in enumerate(curves) if not np.isnan(curve.values).all()][:_MOST_PANELS]
    panels = []
    for index, curve in shown:
        weights = np.asarray((result[index] if hasattr(result, "names") else result).weights)
        panel = _signal(sensor, curve, weights.sum(-1), level)
        panels.append(
            replace(panel, weights=_weights(sensor, weights)) if isinstance(sensor, SlidingSensor) else panel
        )
    plot_panels(panels, path, f"{len(shown)} of {len(curves):,} series" if len(shown) < len(curves) else None)


def _signal(sensor: Sensor, curve: Curve, gain: np.ndarray, level: float) -> Panel:
    """Totals are divided by `gain`, the sum of their weights, to put them on the scale of the output."""
    long = sensor.table.series is not None
    key = str(curve.series) if long else next(iter(sensor.parts))
    part, query, at = sensor.parts[key], sensor.queries[key], curve.at
    name = part.values.columns[0] if long or curve.series is None else curve.series
    if query.over is not None:
        at = query.over.start + (query.over.end - query.over.start) / 2
        if query.weights == "sum":
            gain = gain / np.mean(query.over.steps(query.step or sensor.unit))
    totals = not np.allclose(gain, 1, atol=0.01) and bool(np.all(np.abs(gain) > 1e-6))
    observed = sensor.centres(part), part.values[name].to_numpy() / (gain if totals else 1)
    mean, _, lower, upper = curve.values
    title = _short(curve.series) if long else None
    return Panel(
        at, mean, (lower, upper), observed, level, totals, _short(curve.at.name), _short(name), title
    )


def _weights(sensor: SlidingSensor, weights: np.ndarray) -> WeightsPanel:
    count, _, unit = str(sensor.spacing).partition(" ")
    offsets = (np.arange(sensor.size) - sensor.lead) * float(count)
    xlabel = f"offset ({unit.removesuffix('s')}s)" if unit else "offset"
    return WeightsPanel(weights, offsets, "learnt" if sensor.learns else "given", xlabel)


def _short(name: object) -> str:
    text = "".join(letter for letter in str(name) if letter.isprintable())
    return text if len(text) <= 40 else text[:39] + "…"
