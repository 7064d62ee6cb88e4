"""Columns of times: numbers, durations or dates, as pandas indexes and as text."""

from typing import Any

import numpy as np
import pandas as pd


def as_numbers(times: pd.Index) -> np.ndarray:
    """Numbers as they are, and dates or durations as seconds after the first."""
    if times.dtype.kind not in "mM":
        return times.to_numpy(float)
    times = coarsened(times)
    return ((times - times[0]) / pd.Timedelta(seconds=1)).to_numpy()


def coarsened(times: pd.Index) -> pd.Index:
    """In microseconds where that loses nothing. Nanoseconds cannot hold a gap of three centuries."""
    finer = getattr(times, "unit", None) == "ns" and (times.asi8 % 1000).any()
    return times.as_unit("us") if times.dtype.kind in "mM" and not finer else times


def are_years(times: pd.Index) -> bool:
    return times.dtype.kind == "i" and times.min() >= 1000 and times.max() <= 2500


def as_years(times: pd.Index) -> pd.DatetimeIndex:
    years = (times.to_numpy() - 1970).astype("datetime64[Y]")
    return pd.DatetimeIndex(years.astype("datetime64[s]"), name=times.name)


def whole_days(times: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex):
        return False
    local = times.tz_localize(None)
    return bool((local == local.normalize()).all())


def anchor(times: pd.Index) -> pd.Index:
    """One of the times, to count steps from. A 28th of February would pass for the end of a month."""
    if not isinstance(times, pd.DatetimeIndex):
        return times[:1]
    return times[[np.argmax(times.day * 32 + times.days_in_month)]]


def format_times(times: pd.Index, grain: str | None = None) -> list[str]:
    """Numbers in full, and dates in ISO 8601, no finer than they need to be."""
    if isinstance(times, pd.TimedeltaIndex):
        return [_format_elapsed(seconds) for seconds in times.total_seconds()]
    if not isinstance(times, pd.DatetimeIndex):
        return [repr(number).removesuffix(".0") for number in times.tolist()]
    local = times.tz_localize(None)
    if grain and times.tz is None and whole_days(times):
        if grain == "quarter" and times.is_quarter_start.all():
            return [f"{year}-Q{quarter}" for year, quarter in zip(times.year, times.quarter, strict=True)]
        if grain == "year" and times.is_year_start.all():
            return list(times.year.astype(str))
        if grain != "week" and times.is_month_start.all():
            return np.datetime_as_string(times.to_numpy(), "M").tolist()
    clock = local.to_numpy()
    units = ("s", "ms", "us", "ns") if times.tz else ("D", "s", "ms", "us", "ns")
    unit: Any = next(unit for unit in units if (clock.astype(f"datetime64[{unit}]") == clock).all())
    text = np.datetime_as_string(clock, unit).tolist()
    if times.tz is None:
        return text
    ahead = ((local - times.tz_convert(None)) // pd.Timedelta(minutes=1)).tolist()
    offsets = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(ahead)}
    return [time + offsets[minutes] for time, minutes in zip(text, ahead, strict=True)]


def _format_elapsed(seconds: float) -> str:
    minutes, rest = divmod(abs(seconds), 60)
    text = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".rstrip("0").rstrip(".")
    return "-" + text if seconds < 0 else text
