"""Calendars on which rows that people call evenly spaced are evenly spaced for the model too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

DAY = 86_400.0
MEAN_MONTH = 2_629_746.0  # Seconds, over the 400 years in which the calendar repeats.
MEAN_YEAR = 12 * MEAN_MONTH
_ONE_DAY = np.timedelta64(86_400_000_000, "us")


@dataclass(frozen=True)
class Calendar:
    """Measures the time from `anchor`, on the local clock. Its fields are stored with a result.

    With the unit "day", every day is as long as the next, even when the clocks change. With "month",
    every month is, which moves a date by three days at most. With a `weekmask`, closed days take no time.
    """

    unit: str
    anchor: str
    weekmask: str | None = None  # as numpy has it: "1111100" is open from Monday to Friday
    holidays: tuple[str, ...] = ()

    def even(self, local: np.ndarray) -> np.ndarray:
        """Clock times as the durations since the anchor that the model sees."""
        local, anchor = local.astype("datetime64[us]"), np.datetime64(self.anchor, "us")
        if self.unit == "month":
            months = (local.astype("datetime64[M]") - anchor.astype("datetime64[M]")).astype(int)
            return duration(np.interp(_seconds(local - anchor), *self._knots(months)))
        if self.weekmask is None:
            return local - anchor
        days, start = local.astype("datetime64[D]"), np.datetime64("0001-01-01")  # numpy counts forwards only
        before, here = (
            np.busday_count(start, d, busdaycal=self._open) for d in (anchor.astype(days.dtype), days)
        )
        return (here - before) * _ONE_DAY + (local - days) * self.is_open(days)

    def actual(self, even: np.ndarray) -> np.ndarray:
        """The inverse of `even`."""
        anchor = np.datetime64(self.anchor, "us")
        if self.unit == "month":
            real, counted = self._knots((_seconds(even) // MEAN_MONTH).astype(int))
            return anchor + duration(np.interp(_seconds(even), counted, real))
        if self.weekmask is None:
            return anchor + even
        days = np.busday_offset(
            anchor.astype("datetime64[D]"), even // _ONE_DAY, "forward", busdaycal=self._open
        )
        return days + even % _ONE_DAY

    def is_open(self, local: np.ndarray) -> np.ndarray:
        return np.is_busday(local.astype("datetime64[D]"), busdaycal=self._open)

    def open_days_in(self, days: float) -> float:
        """How many of so many days are open: by the week for whole weeks, and else on average."""
        if self.weekmask is None or days <= 1:
            return days
        share = self.weekmask.count("1") / 7
        if days % 7 and self.holidays:
            first, last = np.array(
                [min(self.anchor[:10], self.holidays[0]), self.holidays[-1]], "datetime64[D]"
            )
            share -= len(self.holidays) / max((last - first).astype(int), MEAN_YEAR / DAY)
        return days * share

    @property
    def _open(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.weekmask or "1111111", np.array(self.holidays, "datetime64[D]"))

    def _knots(self, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real and the even seconds from the anchor to each month's own, around `months`."""
        counts = np.arange(months.min(initial=0) - 1, months.max(initial=0) + 3)
        anchor = pd.DatetimeIndex([np.datetime64(self.anchor, "us")]).repeat(len(counts))
        return _seconds((months_after(anchor, counts) - anchor).to_numpy()), counts * MEAN_MONTH


def months_after(local: pd.DatetimeIndex, months: np.ndarray) -> pd.DatetimeIndex:
    """The same day and time of a later month, or its last day if every one of the dates is a last day."""
    target = local.to_numpy().astype("datetime64[M]") + months
    last_day = (target + 1).astype("datetime64[D]") - 1
    day = np.minimum(target.astype("datetime64[D]") + (local.day.to_numpy() - 1), last_day)
    at_ends = (local.day == local.days_in_month).all()
    return pd.DatetimeIndex(last_day if at_ends else day) + (local - local.normalize())


def duration(seconds: np.ndarray | float) -> np.ndarray:
    return np.round(np.asarray(seconds) * 1e6).astype("timedelta64[us]")


def _seconds(durations: np.ndarray) -> np.ndarray:
    return durations / np.timedelta64(1, "s")
