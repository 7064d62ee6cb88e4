"""The figure of a result, from plain values: for one signal, for several, and for the command line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files import PathLike
from .figures import check_figure_path, new_figure, save_figure, set_labels
from .plots import draw_recovery, draw_sensors, draw_spectra, draw_weights
from .spectra import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class WeightsPanel:
    weights: Any
    offsets: Any
    label: str  # "learnt" or "given", after the name of one of several sensors
    xlabel: str = "offset"
    band: tuple[Any, Any] | None = None


@dataclass(frozen=True)
class Panel:
    """One signal. `x` holds numbers or times, and `observed` is (x, y) on the scale of the signal.

    For several sensors, `observed` has each one's by its name, and `weights` each one's in the same order.
    """

    x: Any
    mean: Any
    band: tuple[Any, Any]
    observed: tuple[Any, Any] | Mapping[str, tuple[Any, Any]]
    level: float = 0.95
    totals: bool = False  # whether the observations were divided by the sum of their weights
    xlabel: str | None = None
    ylabel: str | None = None
    title: str | None = None
    weights: WeightsPanel | Sequence[WeightsPanel] | None = None
    spectra: Mapping[str, Spectrum] | None = None
    frequency_label: str = "frequency"


def as_means(y: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, bool]:
    """Observations over the sums of their weights, and whether that changes them. Differences are left."""
    totals = not np.allclose(gain, 1, atol=0.01) and bool(np.all(np.abs(gain) > 1e-6))
    return (y / gain if totals else y), totals


def plot_panels(panels: Sequence[Panel], path: PathLike | None, title: str | None = None) -> Figure:
    """A row for each signal, with its weights beside it; or, for one with spectra, both below it."""
    first, beside = panels[0], any(panel.weights is not None for panel in panels)
    if first.spectra is not None:
        figure = _page(10, 6.5, path)
        axes = figure.subplot_mosaic([["signal", "signal"], ["weights", "spectra"]], height_ratios=[3, 2])
        _draw(first, axes["signal"], axes["weights"])
        draw_spectra(axes["spectra"], first.spectra, xlabel=first.frequency_label)
    else:
        figure, widths = _page(12, 1.8 + 2.2 * len(panels), path), (4, 1) if beside else (1,)
        rows = figure.subplots(len(panels), len(widths), width_ratios=widths, squeeze=False)
        for index, (row, panel) in enumerate(zip(rows, panels, strict=True)):
            _draw(panel, row[0], row[-1])
            if index and (legend := row[0].get_legend()) is not None:
                legend.remove()
    if title is not None:
        figure.suptitle(title)
    return _finished(figure, path)


def plot_field(
    axes: Sequence[np.ndarray], maps: Mapping[str, np.ndarray], centres: np.ndarray, path: PathLike | None
) -> Figure:
    """Named maps over a grid, with a dot for each of the (N, 2) observations."""
    figure = _page(10, 4.2, path)
    for panel, (name, values) in zip(figure.subplots(1, len(maps)), maps.items(), strict=True):
        figure.colorbar(panel.pcolormesh(*axes, values), ax=panel)
        panel.plot(*centres.T, ".", color="white", markersize=2)
        set_labels(panel, None, None, name)
    return _finished(figure, path)


def _draw(panel: Panel, signal: Axes, sensor: Axes) -> None:
    labels: dict[str, Any] = {"xlabel": panel.xlabel, "ylabel": panel.ylabel, "title": panel.title}
    observed = panel.observed
    if panel.totals and not isinstance(observed, Mapping):
        observed = {"observed, as a mean": observed}
    draw_recovery(signal, panel.x, panel.mean, panel.band, observed=observed, level=panel.level, **labels)
    if isinstance(given := panel.weights, Sequence):
        draw_sensors(sensor, {w.label: (w.offsets, w.weights, w.band) for w in given}, given[0].xlabel)
    elif given is not None:
        draw_weights(
            sensor, given.weights, given.band, offsets=given.offsets, label=given.label, xlabel=given.xlabel
        )


def _page(width: float, height: float, path: PathLike | None) -> Figure:
    if path is not None:
        check_figure_path(path)
    return new_figure(width, height, pyplot=path is None)


def _finished(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        save_figure(figure, path)
    return figure
