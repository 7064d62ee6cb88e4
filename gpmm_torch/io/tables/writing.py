"""The recovered signal as a table."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO

import numpy as np
import pandas as pd

from gpmm_torch.time.stamps import format_times

COLUMNS = ("mean", "stddev", "lower", "upper")
_DIGITS = 8


@dataclass(frozen=True)
class Curve:
    """One recovered signal, with a row of `values` for each of `COLUMNS`. `series` is None if it is alone."""

    at: pd.Index
    values: np.ndarray
    series: str | None = None


def frames(curves: Iterable[Curve], grain: str | None) -> Iterable[pd.DataFrame]:
    """One frame for each curve, so that thousands of series are never held as text at once."""
    at, labels = None, []
    for curve in curves:
        if curve.at is not at:
            at, labels = curve.at, format_times(curve.at, grain)
        name = "time" if curve.at.name in (*COLUMNS, "series") else str(curve.at.name)
        frame = pd.DataFrame({name: labels, **dict(zip(COLUMNS, _rounded(curve.values), strict=True))})
        yield frame if curve.series is None else frame.assign(series=curve.series)


def _rounded(values: np.ndarray) -> np.ndarray:
    """To `_DIGITS` significant digits, or to more if the signal varies by little beside its level."""
    if not np.isfinite(values).all() or not values.size:
        return values
    level, spread = np.abs(values[0]).max(), max(values[0].std(), np.median(values[1]))
    digits = (
        _DIGITS if not level or not spread else np.clip(np.ceil(np.log10(level / spread)) + 5, _DIGITS, 17)
    )
    return np.char.mod(f"%.{digits:.0f}g", values).astype(float)


def write_csv(curves: Iterable[Curve], grain: str | None, file: IO[bytes]) -> None:
    for number, frame in enumerate(frames(curves, grain)):
        if "series" in frame:
            frame["series"] = as_text(frame["series"].iloc[0])
        header = [as_text(name) for name in frame.columns] if number == 0 else False
        frame.to_csv(file, header=header, index=False, encoding="utf-8", lineterminator="\n")


def as_records(curves: Iterable[Curve], grain: str | None) -> list[dict[str, object]]:
    return [row for frame in frames(curves, grain) for row in frame.to_dict("records")]


def as_text(name: str) -> str:
    """A name that a spreadsheet will show, and not run as a formula."""
    name = re.sub(r"[\x00-\x1f\x7f]", " ", name)
    if re.fullmatch(r"[-+]\d+(?:\.\d+)?", name):
        return name
    # Where the list separator is a semicolon, what follows one starts a cell of its own.
    return re.sub(r'(^|;)(?=[ "]*[-=+@＝＋－＠])', r"\1'", name)
