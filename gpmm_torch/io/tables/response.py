"""Fixed weights from a file: a bare list, or an instrument's response measured against time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.reader import load_table
from gpmm_torch.io.tables.source import Source, listing
from gpmm_torch.time.align import lead_of
from gpmm_torch.time.spans import Span
from gpmm_torch.time.stamps import as_numbers

# An instrument records its response over its whole range, and nearly all of that is stray counts.
_LONG, _BACKGROUND = 500, 1e-3


@dataclass(frozen=True)
class Response:
    """Weights from the earliest measurement to the latest. The row's own time is at index `lead`."""

    weights: np.ndarray
    lead: float
    spacing: Span | None
    source: Source


def read_response(
    path: Path, *, order: str | None, align: str | None, size: int | None, normalize: bool | None
) -> Response:
    """`order` is "window" for weights, or "response" for the reaction to a spike, which is their mirror."""
    table = load_table(path, ReadOptions())
    source, timed = table.source, table.time.name != "index"
    if len(table.values) == 1 and not timed:
        values = table.values.to_numpy()[0]
    elif table.values.shape[1] == 1:
        values = table.values.to_numpy()[:, 0]
    else:
        raise source.error(f"it has the columns {listing(list(table.values))}. Keep one of weights.")
    if np.isnan(values).any():
        row = table.rows[min(np.isnan(values).argmax(), len(table.rows) - 1)]
        raise source.error("a weight is missing. Write 0 for none.", row)
    if not values.any():
        raise source.error("every weight is zero.")
    spacing = table.spacing() if timed else None
    if spacing and (uneven := np.abs(np.diff(as_numbers(table.time)) / spacing.size - 1) > 0.11).any():
        raise source.error(
            "the response is not evenly spaced here. Resample it.", table.rows[uneven.argmax() + 1]
        )

    is_response = (order or ("response" if timed else "window")) == "response"
    weights = values[::-1] if is_response else values
    if align or not is_response:
        lead = lead_of(align or "center", len(weights))
    else:
        lead = _lag_zero(weights, table.time[::-1] if timed else None)
    if (
        order is None
        and not is_response
        and align == "end"
        and np.abs(weights).argmax() < lead / 3
        and not _is_symmetric(weights)
    ):
        source.warn(
            "the oldest measurements weigh most. For a response to a spike, give --weights-order response."
        )
    first, last = _support(weights, size, source)
    limits.WINDOW.check(last - first, source.name)
    weights = _scaled(
        weights[first:last], normalize if normalize is not None else is_response or None, source
    )
    return Response(weights, lead - first, spacing, source)


def _is_symmetric(weights: np.ndarray) -> bool:
    return bool(np.abs(weights - weights[::-1]).sum() < 0.2 * np.abs(weights).sum())


def _lag_zero(weights: np.ndarray, lags: pd.Index | None) -> float:
    """Where the file's own times are zero. Failing that, the centre of a symmetric response, or the peak."""
    symmetric = _is_symmetric(weights)
    # Times that start from zero may only count the rows, and then symmetry is the better guide.
    if (
        lags is not None
        and lags.dtype.kind in "if"
        and lags[0] > 0 >= lags[-1]
        and (lags[-1] or not symmetric)
    ):
        return float(np.interp(0, -lags.to_numpy(float), np.arange(len(lags))))
    return (len(weights) - 1) / 2 if symmetric else float(np.abs(weights).argmax())


def _support(weights: np.ndarray, size: int | None, source: Source) -> tuple[int, int]:
    """The heaviest stretch of `size`, or else what is left without zeros and background."""
    used = np.flatnonzero(weights)
    if size is None and np.ptp(used) >= _LONG:
        clear = np.flatnonzero(np.abs(weights) >= _BACKGROUND * np.abs(weights).max())
        size = int(np.ptp(clear)) + 1
    if size is None or np.ptp(used) < size <= len(weights):
        return used[0], used[-1] + 1
    if size > len(weights):
        raise source.error(f"it has {len(weights)} weights, but --window is {size}. Leave out --window.")
    mass = np.concatenate([[0], np.abs(weights).cumsum()])
    first = int(np.argmax(mass[size:] - mass[:-size]))
    lost = 1 - (mass[first + size] - mass[first]) / mass[-1]
    source.warn(
        f"{size} of its {len(weights)} weights are used, "
        f"which leaves out {lost:.2%} of their sum. Choose how many with --window."
    )
    return first, first + size


def _scaled(weights: np.ndarray, normalize: bool | None, source: Source) -> np.ndarray:
    total = weights.sum()
    if normalize is None and abs(total - 1) > 0.01:
        source.warn(f"the weights sum to {total:.4g}, and are used as they are. --normalize makes it 1.")
    if normalize and abs(total) < 1e-9 * np.abs(weights).sum():
        raise source.error("the weights sum to zero, and cannot be scaled to 1. Give --no-normalize.")
    return weights / total if normalize else weights.copy()
