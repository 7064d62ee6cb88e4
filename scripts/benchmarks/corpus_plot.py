"""The picture of a corpus run: every problem's error against that of its best peer."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from gpmm_torch.analysis.figures import new_figure, set_labels

from .corpus import LOST

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GROUPS = {
    "plain": "a known window",
    "indicator": "with an indicator",
    "mixed": "totals and a fine stretch",
    "blind": "an unknown blur",
    "wrong-response": "told a wrong response",
}
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#555555")
_NAMED = 2.0  # a problem is named if it is won or lost by this factor
_TOP = 4.0  # an error beyond this is drawn at the edge, so that one failure does not squeeze all the rest
#: Where a name may stand, in points from its dot, in order of preference. The signs are for a loss.
_PLACES = [
    (-6, 0),
    *((x, y) for y in (9, 18, -9, 27, 36, -18, 45, 54, 63, 72) for x in (-6, -24, -60)),
    (6, 0),
]


def draw_scores(scores: pd.DataFrame) -> Figure:
    """A panel for each mode of `corpus.scored`. Points below the diagonal are problems that we win."""
    modes = scores.groupby("mode", sort=False)
    groups = [name for name in dict.fromkeys([*_GROUPS, *scores["group"]]) if name in set(scores["group"])]
    colours = dict(zip(groups, cycle(_COLOURS)))
    least = min(scores["error"].min(), _peer_error(scores).min(), 0.1) / 2
    figure = new_figure(7.5 * len(modes), 7.5)
    panels = figure.subplots(1, len(modes), squeeze=False)[0]
    for axes, (mode, table) in zip(panels, modes, strict=True):
        _draw_frame(axes, least, f"{len(table)} real problems, {mode}")
        for (group, part), rows in table.groupby(["group", "part"]):
            face = colours[str(group)] if part == "held-out" else "none"
            axes.scatter(*_places(rows), 42, face, edgecolors=colours[str(group)], linewidths=1.3, zorder=3)
    _draw_key(panels[0], colours)
    figure.draw_without_rendering()  # names are placed by their size on the finished page
    for axes, (_, table) in zip(panels, modes, strict=True):
        _name_extremes(axes, table)
    return figure


def _peer_error(table: pd.DataFrame) -> pd.Series:
    return table["error"] / table["over_peer"]


def _places(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return _peer_error(table).clip(upper=_TOP), table["error"].clip(upper=_TOP)


def _draw_frame(axes: Axes, least: float, title: str) -> None:
    ends = np.array([least, 2 * _TOP])
    axes.fill_between(ends, ends / LOST, ends * LOST, color="0.92", linewidth=0)
    axes.plot(ends, ends, color="0.6", linewidth=0.8)
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    for x, y, text in ((0.03, 0.6, "the peer is better"), (0.62, 0.06, "recover is better")):
        axes.text(x, y, text, transform=axes.transAxes, color="0.4", style="italic")
    unit = "squared error, over interpolation's"
    set_labels(axes, f"the best peer's {unit}", f"recover's {unit}", title)


def _draw_key(axes: Axes, colours: dict[str, str]) -> None:
    def mark(label: str, colour: str, marker: str = "o", filled: bool = True) -> Line2D:
        face = colour if filled else "none"
        return Line2D([], [], linestyle="", marker=marker, color=colour, markerfacecolor=face, label=label)

    keys = [mark(_GROUPS.get(group, group), colour, "s") for group, colour in colours.items()]
    keys += [mark("held out", "black"), mark("used in development", "black", filled=False)]
    keys.append(Line2D([], [], color="0.92", linewidth=8, label=f"within {LOST - 1:.0%}"))
    axes.legend(handles=keys, loc="upper left", frameon=False)


def _name_extremes(axes: Axes, table: pd.DataFrame) -> None:
    """Each name takes the first of `_PLACES` that covers least of the dots and the names before it."""
    points = np.column_stack(_places(table))
    taken = [Bbox([dot - 5, dot + 5]) for dot in axes.transData.transform(points)]
    for row, point in zip(table.itertuples(), points, strict=True):
        lacks_data = row.mode == "untold" and row.group in ("indicator", "mixed")  # that the peer is given
        if lacks_data or 1 / _NAMED < row.over_peer < _NAMED:
            continue
        text = row.problem + (f" ({row.error:.3g}, off the scale)" if row.error > _TOP else "")
        side, trials = (1 if row.over_peer > 1 else -1), []
        for x, y in _PLACES:
            style: dict[str, Any] = {"ha": "right" if side * x < 0 else "left", "va": "center", "fontsize": 8}
            place: dict[str, Any] = {
                "xy": point,
                "xytext": (side * x, side * y),
                "textcoords": "offset points",
            }
            trial = axes.annotate(text, **place, **style, parse_math=False)
            box = trial.get_window_extent()
            trial.remove()
            outside = not (axes.bbox.contains(*box.min) and axes.bbox.containsx(box.x1))
            trials.append((box.count_overlaps(taken) + 10 * outside, box, place | style, y))
        _, box, options, y = min(trials, key=lambda each: each[0])
        line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 3}
        line["relpos"] = (float(options["ha"] == "right"), 0.5)
        axes.annotate(text, **options, arrowprops=line if y else None, parse_math=False, in_layout=False)
        taken.append(box)
