"""Plots of one signal, each drawn on matplotlib axes that the caller lays out."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ShapeError
from ..inputs import Clock
from .arrays import as_array
from .figures import COLUMNS, envelope, outline, positions, set_date_axis, set_labels, set_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .spectra import Spectrum

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
_BLUE, _RED, _GREEN, _PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
#: A colour and a marker for each of several sensors. Blue is the recovery's.
_SENSORS = ((_RED, "o"), (_GREEN, "s"), (_PINK, "^"), ("#E69F00", "D"), ("0.3", "v"))
_FEW_WEIGHTS = 50  # that can each have a marker
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.0}


def draw_recovery(
    axes: Axes,
    x: Any,
    mean: Any,
    band: tuple[Any, Any] | None = None,
    *,
    observed: tuple[Any, Any] | Mapping[str, tuple[Any, Any]] | None = None,
    truth: Any = None,
    level: float = 0.95,
    zone: Any = None,
    label: str = "recovered",
    xlabel: str | None = None,
    ylabel: str | None = None,
    title: str | None = None,
) -> None:
    """The `mean`, its (lower, upper) `band` and the `truth` at x, over the `observed` (x, y).

    For several sensors, `observed` is a dict of each one's (x, y) by its name. `x` holds numbers or
    times. Times are shown in `zone` or their own; without one they are read as UTC. Long signals are
    thinned to what the picture can show, keeping every extreme.

    Example:
        >>> x, axes = np.linspace(0, 6, 50), plt.figure().subplots()
        >>> band = np.sin(x) - 0.2, np.sin(x) + 0.2
        >>> gt.analysis.draw_recovery(axes, x, np.sin(x), band, observed=([1, 3, 5], [0.7, 0.1, -0.8]))
    """
    clock = Clock.of(x)
    at = positions(x, clock)
    dense = len(at) > COLUMNS
    line = outline(*_in_order(at, mean=mean))
    entries: dict[str, Any] = {
        label: axes.plot(*line, color=_BLUE, linewidth=0.6 if dense else 1.4, zorder=3)[0]
    }
    if band is not None:
        region = envelope(*_in_order(at, lower=band[0], upper=band[1]))
        entries[f"{100 * level:g}% band"] = axes.fill_between(*region, color=_BLUE, alpha=0.25, linewidth=0)
    if observed is not None:
        sensors = observed if isinstance(observed, Mapping) else {"observed": observed}
        for (name, (times, y)), (colour, marker) in zip(sensors.items(), cycle(_SENSORS)):
            xs, ys = _dots(*_in_order(positions(times, clock), observed=y))
            size = 4.0 if len(xs) <= 60 else 2.2 if len(xs) <= 300 else 1.4 if len(xs) <= COLUMNS else 0.6
            layer = 3.5 if len(xs) <= 60 else 2  # a few readings would be lost behind the line
            entries[name] = axes.plot(xs, ys, marker, color=colour, markersize=size, zorder=layer)[0]
    if truth is not None:
        style = _TRUTH | ({"linestyle": "-", "linewidth": 0.4, "zorder": 2.5} if dense else {"zorder": 4})
        entries["truth"] = axes.plot(*outline(*_in_order(at, truth=truth)), **style)[0]
    if isinstance(clock.origin, np.datetime64):
        set_date_axis(axes, zone or clock.zone)
    elif clock.origin is not None:
        xlabel = f"{xlabel} (days)" if xlabel else "days"
    axes.margins(x=0.01)
    set_labels(axes, xlabel, ylabel, title)
    set_legend(axes, entries, min(len(entries), 5))


def draw_weights(
    axes: Axes,
    weights: Any,
    band: tuple[Any, Any] | None = None,
    *,
    offsets: Any = None,
    truth: Any = None,
    level: float = 0.95,
    label: str = "learnt",
    xlabel: str | None = "offset",
    ylabel: str | None = "weight",
    title: str | None = None,
) -> None:
    """The (M,) `weights` against their `offsets`, with (lower, upper) intervals and the truth.

    Example:
        >>> gt.analysis.draw_weights(plt.figure().subplots(), [0.3, 0.4, 0.3], truth=[1 / 3] * 3)
    """
    count = as_array(weights, "weights").shape[-1]
    at = np.arange(count) - (count - 1) / 2 if offsets is None else as_array(offsets, "offsets")
    line, interval = _draw_window(axes, at, weights, band, _BLUE, "o")
    entries = {label: line} | ({} if interval is None else {f"{100 * level:g}% interval": interval})
    if truth is not None:
        size = 5 * (count <= _FEW_WEIGHTS)
        entries["truth"] = axes.plot(*_in_order(at, truth=truth), marker="x", markersize=size, **_TRUTH)[0]
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    set_labels(axes, xlabel, ylabel, title)
    set_legend(axes, entries, len(entries))


def draw_sensors(axes: Axes, sensors: Mapping[str, tuple[Any, Any, Any]], xlabel: str) -> None:
    """The (offsets, weights, band) of several sensors, each in the style of its observations."""
    entries = {
        name: _draw_window(axes, as_array(offsets, "offsets"), weights, band, *style)[0]
        for (name, (offsets, weights, band)), style in zip(sensors.items(), cycle(_SENSORS))
    }
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    set_labels(axes, xlabel, "weight", None)
    set_legend(axes, entries, 2)


def _draw_window(
    axes: Axes, at: np.ndarray, weights: Any, band: tuple[Any, Any] | None, colour: str, marker: str
) -> tuple[Any, Any]:
    """The line of the weights, and their intervals if they have any."""
    few = len(at) <= _FEW_WEIGHTS
    style: dict[str, Any] = {"color": colour, "marker": marker, "linewidth": 1.2, "markersize": 5 * few}
    (line,) = axes.plot(*_in_order(at, weights=weights), **style)
    if band is None:
        return line, None
    draw: Any = axes.vlines if few else axes.fill_between
    return line, draw(
        *_in_order(at, lower=band[0], upper=band[1]), color=colour, alpha=0.3, linewidth=6 * few
    )


def draw_spectra(
    axes: Axes,
    spectra: Mapping[str, Spectrum],
    *,
    truth: Spectrum | None = None,
    xlabel: str | None = "frequency",
    ylabel: str | None = "power density",
    title: str | None = None,
) -> None:
    """Named (frequency, power) spectra on a log scale that spans at most ten decades.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=200)
        >>> spectra = {"noise": gt.analysis.power_spectrum(noise)}
        >>> gt.analysis.draw_spectra(plt.figure().subplots(), spectra)
    """
    curves = [
        (name, spectrum, {"color": colour, "linewidth": 1.2})
        for (name, spectrum), colour in zip(spectra.items(), cycle((_BLUE, _RED, _GREEN, _PINK)))
    ]
    entries, peak = {}, 0.0
    for name, (frequency, power), style in curves + ([] if truth is None else [("truth", truth, _TRUTH)]):
        line = outline(*_in_order(as_array(frequency, "frequency"), power=power))
        entries[name], peak = axes.plot(*line, **style)[0], np.nanmax(line[1], initial=peak)
    if peak > 0:  # a constant signal has no power to take the logarithm of
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(max(axes.get_ylim()[0], 1e-10 * peak), 3 * peak)
    axes.margins(x=0.01)
    set_labels(axes, xlabel, ylabel, title)
    set_legend(axes, entries, 3)


def _in_order(x: np.ndarray, **series: Any) -> tuple[np.ndarray, ...]:
    arrays = [as_array(values, name) for name, values in series.items()]
    for name, values in zip(series, arrays, strict=True):
        if values.shape != x.shape or x.ndim != 1:
            raise ShapeError(
                f"{name} has shape {values.shape} and its locations {x.shape}. "
                "A plot shows one signal: give both as (P,)."
            )
    order = np.argsort(x, kind="stable")
    return x[order], *(values[order] for values in arrays)


def _dots(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's extremes, and an even sample of the rest to show where the points are dense."""
    if len(x) <= 10 * COLUMNS:
        return x, y
    (xs, ys), stride = outline(x, y), len(x) // (5 * COLUMNS)
    return np.append(xs, x[::stride]), np.append(ys, y[::stride])
