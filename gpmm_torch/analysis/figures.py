"""Making and saving figures, and the axes, labels and thinning that every plot shares."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..files import PathLike, atomic_write, check_writable
from ..inputs import Clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMNS = 1500  # of pixels, roughly, across the widest plot
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "tif", "tiff", "webp", "eps")


def new_figure(width: float = 9.0, height: float = 4.0, *, pyplot: bool = False) -> Figure:
    """A figure to save, which touches no global state; or with `pyplot`, one for `show` and notebooks."""
    if pyplot:
        from matplotlib.pyplot import figure

        return figure(figsize=(width, height), layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def check_figure_path(path: PathLike) -> None:
    """Refuse, before any work is done, a path that `save_figure` would."""
    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise InputError(f"Cannot tell what kind of picture {path} is. End its name in .png, .pdf or .svg.")
    check_writable(path)


def save_figure(figure: Figure, path: PathLike, dpi: int = 130) -> None:
    check_figure_path(path)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=dpi)


def set_labels(axes: Axes, xlabel: str | None, ylabel: str | None, title: str | None) -> None:
    """Labels may come from a user's file, where "$" is a currency and no start of a formula."""
    for write, text in ((axes.set_xlabel, xlabel), (axes.set_ylabel, ylabel), (axes.set_title, title)):
        if text is not None:
            write(str(text), parse_math=False, usetex=False)
    axes.spines[["top", "right"]].set_visible(False)


def set_legend(axes: Axes, entries: Mapping[str, Any], columns: int) -> None:
    """Above the plot, where it hides nothing and costs no search for an empty corner."""
    legend = axes.legend(
        list(entries.values()),
        ["."] * len(entries),  # matplotlib drops a label that starts with an underscore
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
        markerscale=1.3,
    )
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=str(label), parse_math=False, usetex=False)
    if title := axes.get_title():
        axes.set_title(title, pad=8 + 13 * -(-len(entries) // columns))


def positions(x: Any, clock: Clock) -> np.ndarray:
    """Numbers as they are, durations in days, and times as matplotlib counts them."""
    numbers = np.atleast_1d(clock.numbers(x, "x").detach().cpu().double().numpy())
    if isinstance(clock.origin, np.datetime64):
        from matplotlib.dates import date2num

        return numbers + date2num(clock.origin)
    return numbers if clock.origin is None else numbers + clock.origin / np.timedelta64(1, "D")


def set_date_axis(axes: Axes, zone: Any) -> None:
    from matplotlib import dates

    try:
        locator = dates.AutoDateLocator(zone or "UTC")
    except (TypeError, ValueError) as error:
        raise InputError(f"zone={zone!r} is no time zone. Use a name such as 'Europe/Paris'.") from error
    axes.xaxis_date(locator.tz)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, locator.tz))


def column_starts(x: np.ndarray) -> np.ndarray:
    """Where each occupied column of pixels starts in the sorted `x`."""
    return np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], COLUMNS, endpoint=False)))


def outline(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line that looks like (x, y), from the first, least, greatest and last y of each column."""
    if len(x) <= 4 * COLUMNS:
        return x, y
    first = column_starts(x)
    last = np.append(first[1:], len(x)) - 1
    middle = (x[first] + x[last]) / 2
    xs = (x[first], middle, middle, x[last])
    ys = (y[first], np.fmin.reduceat(y, first), np.fmax.reduceat(y, first), y[last])
    return np.stack(xs, -1).ravel(), np.stack(ys, -1).ravel()


def envelope(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A band that holds the one given, with two points for each column."""
    if len(x) <= 4 * COLUMNS:
        return x, lower, upper
    first = column_starts(x)
    edges = np.stack([x[first], x[np.append(first[1:], len(x)) - 1]], -1).ravel()
    return edges, np.fmin.reduceat(lower, first).repeat(2), np.fmax.reduceat(upper, first).repeat(2)
