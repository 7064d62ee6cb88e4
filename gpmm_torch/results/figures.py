"""The values that a result's figure shows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import accumulate, count, pairwise, takewhile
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
from .summary import Estimate, Summary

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
        weights=_weights_of_sensors(fit, summary())
        or _weights(fit, fit.windows.count // 2, summary().weights),
        spectra=_spectra(fit, whole),
        frequency_label="frequency" if fit.windows.clock.origin is None else "cycles a day",
        **labels,
    )
    return plot_panels([panel], path)


def signal_panel(fit: Part, predict: Predict, at: Any = None) -> Panel:
    windows, ensemble = fit.windows, fit.ensemble
    x = caller_locations(windows, torch.from_numpy(_even_grid(fit))[:, None]) if at is None else at
    prediction = predict(x)
    if _blocks(fit):
        return Panel(x, prediction.mean, prediction.interval(), dict(_readings(fit)))
    gain = as_array(ensemble.mean_weights()[0].sum(-1), "weights")
    y = as_array(ensemble.scaling.observations(ensemble.signals, windows.count), "y")
    observed = caller_locations(windows, _centres(fit)), y / np.where(np.abs(gain) > 1e-9, gain, np.nan)
    return Panel(
        x, prediction.mean, prediction.interval(), observed, totals=not np.allclose(gain, 1, atol=0.01)
    )


def _centres(fit: Part) -> torch.Tensor:
    """Where each observation's weight lies. At its window's middle, a lagging sensor would seem to lead."""
    windows, weights = fit.windows, fit.ensemble.mean_weights()[0].abs().unsqueeze(-1)
    total = weights.sum(-2)
    return torch.where(total > 0, (weights * windows.points).sum(-2) / total, windows.middles)


def _blocks(fit: Part) -> list[slice]:
    """The rows of each sensor, if the result was given a list of them."""
    notes = fit.ensemble.components[0].notes
    names = takewhile(notes.__contains__, (f"sensor {index}.rows" for index in count()))
    ends = accumulate((int(notes[name].flatten()[0]) for name in names), initial=0)
    return [slice(*bounds) for bounds in pairwise(ends)]


def _readings(fit: Part) -> Iterator[tuple[str, tuple[Any, np.ndarray]]]:
    """Each sensor's observations on the scale of the signal: as means, and without its gain and offset."""
    windows, ensemble, scaling = fit.windows, fit.ensemble, fit.ensemble.scaling
    rows = ensemble.likeliest().rows(ensemble.signals)
    assert rows.weights is not None and scaling.weights is not None
    totals = rows.weights[0, 0].sum(-1)
    shown = (rows.mask[0, 0] > 0) & (totals.abs() > 1e-9)
    means = (scaling.level[0] + scaling.scale[0] * rows.y[0, 0] / totals).masked_fill(~shown, torch.nan)
    y = as_array(scaling.unsorted(means, windows.count), "y")
    gains = as_array(scaling.weights.sum(-1).expand(windows.count), "weights")
    centres = _centres(fit)
    for index, block in enumerate(_blocks(fit)):
        learnt = any(f"sensor {index}.{name}" in ensemble.components[0].notes for name in ("gain", "offset"))
        note = ", calibrated" if learnt else "" if np.allclose(gains[block], 1, atol=0.01) else ", as a mean"
        yield f"sensor {index}{note}", (caller_locations(windows, centres[block]), y[block])


def _even_grid(fit: Part) -> np.ndarray:
    """Points across all the windows: four to an observation where there is room to show them."""
    windows = fit.windows
    low, high = float(windows.points.min()), float(windows.points.max())
    gap = fit.ensemble.scaling.unit / (4 if windows.count <= 1000 else 1)
    points = int(np.clip((high - low) / gap + 1.5, 50, max(4000, windows.count)))
    return np.linspace(low, high if high > low else low + 1, points)


def _spectra(fit: Part, panel: Panel) -> dict[str, Spectrum]:
    grid, signals, curves = _even_grid(fit), {"recovered": panel.mean}, {}
    if not isinstance(panel.observed, Mapping):  # a line through several sensors' readings would mean nothing
        centres, y = as_array(fit.windows.middles[:, 0], "centres"), panel.observed[1]
        order = np.argsort(centres[seen := ~np.isnan(y)])
        signals["observed"] = (
            np.interp(grid, centres[seen][order], y[seen][order]) if seen.any() else 0 * grid
        )
    for name, values in signals.items():
        frequency, power = power_spectrum(values, grid[1] - grid[0])
        visible = frequency <= max(0.6 / fit.ensemble.scaling.unit, frequency[1])
        curves[name] = Spectrum(frequency[visible], power[visible])
    return curves


def _weights_of_sensors(fit: Part, summary: Summary) -> list[WeightsPanel]:
    panels = []
    for index, (block, sensor) in enumerate(zip(_blocks(fit), summary.instruments, strict=True)):
        panel = _weights(fit, (block.start + block.stop) // 2, sensor.weights)
        xlabel = panel.xlabel.replace("offset", "offset from the window's centre")
        panels.append(replace(panel, label=f"sensor {index}, {panel.label}", xlabel=xlabel))
    return panels


def _weights(fit: Part, row: int, learnt: tuple[Estimate, ...]) -> WeightsPanel:
    """The weights of one `row`, which stands for windows that may differ."""
    windows = fit.windows
    offsets = as_array((windows[row : row + 1].points[0] - windows.positions[row])[:, 0], "offsets")
    used = slice(None) if windows.measure is None else as_array(windows.measure[row], "measure") != 0
    if learnt:
        weights = np.array([weight.mean for weight in learnt])
    else:
        given = np.atleast_2d(as_array(fit.ensemble.scaling.weights, "weights"))
        weights = given[row % len(given)][used]
    return WeightsPanel(
        weights,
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
