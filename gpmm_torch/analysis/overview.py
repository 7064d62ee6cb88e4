"""The figure of `Recovery.plot`: signal, weights and spectra on one page."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..errors import InputError
from ..files import PathLike
from ..recovery.result import Recovery, caller_locations
from .arrays import as_array
from .figures import check_figure_path, new_figure, save_figure, set_labels
from .plots import draw_recovery, draw_spectra, draw_weights
from .spectra import Spectrum, power_spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIELD_SIDE = 60


def plot_recovery(
    result: Recovery,
    path: PathLike | None,
    at: Any,
    xlabel: str | None,
    ylabel: str | None,
    title: str | None,
) -> Figure:
    dims = result._windows.dims
    if dims > 2:
        raise InputError(
            f"A field in {dims} dimensions has no one picture. Predict on a slice, and plot that."
        )
    if path is not None:
        check_figure_path(path)
    figure = new_figure(10, 6.5 if dims == 1 else 4.2, pyplot=path is None)
    if dims == 1:
        axes = figure.subplot_mosaic([["signal", "signal"], ["weights", "spectra"]], height_ratios=[3, 2])
        _draw_signal(axes["signal"], axes["spectra"], result, at, xlabel=xlabel, ylabel=ylabel, title=title)
        _draw_sensor(axes["weights"], result)
    else:
        _draw_field(figure, result, title)
    if path is not None:
        save_figure(figure, path)
    return figure


def _even_grid(result: Recovery) -> np.ndarray:
    """Points across all the windows: four to an observation where there is room to show them."""
    windows = result._windows
    low, high = float(windows.points.min()), float(windows.points.max())
    gap = result._ensemble.scaling.unit / (4 if windows.count <= 1000 else 1)
    count = int(np.clip((high - low) / gap + 1.5, 50, max(4000, windows.count)))
    return np.linspace(low, high if high > low else low + 1, count)


def _draw_signal(axes: Axes, spectra: Axes, result: Recovery, at: Any, **labels: str | None) -> None:
    windows, y, grid = result._windows, as_array(result._ensemble.observations(), "y"), _even_grid(result)
    x = caller_locations(windows, torch.from_numpy(grid)[:, None])
    on_grid = result.predict(x)
    x, shown = (x, on_grid) if at is None else (at, result.predict(at))
    options: dict[str, Any] = {"observed": (caller_locations(windows, windows.centres), y), **labels}
    draw_recovery(axes, x, shown.mean, shown.interval(), **options)

    centres, seen = as_array(windows.centres[:, 0], "centres"), ~np.isnan(y)
    order = np.argsort(centres[seen])
    lines = np.interp(grid, centres[seen][order], y[seen][order])
    curves = {}
    for name, values in (("recovered", on_grid.mean), ("observed", lines)):
        frequency, power = power_spectrum(values, grid[1] - grid[0])
        visible = frequency <= max(0.6 / result._ensemble.scaling.unit, frequency[1])
        curves[name] = Spectrum(frequency[visible], power[visible])
    draw_spectra(spectra, curves, xlabel="frequency" if windows.clock.origin is None else "cycles a day")


def _draw_sensor(axes: Axes, result: Recovery) -> None:
    windows, learnt = result._windows, result.summary().weights
    weights = np.atleast_2d(as_array(result.weights, "weights"))
    row = windows.count // 2  # of windows that differ, a typical one
    weights, offsets = (
        weights[row % len(weights)],
        (windows[row : row + 1].points[0] - windows.positions[row])[:, 0],
    )
    used = (
        np.ones(len(weights), bool)
        if windows.measure is None
        else as_array(windows.measure[row], "measure") != 0
    )
    band = ([weight.lower for weight in learnt], [weight.upper for weight in learnt]) if learnt else None
    draw_weights(
        axes,
        weights[used],
        band,
        offsets=as_array(offsets, "offsets")[used],
        label="learnt" if learnt else "given",
        xlabel="offset" if windows.clock.origin is None else "offset (days)",
    )


def _draw_field(figure: Figure, result: Recovery, title: str | None) -> None:
    points = as_array(result._windows.points.flatten(0, 1), "locations")
    u, v = (
        np.linspace(low, high, _FIELD_SIDE) for low, high in zip(points.min(0), points.max(0), strict=True)
    )
    prediction = result.predict(np.stack(np.meshgrid(u, v), -1).reshape(-1, 2))
    panels = {"recovered": prediction.mean, "standard deviation": prediction.stddev}
    for axes, (name, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        figure.colorbar(axes.pcolormesh(u, v, as_array(values, name).reshape(_FIELD_SIDE, -1)), ax=axes)
        axes.plot(*as_array(result._windows.centres, "centres").T, ".", color="white", markersize=2)
        set_labels(axes, None, None, name if title is None else f"{title}: {name}")
