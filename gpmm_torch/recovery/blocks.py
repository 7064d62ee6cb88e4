"""Several sensors on one signal, as one set of rows in blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..containers import aligned, as_pandas
from ..errors import InputError, ShapeError
from ..inputs import as_tensor
from ..observations import Observations, checked_observations, stacked
from ..weights import LEARNT
from ..windows import Windows, as_windows
from .arguments import Block, checked_noise, checked_weights, known_weights, totals_are_exact


class Combined(NamedTuple):
    windows: Windows
    y: Any  # (N,) or (B, N), or a table with a column for each signal
    weights: Tensor
    noise: Tensor
    blocks: tuple[Block, ...]


def combined(sensors: Sequence[Observations]) -> Combined:
    """Known gains and offsets are taken out here. Weights that are to be learnt are flat for now."""
    if all(sensor.gain == "learn" for sensor in sensors) or all(
        sensor.offset == "learn" for sensor in sensors
    ):
        raise InputError(
            "Every sensor's gain or offset is to be learnt, so nothing fixes the signal's scale or level. "
            "Leave the reference sensor's as they are."
        )
    tables = [as_pandas(sensor.y) for sensor in sensors]
    columns = getattr(tables[0], "columns", None)
    parts = []
    for index, (sensor, table) in enumerate(zip(sensors, tables, strict=True)):
        try:
            if columns is not None and set(getattr(table, "columns", ())) != set(columns):
                raise ShapeError("Its table has other columns than the first sensor's. Give each the same.")
            parts.append(_checked(sensor, table if columns is None else table[columns]))
        except InputError as error:
            raise type(error)(f"Sensor {index}: {error}") from None
    blocks, ys, weights, noises = zip(*parts, strict=True)
    if len({y.shape[:-1] for y in ys}) > 1:
        raise ShapeError(
            f"The sensors' y have shapes {[tuple(y.shape) for y in ys]}. Give each the same signals."
        )
    windows, y = stacked([block.windows for block in blocks]), torch.cat(ys, -1)
    padded = torch.cat([pad(each, (0, windows.size - each.shape[-1])) for each in weights])
    if columns is not None:
        import pandas as pd

        return Combined(
            windows, pd.DataFrame(y.T.numpy(), columns=columns), padded, torch.cat(noises, -1), blocks
        )
    return Combined(windows, y, padded, torch.cat(noises, -1), blocks)


def _checked(sensor: Observations, table: Any) -> tuple[Block, Tensor, Tensor, Tensor]:
    windows = as_windows(sensor.windows).detach().to("cpu")
    if windows.batch_shape:
        raise ShapeError(f"Its windows have batch shape {tuple(windows.batch_shape)}. Give one set for all.")
    table = aligned(table, windows)
    y = as_tensor(table, "y").T if hasattr(table, "columns") else table
    y = checked_observations(y, windows).detach().to("cpu", torch.float64)
    rows, given = torch.atleast_2d(y), checked_weights(sensor.weights, windows)
    weights = known_weights(given, windows)
    noise = checked_noise(aligned(as_pandas(sensor.variance), windows), rows)
    if (
        isinstance(noise, str)
        and noise == "auto"
        and totals_are_exact(windows, weights, ~rows.isnan().all(0))
    ):
        noise = rows.new_zeros(1)
    learnt = None if weights is not None else given if isinstance(given, str) else next(iter(LEARNT))
    weights = rows.new_full((1, windows.size), 1 / windows.size) if weights is None else weights
    weights = weights * (1.0 if isinstance(sensor.gain, str) else sensor.gain)
    learns = isinstance(noise, str), sensor.gain == "learn", sensor.offset == "learn"
    block = Block(windows.count, float(weights.abs().sum(-1).mean()), *learns, learnt, windows)
    known = torch.zeros_like(rows) if isinstance(noise, str) else noise.expand_as(rows)
    offset = 0.0 if isinstance(sensor.offset, str) else sensor.offset
    return block, y - offset, weights.expand(windows.count, -1), known
