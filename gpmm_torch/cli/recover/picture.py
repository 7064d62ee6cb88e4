"""The output table as a figure, over the observations, in the file's own names and dates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gpmm_torch.analysis.figures import new_figure
from gpmm_torch.analysis.plots import draw_recovery, draw_weights
from gpmm_torch.cli.recover.sensor import Sensor, SlidingSensor
from gpmm_torch.io.tables.writing import Curve
from gpmm_torch.results import BatchRecovery

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6


def draw(sensor: Sensor, result: Any, curves: list[Curve], level: float) -> Figure:
    """A row for each of the first few series: the signal, and beside it the weights of a sliding window."""
    shown = [(i, curve) for i, curve in enumerate(curves) if not np.isnan(curve.values).all()][:_MOST_PANELS]
    widths = (4, 1) if isinstance(sensor, SlidingSensor) else (1,)
    figure = new_figure(12, 1.8 + 2.2 * len(shown))
    rows = figure.subplots(len(shown), len(widths), width_ratios=widths, squeeze=False)
    for panels, (index, curve) in zip(rows, shown, strict=True):
        weights = np.asarray((result[index] if isinstance(result, BatchRecovery) else result).weights)
        _draw_signal(panels[0], sensor, curve, weights.sum(-1), level)
        if isinstance(sensor, SlidingSensor):
            _draw_sensor(panels[1], sensor, weights)
    if len(shown) < len(curves):
        figure.suptitle(f"{len(shown)} of {len(curves):,} series")
    return figure


def _draw_signal(axes: Axes, sensor: Sensor, curve: Curve, gain: np.ndarray, level: float) -> None:
    """Totals are divided by `gain`, the sum of their weights, to put them on the scale of the signal."""
    long = sensor.table.series is not None
    part = sensor.parts[str(curve.series)] if long else sensor.table
    name = part.values.columns[0] if long or curve.series is None else curve.series
    totals = not np.allclose(gain, 1, atol=0.01) and bool(np.all(np.abs(gain) > 1e-6))
    mean, _, lower, upper = curve.values
    draw_recovery(
        axes,
        curve.at,
        mean,
        (lower, upper),
        observed=(sensor.centres(part), part.values[name].to_numpy() / (gain if totals else 1)),
        level=level,
        xlabel=_short(curve.at.name),
        ylabel=_short(name),
        title=_short(curve.series) if long else None,
    )
    if totals:
        axes.get_legend().get_texts()[-1].set_text("observed, as a mean")  # type: ignore[union-attr]


def _draw_sensor(axes: Axes, sensor: SlidingSensor, weights: np.ndarray) -> None:
    count, _, unit = str(sensor.spacing).partition(" ")
    offsets = (np.arange(sensor.size) - sensor.lead) * float(count)
    xlabel = f"offset ({unit.removesuffix('s')}s)" if unit else "offset"
    draw_weights(axes, weights, offsets=offsets, label="learnt" if sensor.learns else "given", xlabel=xlabel)


def _short(name: object) -> str:
    text = "".join(letter for letter in str(name) if letter.isprintable())
    return text if len(text) <= 40 else text[:39] + "…"
