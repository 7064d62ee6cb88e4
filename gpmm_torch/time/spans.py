"""Lengths of time as people and pandas give them: 0.5, 15min, month, "QS-APR", a DateOffset."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpmm_torch.errors import InputError
from gpmm_torch.time.calendars import DAY, MEAN_MONTH, MEAN_YEAR, Calendar, duration, months_after
from gpmm_torch.time.zones import in_zone

WEEKDAYS = "1111100"
# Capitals matter only for months: pandas' M and MS are months, but ms is a millisecond and m is unclear.
_UNITS = {
    "[B]?M[SE]?|(?i:mo|mons?|months?|monthly)": (1, "month"),
    "(?i:b?q[se]?|quarters?|quarterly)": (3, "month"),
    "(?i:b?[ya][se]?|yrs?|years?|yearly|annual)": (12, "month"),
    "N|(?i:ns|nanoseconds?)": (1e-9, "second"),
    "U|(?i:us|µs|microseconds?)": (1e-6, "second"),
    "L|(?i:ms|milliseconds?)": (1e-3, "second"),
    "(?i:s|secs?|seconds?)": (1, "second"),
    "T|(?i:mins?|minutes?)": (60, "second"),
    "(?i:h|hrs?|hours?|hourly)": (3600, "second"),
    "(?i:d|days?|daily)": (1, "day"),
    "(?i:w|wks?|weeks?|weekly)": (7, "day"),
    "(?i:b|c|(?:business|trading|working|week)[- ]?days?)": (1, "open"),
}
_FIRSTS = {
    "month": ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"],
    "day": ["mon", "tue", "wed", "thu", "fri", "sat", "sun"],
}
_SPELLING = re.compile(
    r"(?P<count>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)? *(?P<word>[A-Za-zµ -]*?)"
    rf"(?:-(?P<edge>(?i:{'|'.join(_FIRSTS['month'] + _FIRSTS['day'])})))?"
)
_SECONDS = {"number": 1.0, "second": 1.0, "day": DAY, "month": MEAN_MONTH}
_NAMES = {
    "second": ((3600, "hour"), (60, "minute"), (1, "second")),
    "day": ((1, "day"),),
    "month": ((12, "year"), (1, "month")),
}


@dataclass(frozen=True)
class Span:
    """`count` of a unit: "number" (the times' own), "second", or a calendar "day" or "month"."""

    count: float
    unit: str
    first: int | None = None  # the weekday or month that such a period begins with, from 0
    weekmask: str | None = None  # if only open days are counted
    holidays: tuple[str, ...] | None = None  # None if they are not known

    @classmethod
    def parse(cls, value: Any, name: str) -> "Span":
        """`name` is the flag or argument, for messages."""
        span = value if isinstance(value, Span) else _of_text(value) if isinstance(value, str) else _of(value)
        said = f"{name}{' ' if name.startswith('-') else '='}{value!r:.60}"
        if isinstance(value, str) and re.fullmatch(r"[\d. ]*m", value):
            raise InputError(f"{said} may mean months or a fraction of an hour. Write mo or min.")
        if span is None or not 0 < span.count < np.inf:
            cause = "has an unknown unit" if span is None else "must be positive and finite"
            raise InputError(f"{said} {cause}. Give a positive length such as 0.5, 15min, 1d or month.")
        if span.unit != "number" and not 1e-9 <= span.size <= 5000 * MEAN_YEAR:
            raise InputError(f"{said} is not between a nanosecond and 5,000 years.")
        if span.count % 1 and (span.unit == "month" or span.weekmask):
            raise InputError(f"{said} is not a whole number of months or open days. Give it in days.")
        return cls(span.size, "second") if span.unit == "day" and span.count % 1 else span

    @property
    def size(self) -> float:
        """In seconds, on average, unless it is a plain number."""
        return self.count * _SECONDS[self.unit]

    @property
    def model_size(self) -> float:
        """In the model's unit, which for dates and times is the day."""
        return self.size if self.unit == "number" else self.size / DAY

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
        if self.unit == "month":
            return in_zone(months_after(local, amount.astype(int)), times.tz)
        days = Calendar("day", "2000-01-01", self.weekmask, self.holidays or ())
        moved = days.actual(days.even(local.to_numpy()) + duration(amount * DAY))
        return in_zone(pd.DatetimeIndex(moved, name=times.name), times.tz)

    def closed_on(self, holidays: Any) -> "Span":
        days = np.unique(np.asarray(holidays, "datetime64[D]"))
        days = days[np.is_busday(days, self.weekmask or WEEKDAYS)]
        return replace(self, holidays=tuple(np.datetime_as_string(days).tolist()))

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.count:.6g}"
        names = ((1, "open day"),) if self.weekmask else _NAMES[self.unit]
        size, name = next(((size, name) for size, name in names if self.count % size == 0), names[-1])
        return f"{self.count / size:.6g} {name}{'' if self.count == size else 's'}"


def _of_text(text: str) -> Span | None:
    text = text.strip()
    if iso := re.fullmatch(r"P(\d+[YM])", text):
        text = iso[1]
    if not text or not (match := _SPELLING.fullmatch(text.removeprefix("-"))):
        try:  # Several units at once, as in 1h30min.
            return _of(pd.Timedelta(text)) if re.search(r"[a-z:].*\d", text, re.I) else None
        except ValueError:
            return None
    count, word = float(match["count"] or 1) * (-1 if text[0] == "-" else 1), match["word"]
    units = (unit for names, unit in _UNITS.items() if re.fullmatch(names, word))
    size, unit = next(units, (1, None if word else "number"))
    if unit is None:
        return None
    if unit == "open":
        return Span(count, "day", weekmask=WEEKDAYS)
    if not (edge := (match["edge"] or "").lower()):
        return Span(count * size, unit)
    if edge not in (names := _FIRSTS.get(unit, [])):
        return None
    # pandas names the last month or day, as in Q-MAR and W-SAT, unless it says start, as in QS-APR.
    return Span(count * size, unit, (names.index(edge) + (not word.upper().endswith("S"))) % len(names))


def _of(value: Any) -> Span | None:
    if isinstance(value, np.timedelta64) and (unit := np.datetime_data(value.dtype)[0]) in ("M", "Y"):
        return Span(int(value.astype(int)) * (12 if unit == "Y" else 1), "month")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        exact = value.to_timedelta64() if isinstance(value, pd.Timedelta) else np.timedelta64(value)
        seconds = float(exact / np.timedelta64(1, "s"))
        return Span(seconds, "second") if seconds % DAY else Span(seconds / DAY, "day")
    if isinstance(value, pd.offsets.CustomBusinessDay):
        mask = "".join(str(int(day)) for day in value.calendar.weekmask)
        return Span(value.n, "day", weekmask=mask).closed_on(value.holidays)
    if type(value) is pd.DateOffset:  # Such as DateOffset(months=3), which has no name.
        parts = [_of_text(f"{value.n * count}{unit}") for unit, count in (value.kwds or {"days": 1}).items()]
        units = {part and part.unit for part in parts}
        relative = all(unit.endswith("s") for unit in value.kwds) and len(units) == 1 and None not in units
        return Span(sum(part.count for part in parts if part), str(units.pop())) if relative else None
    if isinstance(value, pd.offsets.BaseOffset):
        return _of_text(value.freqstr)
    try:
        return Span(float(value), "number")
    except (TypeError, ValueError):
        return None
