"""Lengths of time as people give them: 0.5, 15min, 1d, month. Months and days follow the calendar."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpmm_torch.errors import InputError
from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.source import quote

DAY = 86_400.0
MEAN_MONTH = 2_629_746.0  # Seconds, over the 400 years in which the calendar repeats.

_UNITS = {
    "us|µs|microseconds?": (1e-6, "second"),
    "ms|milliseconds?": (1e-3, "second"),
    "s|secs?|seconds?": (1, "second"),
    "mins?|minutes?": (60, "second"),
    "h|hrs?|hours?|hourly": (3600, "second"),
    "d|days?|daily": (1, "day"),
    "w|wks?|weeks?|weekly": (7, "day"),
    "mo|mons?|months?|monthly": (1, "month"),
    "q|quarters?|quarterly": (3, "month"),
    "y|yrs?|years?|yearly|annual": (12, "month"),
}
_SECONDS = {"number": 1.0, "second": 1.0, "day": DAY, "month": MEAN_MONTH}
_NAMES = {
    "second": ((3600, "hour"), (60, "minute"), (1, "second")),
    "day": ((1, "day"),),
    "month": ((12, "year"), (1, "month")),
}


@dataclass(frozen=True)
class Span:
    """`count` of a unit: "number" (the time column's own), "second", or a calendar "day" or "month"."""

    count: float
    unit: str

    @classmethod
    def parse(cls, text: str | float, flag: str) -> "Span":
        match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)? ?([a-zµ]*)", str(text).strip().lower())
        count, word = (float(match[1] or 1), match[2]) if match and match[0] else (0.0, "")
        if word == "m" or re.fullmatch(r"\d*MS", str(text)):
            raise InputError(f"{flag} {text} may mean months or a fraction of an hour. Write mo, min or ms.")
        size, unit = next(
            (unit for names, unit in _UNITS.items() if re.fullmatch(names, word)), (1, "number")
        )
        count *= size
        if not 0 < count < np.inf or (word and unit == "number"):
            raise InputError(
                f"{flag} {quote(text)} is not a positive length such as 0.5, 15min, 1d or month."
            )
        if unit != "number" and not 1e-6 <= count * _SECONDS[unit] <= 200 * 12 * MEAN_MONTH:
            raise InputError(f"{flag} {text} is not between a microsecond and 200 years.")
        if unit == "month" and count % 1:
            raise InputError(f"{flag} {text} is not a whole number of months. Give it in days.")
        return cls(count * DAY, "second") if unit == "day" and count % 1 else cls(count, unit)

    @property
    def size(self) -> float:
        """In seconds, on average, unless it is a plain number."""
        return self.count * _SECONDS[self.unit]

    @property
    def model_size(self) -> float:
        """In the model's unit, which for dates and times is the day."""
        return self.size if self.unit == "number" else self.size / DAY

    def length(self, multiple: float = 1) -> Any:
        """As the model takes it: a number or a timedelta."""
        return self.size * multiple if self.unit == "number" else duration(self.size * multiple)[()]

    @property
    def on_calendar(self) -> bool:
        return self.unit in ("day", "month")

    def after(self, times: pd.Index, steps: np.ndarray | float = 1) -> pd.Index:
        """`times` moved by so many of this span. Days keep the time of day, and months the day too."""
        amount = np.broadcast_to(self.count * np.asarray(steps), len(times))
        if self.unit == "number":
            return times + amount
        if self.unit == "second" or isinstance(times, pd.TimedeltaIndex):
            return times + duration(amount * _SECONDS[self.unit])
        local = times.tz_localize(None)
        if self.unit == "day":
            return in_zone(local + duration(amount * DAY), times)
        month = local.to_numpy().astype("datetime64[M]")
        target = month + amount.astype(int)
        last_day = (target + 1).astype("datetime64[D]") - 1
        midnight = local.normalize()
        day = np.minimum(target.astype("datetime64[D]") + (local.day.to_numpy() - 1), last_day)
        return in_zone(
            pd.DatetimeIndex(last_day if local.is_month_end.all() else day) + (local - midnight), times
        )

    def gaps_in(self, times: pd.Index) -> int:
        return int((np.diff(as_numbers(times)) > 1.5 * self.size).sum())

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.count:.6g}"
        names = _NAMES[self.unit]
        size, name = next(((size, name) for size, name in names if self.count % size == 0), names[-1])
        return f"{self.count / size:.6g} {name}{'' if self.count == size else 's'}"


def duration(seconds: np.ndarray | float) -> np.ndarray:
    return np.round(np.asarray(seconds) * 1e6).astype("timedelta64[us]")


def in_zone(local: pd.DatetimeIndex, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Clock times in the zone of `like`. Some zones change their clocks at midnight."""
    return local.tz_localize(like.tz, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")


def as_numbers(times: pd.Index) -> np.ndarray:
    """Numbers as they are, and dates or durations as seconds after the first."""
    if times.dtype.kind in "mM":
        return ((times - times[0]) / pd.Timedelta(seconds=1)).to_numpy()
    return times.to_numpy(float)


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


def grid(origin: pd.Index, step: Span, first: Any, last: Any, *, closed: bool) -> pd.Index:
    """Every time a whole number of steps from `origin`, from `first` up to, or if `closed` to, `last`."""
    start, low, high = as_numbers(origin.append(pd.Index([first, last])))
    limits.OUTPUT_POINTS.check((high - low) / step.size, "The output")
    counts = np.arange(np.floor((low - start) / step.size) - 1, np.ceil((high - start) / step.size) + 2)
    times = step.after(origin.repeat(len(counts)), counts)
    if step.unit == "number":
        # Rounded, so that three steps of 0.1 make 0.3.
        places = int(14 - np.floor(np.log10(max(abs(low), abs(high), abs(start), step.size))))
        if places > 0 and step.size > 10.0 ** (3 - places):
            times = pd.Index(np.round(times.to_numpy(float), places) + 0.0)
        slack = 1e-6 * step.size
        first, last = first - slack, last + (slack if closed else -slack)
    times = times[(times >= first) & ((times <= last) if closed else (times < last))]
    if times.empty:
        raise InputError(f"--step {step} is longer than the whole record. Give a shorter one.")
    return times


def usual_spacing(times: pd.Index) -> Span | None:
    """The median step between distinct, sorted times, in calendar units if they keep to the calendar."""
    if len(times) < 2:
        return None
    steps = np.diff(as_numbers(times))
    step = float(np.quantile(steps, 0.5, method="lower"))
    if times.dtype.kind not in "mM":
        # Times written to a few decimals, as 1950.083 for a month, give steps that differ by rounding.
        near = steps[np.abs(steps - step) < 0.02 * step]
        return Span(float(f"{near.mean():.12g}"), "number")
    if isinstance(times, pd.DatetimeIndex):
        months = np.diff(times.year * 12 + times.month)
        # The first or last working day of each month, or its middle, wanders by a few days.
        if months.min() > 0 and np.ptp(times.day) <= 4 and step > 27 * DAY:
            return Span(float(np.quantile(months, 0.5, method="lower")), "month")
        days = np.quantile(np.diff(as_numbers(times.tz_localize(None))), 0.5, method="lower") / DAY
        if days >= 1 and days % 1 == 0:
            return Span(float(days), "day")
    return Span(step, "second")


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
