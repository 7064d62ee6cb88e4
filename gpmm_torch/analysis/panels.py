"""The figure of `BatchRecovery.plot`: a panel for each of a few signals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch

from ..errors import InputError
from ..files import PathLike
from ..recovery.batch.result import Member
from ..recovery.result import caller_locations
from .figures import COLUMNS, check_figure_path, new_figure, save_figure
from .plots import draw_recovery

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_panels(members: Sequence[Member], path: PathLike | None) -> Figure:
    if not members or any(member._windows.dims > 1 for member in members):
        raise InputError("Panels are for one or more signals in one dimension. Use result[i].plot().")
    if path is not None:
        check_figure_path(path)
    figure = new_figure(10, 0.5 + 1.8 * len(members), pyplot=path is None)
    for row, member in enumerate(members):
        windows, axes = member._windows, figure.add_subplot(len(members), 1, row + 1)
        ends = float(windows.points.min()), float(windows.points.max())
        grid = torch.linspace(*ends, max(COLUMNS // 2, windows.count), dtype=torch.float64)
        x = caller_locations(windows, grid[:, None])
        prediction = member.predict(x)
        observed = caller_locations(windows, windows.centres), member._ensemble.observations()
        draw_recovery(
            axes, x, prediction.mean, prediction.interval(), observed=observed, ylabel=str(member.name)
        )
        if row and (legend := axes.get_legend()) is not None:
            legend.remove()
    if path is not None:
        save_figure(figure, path)
    return figure
