"""The figure of an image before and after."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..files import PathLike
from ..images.summary import ImageSummary
from .figures import new_figure, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PIXELS = 1200  # along a side; the figure could not show more


def draw_comparison(
    observed: np.ndarray, mean: np.ndarray, stddev: np.ndarray, summary: ImageSummary, path: PathLike | None
) -> Figure:
    """For (H, W, C) arrays. Both images are shown on the range of the recovered one, less its extremes."""
    rows, columns = observed.shape[:2]
    height = float(np.clip(4.5 * rows / columns, 1.8, 5.5))
    figure = new_figure(10, 1.6 * height + 1.2, pyplot=path is None)
    halves = figure.add_gridspec(2, 1, height_ratios=(height + 0.4, 0.6 * height + 0.8))
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    before, after = top.subplots(1, 2, sharex=True, sharey=True)
    spread, blur = bottom.subplots(1, 2)
    shown = slice(0, 3 if observed.shape[-1] in (3, 4) else 1)
    observed, mean, stddev = (_thinned(values[..., shown]) for values in (observed, mean, stddev))
    extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
    aspect = "equal" if 1 / 8 < rows / columns < 8 else "auto"
    low, high = np.percentile(mean, (0.2, 99.8))
    for axes, values, title in ((before, observed, "observed"), (after, mean, "recovered")):
        shades = np.clip((values - low) / (high - low), 0, 1) if high > low else 0 * values + 0.5
        axes.set(title=title, facecolor="#D55E00")  # shows through at missing pixels
        if shades.shape[-1] == 3:
            shades = np.dstack([np.nan_to_num(shades), np.isfinite(shades).all(-1)])
        axes.imshow(shades, cmap="gray", vmin=0, vmax=1, extent=extent, aspect=aspect)
    estimated = "" if summary.samples is None else f", from {summary.samples} samples"
    spread.set_title("standard deviation" + estimated)
    widths = stddev.mean(-1)
    most = float(np.percentile(widths, 99.5)) or None  # so that a few stars or corners do not hide the rest
    picture = spread.imshow(widths, cmap="magma", vmin=0, vmax=most, extent=extent, aspect=aspect)
    bottom.colorbar(picture, ax=spread, extend="max")
    weights = np.array(summary.weights)
    (above, left), (tall, wide) = np.array(weights.shape) // 2 + 0.5, weights.shape
    blur.set_title("blur, " + (f"learnt: {summary.form}" if summary.learnt else "as given"))
    if summary.doubts:
        blur.set_xlabel("doubtful: see the summary", color="#D55E00")
    picture = blur.imshow(
        weights, vmin=min(0, weights.min()), extent=(-left, wide - left, tall - above, -above)
    )
    blur.locator_params(integer=True, nbins=5, min_n_ticks=1)
    bottom.colorbar(picture, ax=blur)
    if path is not None:
        save_figure(figure, path)
    return figure


def _thinned(values: np.ndarray) -> np.ndarray:
    rows, columns = (-(-side // _MOST_PIXELS) for side in values.shape[:2])
    return values[::rows, ::columns]
