"""The stretch of time that each row averages or totals. Starts are included and ends are not."""

import re
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpmm_torch.errors import GPMMWarning, InputError
from gpmm_torch.time.calendars import duration
from gpmm_torch.time.gaps import typical_gap
from gpmm_torch.time.spacing import WANDER, are_whole, grid, steps_to, usual_spacing
from gpmm_torch.time.spans import Span
from gpmm_torch.time.stamps import (
    anchor,
    are_years,
    as_numbers,
    as_years,
    coarsened,
    format_times,
    whole_days,
)
from gpmm_torch.time.zones import in_zone

DAY, MONTH = Span(1, "day"), Span(1, "month")
GRAINS = {"week": Span(7, "day"), "month": MONTH, "quarter": Span(3, "month"), "year": Span(12, "month")}
GRAINS["half-year"] = Span(6, "month")
_EARLY_OR_LATE = 0.35  # of an interval: a meter is read about once a month, and never on the same day
_LONGEST_ROUND = 7  # rows, before a schedule such as Monday and Thursday comes round


class Bounds(NamedTuple):
    start: pd.Index
    end: pd.Index

    def steps(self, step: Span) -> np.ndarray:
        """How many steps each interval holds."""
        start, end = np.split(steps_to(self.start.append(self.end), step), 2)
        return end - start

    def lie_on(self, step: Span) -> bool:
        """Whether every interval is a whole number of steps, on one grid."""
        return are_whole(steps_to(self.start.append(self.end), step))


class Voice:
    """How a doubt reaches the user. This one speaks Python; the command line names its flags and rows."""

    def option(self, name: str, value: str | None = None) -> str:
        return f"{name}=" if value is None else f'{name}="{value}"'

    def warn(self, message: str) -> None:
        warnings.warn(message[0].upper() + message[1:], GPMMWarning, stacklevel=5)

    def error(self, message: str, position: int) -> Exception:
        return InputError(f"Entry {position}: {message}")


