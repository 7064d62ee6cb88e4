"""The tutorial's drawing of a window."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gpmm_torch.analysis.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _RED = "#0072B2", "#D55E00"
_WEIGHTS, _DAY = np.full(5, 1 / 5), 10


def draw_window() -> Figure:
    """One trailing mean: its measurements on the signal, their weights, and the observation they give."""
    figure = new_figure(7, 4)
    above, below = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    x, days, lags = np.linspace(0, 19, 400), np.arange(4, 20), np.arange(1 - len(_WEIGHTS), 1)
    measured, y = _DAY + lags, _signal(days[:, None] + lags) @ _WEIGHTS
    mixed = float(y[days == _DAY][0])

    above.plot(x, _signal(x), color="black", linewidth=1.2)
    above.plot(days, y, "o", color=_RED, markersize=4, alpha=0.45)
    for day in measured:
        above.plot([day, _DAY], [_signal(day), mixed], color=_BLUE, linewidth=0.8, alpha=0.6)
    above.plot(measured, _signal(measured), "o", color=_BLUE, markersize=7)
    above.plot(_DAY, mixed, "o", color=_RED, markersize=10)
    labels = [
        ("the signal,\nwhich you want", (2.2, _signal(2.2)), (0.2, 2.3), "black"),
        ("5 measurements,\nwhich nobody sees", (8, _signal(8)), (11.2, 2.75), _BLUE),
        ("1 observation:\ntheir weighted sum", (_DAY, mixed), (11.9, 1.85), _RED),
        ("the other observations", (17, y[days == 17][0]), (13.6, -1.25), _RED),
    ]
    for text, point, place, colour in labels:
        arrow: dict[str, Any] = {"arrowstyle": "->", "color": colour, "shrinkB": 6, "linewidth": 0.8}
        above.annotate(text, point, place, color=colour, arrowprops=arrow, va="center")
    above.text(measured.mean(), 3.15, "the window", ha="center", color=_BLUE, weight="bold")
    above.set(ylim=(-1.5, 3.5), yticks=[])
    above.tick_params(bottom=False)

    below.bar(measured, _WEIGHTS, 0.5, color=_BLUE)
    below.text(_DAY + 0.8, 0.1, "the weights, 1/5 each", color=_BLUE, va="center")
    below.set(xlabel="day", xticks=range(0, 20, 2), yticks=[], ylim=(0, 0.26), xlim=(0, 19.3))
    for axes in (above, below):
        axes.axvspan(measured[0] - 0.5, _DAY + 0.5, color=_BLUE, alpha=0.1, linewidth=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
    above.spines["bottom"].set_visible(False)
    return figure


def _signal(x: Any) -> Any:
    bumps = ((2.3, 1.0, 1.0), (8.0, 2.6, 0.9), (11.0, -0.9, 0.9), (14.5, 1.0, 1.0), (18.0, -0.5, 0.9))
    return sum(height * np.exp(-(((x - centre) / width) ** 2) / 2) for centre, height, width in bumps)
