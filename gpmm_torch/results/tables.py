"""A batch's predictions as one long table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..containers import index_of
from ..prediction import Prediction
from .predicting import Gathered, Predictor


class Query(NamedTuple):
    predictors: tuple[Predictor, ...]
    places: Sequence[int]  # of the signals to list: those of one part, or the whole batch
    x: Any


def prediction_table(
    queries: Iterable[Query], names: Sequence[Any], status: Sequence[str], level: float
) -> pd.DataFrame:
    """In the order of the signals. One that no query lists gets a single row, without values."""
    table = pd.concat([_rows(*query, level) for query in queries])
    unlisted = pd.DataFrame(index=pd.RangeIndex(len(names)).difference(table.index))
    table = (pd.concat([table, unlisted]) if len(unlisted) else table).sort_index(kind="stable")
    table.insert(0, "signal", pd.Index(names, tupleize_cols=False)[table.index])
    table["status"] = np.array(status)[table.index]
    return table.reset_index(drop=True)


def _rows(predictors: tuple[Predictor, ...], places: Sequence[int], x: Any, level: float) -> pd.DataFrame:
    joint = Gathered(predictors, len(places), x)
    prediction = Prediction(*joint.moments, joint, quantile=joint.quantile)
    count = prediction.mean.shape[-1]
    points = index_of(x, count).to_frame(index=False)
    points.columns = ["x"] if points.shape[1] == 1 else [f"x{axis}" for axis in range(points.shape[1])]
    table = points.iloc[np.tile(np.arange(count), len(places))].set_axis(np.repeat(places, count))
    columns = {"mean": prediction.mean, "stddev": prediction.stddev, **prediction.interval(level)._asdict()}
    return table.assign(**{name: values.cpu().numpy().ravel() for name, values in columns.items()})