@dataclass(frozen=True)
class Dating:
    """What is known of how rows are dated. Without an `interval`, each row reaches to its neighbour."""

    interval: Span | None
    align: str | None = None
    ends: str | None = None  # "excluded" if a date that ends a period stands for the instant that it begins
    grain: str | None = None  # what one date names, if more than a day
    step: Span | None = None  # how long a plain number lasts, so that a trailing total includes its own step
    last_is_blank: bool = False  # so that it is no matter how long the last row lasts
    voice: Voice = field(default_factory=Voice)

    def bounds(self, times: pd.Index) -> Bounds:
        """Without `align`, a date stands for the calendar period that holds it. A number is a centre."""
        times, interval = coarsened(times), self.interval
        if interval is None:
            return self._to_neighbours(times)
        dated = isinstance(times, pd.DatetimeIndex)
        if dated and interval.unit == "month":
            return self._months(times, interval)
        if self.align == "start" or (self.grain and GRAINS[self.grain].size == interval.size):
            start = times
        elif dated and self.align is None:
            if interval.size == GRAINS["week"].size and interval.first is None and times.day_of_week.any():
                self._doubt(
                    "weeks were taken as Monday to Sunday", f"each {times[0]:%A} ends or starts its week"
                )
            start = self._apart(times, period_start(times, interval))
        else:
            share = 1 if self.align == "end" else 0.5
            lasts = self._lasts(times)
            start = interval.after(
                lasts.after(times, share) if lasts and lasts.size <= interval.size else times, -share
            )
        return Bounds(start, interval.after(start))

    def _lasts(self, times: pd.Index) -> Span | None:
        if self.ends == "excluded":
            return None
        return self.step if times.dtype.kind in "if" else extent(times, self.grain)

    def _months(self, times: pd.DatetimeIndex, interval: Span) -> Bounds:
        day, left = times.day, times.days_in_month - times.day
        at_start = day.min() == 1 and day.max() <= WANDER
        at_end = left.max() <= WANDER and (left.max() == 0 or day.nunique() > 1)
        midway = day.min() >= 13 and day.max() <= 17 and abs(np.median(day) - 15) <= 1
        align = self.align
        if align is None and not (at_start or at_end or midway or self.grain) and _are_apart(times, interval):
            if day.nunique() == 1:
                self._doubt("each row was taken as the calendar period that holds its date")
                return self._calendar_months(times, interval)
            self._doubt("the dates wander, so each row was taken to run until the next")
            align = "start"
        if align is None:
            return self._whole_months(times, interval, at_start, at_end)
        if align == "start":
            return Bounds(times, _nearby(interval.after(times), times, interval))
        if align == "end" and (not (at_start or at_end) or (at_start and self.ends == "excluded")):
            end = lasts.after(times) if (lasts := self._lasts(times)) else times
            return Bounds(_nearby(interval.after(end, -1), end, interval), end)
        named = extent(times, self.grain)
        others = interval.count - (named.count if named and named.unit == "month" else 1)
        start = MONTH.after(period_start(times, MONTH), -others if align == "end" else -(others // 2))
        return Bounds(start, interval.after(start))

    def _whole_months(self, times: pd.DatetimeIndex, interval: Span, at_start: bool, at_end: bool) -> Bounds:
        """Quarters or years, which need not begin in January."""
        count, places = int(interval.count), np.unique((times.month - 1) % interval.count)
        if self.grain and GRAINS[self.grain].size == interval.size:
            return Bounds(times, interval.after(times))
        if interval.first is not None or 12 % count or count == 1 or len(places) > 1:
            return self._calendar_months(times, interval)
        place, last = int(places[0]), count - 1
        if place != last and (at_end or (at_start and place > 0)):
            first = int(times.month[0]) - at_start
            self._doubt(f"each period was taken to {'end' if at_end else 'start'} with its own {times[0]:%B}")
            return self._calendar_months(times, replace(interval, first=first % 12))
        if at_start and place == last:
            self._doubt("each row was taken as the calendar period that holds its date")
        return self._calendar_months(times, interval)

    def _calendar_months(self, times: pd.DatetimeIndex, interval: Span) -> Bounds:
        start = self._apart(times, period_start(times, interval))
        return Bounds(start, interval.after(start))

    def _to_neighbours(self, times: pd.Index) -> Bounds:
        edges = times.unique().sort_values()
        if len(edges) < 2 or self.align == "center":
            interval = self.voice.option("interval")
            raise self.voice.error(f"the dates do not show how long each row lasts. Give {interval}.", 0)
        if self.align is None:
            self._doubt("the dates are uneven, so each row was taken to run until the next")
        backwards, places = self.align == "end", edges.get_indexer(times)
        beyond, sure = _one_more(edges[::-1] if backwards else edges)
        if not (sure or self.last_is_blank):
            which, verb = ("first", "start") if backwards else ("last", "end")
            self.voice.warn(
                f"nothing shows where the {which} row {verb}s, and {format_times(beyond)[0]} was taken. "
                f"To say, add a {which} row with that date and no value."
            )
        edges = beyond.append(edges) if backwards else edges.append(beyond)
        if backwards and (lasts := self._lasts(times)):
            edges = lasts.after(edges)
        return Bounds(edges[places], edges[places + 1])

    def _apart(self, times: pd.Index, start: pd.Index) -> pd.Index:
        if (repeats := start.duplicated() & ~times.duplicated()).any():
            interval, align = self.voice.option("interval"), self.voice.option("align")
            raise self.voice.error(
                f"{format_times(times[repeats][:1])[0]} falls in the same period of {self.interval} as "
                f"another row. Check {interval}, or give {align} if the periods overlap.",
                int(repeats.argmax()),
            )
        return start

    def _doubt(self, taken: str, otherwise: str = "each date ends or starts its period") -> None:
        end, start = (self.voice.option("align", side) for side in ("end", "start"))
        self.voice.warn(f"{taken}. If {otherwise}, give {end} or {start}.")


def period_index(given: Any, times: pd.Index, step: Any) -> pd.Index:
    """`given` itself if it is an index with a `freq`, and else its `times`. Whole years become dates."""
    if str(getattr(given, "dtype", "")).startswith("period") or isinstance(np.ravel(given)[0], pd.Period):
        return pd.PeriodIndex(given)
    if isinstance(given, pd.DatetimeIndex):
        return given
    in_years = times.dtype.kind == "f" and (times % 1 == 0).all() and are_years(times.astype(int))
    dated = step is not None and Span.parse(step, "step").on_calendar
    return as_years(times.astype(int)) if in_years and dated else times


def index_bounds(
    index: pd.Index, interval: Span | None, align: str | None, ends: str | None, step: Span | None
) -> Bounds:
    """The period of each entry of a pandas index, by its `freq` or else its gaps unless `interval` says."""
    grain, freq = None, getattr(index, "freq", None)
    if isinstance(index, pd.PeriodIndex):
        if interval is None:
            return Bounds(index.start_time, (index + 1).start_time)
        grain = {name[0].upper(): name for name in GRAINS}.get(index.freqstr[0])
        index = index.start_time
    elif interval is None and freq is not None and "SM" not in freq.freqstr:
        interval = Span.parse(freq, "index.freq")
        labelled = re.match(r"\d*(?:(?P<end>W|B?[MQY]E)|(?P<start>[MQY]S|[Da-z]))", freq.freqstr)
        align = align or (labelled and labelled.lastgroup) or None
    elif interval is None and (usual := usual_spacing(index)):
        interval = usual if usual.unit == "month" or are_whole(steps_to(index, usual)) else None
    interval = DAY if interval and interval.weekmask and interval.count == 1 else interval
    return Dating(interval, align, ends, grain, step).bounds(index)


def stated_bounds(
    start: pd.Index, end: pd.Index, grain: str | None, ends: str | None, voice: Voice
) -> Bounds:
    """A file's own starts and ends. `ends` says whether these are "included" or "excluded"."""
    lasts = extent(start.append(end), grain) or (Span(1, "number") if end.dtype.kind == "i" else None)
    if lasts is None:
        if ends == "included":
            raise voice.error(f"{voice.option('ends', ends)} needs whole days or whole numbers.", 0)
    else:
        # Intervals that follow one another show the convention: 1-31 January, or 1 January to 1 February.
        meet, adjoin = end.isin(start).sum(), lasts.after(end).isin(start).sum()
        evident = adjoin > meet if meet != adjoin else lasts.on_calendar
        included = ends == "included" if ends else bool(evident or (start == end).any())
        end = lasts.after(end) if included else end
    if (empty := end <= start).any():
        raise voice.error("the interval ends where it starts.", int(empty.argmax()))
    return Bounds(start, end)


def extent(times: pd.Index, grain: str | None) -> Span | None:
    """How long each time lasts: 2024-03 is a month and 2024-03-05 a day, but 12:30 is an instant."""
    return GRAINS.get(grain or "") or (DAY if whole_days(times) else None)


def period_start(times: pd.DatetimeIndex, period: Span) -> pd.DatetimeIndex:
    """The start of the calendar period that holds each time. Weeks begin on Monday and years in January."""
    local = times.tz_localize(None)
    if period.unit == "month":
        months = local.to_numpy().astype("datetime64[M]")
        if 12 % period.count == 0:
            months = months - (months.astype(int) - (period.first or 0)) % int(period.count)
        return in_zone(pd.DatetimeIndex(months.astype("datetime64[s]")), times.tz)
    if period.unit == "second":
        return times - (local - local.floor(pd.Timedelta(duration(period.count)[()])))
    if period.count == 7:
        local = local - pd.to_timedelta((local.day_of_week - (period.first or 0)) % 7, unit="D")
    return in_zone(local.normalize(), times.tz)


def periods_within(step: Span, starts: pd.Index, last: object) -> Bounds:
    """The whole periods of `step` from the first start to `last`, on the calendar if there is one."""
    origin = starts[[starts.argmin()]]
    if isinstance(starts, pd.DatetimeIndex):
        weekly = step.unit == "day" and step.first is None and starts.day_of_week.nunique() == 1
        origin = origin if weekly and whole_days(starts) else period_start(origin, step)
    edges = grid(anchor(origin), step, starts.min(), last, closed=True)
    return Bounds(edges[:-1], edges[1:])


def _are_apart(dates: pd.Index, interval: Span) -> bool:
    """Whether periods with these dates follow one another, and do not roll."""
    return (typical_gap(as_numbers(dates)) or 0) >= (1 - _EARLY_OR_LATE) * interval.size


def _nearby(wanted: pd.Index, dates: pd.Index, interval: Span) -> pd.Index:
    """Each wanted time, or the one of `dates` that is near it, so that periods meet."""
    if not _are_apart(dates, interval):
        return wanted
    dates = dates.unique().sort_values()
    found = dates[dates.get_indexer(wanted, method="nearest")]
    return wanted.where(abs(found - wanted).total_seconds() > _EARLY_OR_LATE * interval.size, found)


def _one_more(edges: pd.Index) -> tuple[pd.Index, bool]:
    """The time that would follow `edges`, which rise or fall, and whether their schedule leaves no doubt."""
    usual = usual_spacing(edges)
    assert usual is not None
    unit = usual if usual.unit == "month" or usual.weekmask else replace(usual, count=1)
    gaps = np.diff(steps_to(edges, unit))
    for length in range(1, min(_LONGEST_ROUND, len(gaps) // 2) + 1):
        if np.allclose(gaps[length:], gaps[:-length]):
            return unit.after(edges[-1:], np.round(gaps[-length], 9)), True
    return usual.after(edges[-1:], np.sign(gaps[0])), False
