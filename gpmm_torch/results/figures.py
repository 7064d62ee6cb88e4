"""The values that a result's figure shows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..analysis.arrays import as_array
from ..analysis.overview import Panel, WeightsPanel, plot_field, plot_panels
from ..analysis.spectra import Spectrum, power_spectrum
from ..containers import caller_locations
from ..errors import InputError
from ..files import PathLike
from ..prediction import Prediction
from ..recovery.parts import Part
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Predict = Callable[[Any], Prediction]

_FIELD_SIDE = 60


def plot_recovery(
    fit: Part,
    predict: Predict,
    summary: Callable[[], Summary],
    path: PathLike | None,
    at: Any,
    labels: dict[str, Any],
) -> Figure:
    if (dims := fit.windows.dims) > 2:
        raise InputError(
            f"A field in {dims} dimensions has no one picture. Predict on a slice, and plot that."
        )
    if dims == 2:
        return _field(fit, predict, path, labels["title"])
    whole = signal_panel(fit, predict)
    panel = replace(
        whole if at is None else signal_panel(fit, predict, at),
        weights=_weights(fit, summary()),
        spectra=_spectra(fit, whole),
        frequency_label="frequency" if fit.windows.clock.origin is None else "cycles a day",
        **labels,
    )
    return plot_panels([panel], path)


def signal_panel(fit: Part, predict: Predict, at: Any = None) -> Panel:
    windows, ensemble = fit.windows, fit.ensemble
    x = caller_locations(windows, torch.from_numpy(_even_grid(fit))[:, None]) if at is None else at
    gain = as_array(ensemble.mean_weights()[0].sum(-1), "weights")
    y = as_array(ensemble.scaling.observations(ensemble.signals, windows.count), "y")
    observed = caller_locations(windows, windows.middles), y / np.where(np.abs(gain) > 1e-9, gain, np.nan)
    prediction = predict(x)
    return Panel(
        x, prediction.mean, prediction.interval(), observed, totals=not np.allclose(gain, 1, atol=0.01)
    )


def _even_grid(fit: Part) -> np.ndarray:
    """Points across all the windows: four to an observation where there is room to show them."""
    windows = fit.windows
    low, high = float(windows.points.min()), float(windows.points.max())
    gap = fit.ensemble.scaling.unit / (4 if windows.count <= 1000 else 1)
    count = int(np.clip((high - low) / gap + 1.5, 50, max(4000, windows.count)))
    return np.linspace(low, high if high > low else low + 1, count)


def _spectra(fit: Part, panel: Panel) -> dict[str, Spectrum]:
    grid, centres, y = _even_grid(fit), as_array(fit.windows.middles[:, 0], "centres"), panel.observed[1]
    order = np.argsort(centres[seen := ~np.isnan(y)])
    lines = np.interp(grid, centres[seen][order], y[seen][order]) if seen.any() else 0 * grid
    curves = {}
    for name, values in (("recovered", panel.mean), ("observed", lines)):
        frequency, power = power_spectrum(values, grid[1] - grid[0])
        visible = frequency <= max(0.6 / fit.ensemble.scaling.unit, frequency[1])
        curves[name] = Spectrum(frequency[visible], power[visible])
    return curves


def _weights(fit: Part, summary: Summary) -> WeightsPanel:
    windows, learnt = fit.windows, summary.weights
    row = windows.count // 2  # of windows that differ, a typical one
    weights = np.atleast_2d(as_array(fit.ensemble.mean_weights()[0], "weights"))
    offsets = as_array((windows[row : row + 1].points[0] - windows.positions[row])[:, 0], "offsets")
    used = slice(None) if windows.measure is None else as_array(windows.measure[row], "measure") != 0
    return WeightsPanel(
        weights[row % len(weights)][used],
        offsets[used],
        "learnt" if learnt else "given",
        "offset" if windows.clock.origin is None else "offset (days)",
        ([weight.lower for weight in learnt], [weight.upper for weight in learnt]) if learnt else None,
    )


def _field(fit: Part, predict: Predict, path: PathLike | None, title: str | None) -> Figure:
    points = as_array(fit.windows.points.flatten(0, 1), "locations")
    axes = [np.linspace(*ends, _FIELD_SIDE) for ends in zip(points.min(0), points.max(0), strict=True)]
    prediction = predict(np.stack(np.meshgrid(*axes), -1).reshape(-1, 2))
    maps = {
        name if title is None else f"{title}: {name}": as_array(values, name).reshape(_FIELD_SIDE, -1)
        for name, values in (("recovered", prediction.mean), ("standard deviation", prediction.stddev))
    }
    return plot_field(axes, maps, as_array(fit.windows.middles, "centres"), path)
