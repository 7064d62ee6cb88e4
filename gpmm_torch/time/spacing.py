"""What a column of times says of itself: its spacing, and the calendar on which that is even."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpmm_torch.time.calendars import DAY, Calendar
from gpmm_torch.time.gaps import evened, typical_gap
from gpmm_torch.time.spans import WEEKDAYS, Span
from gpmm_torch.time.stamps import anchor, as_numbers

#: The first or last working day of each month, or its middle, wanders by up to this many days.
WANDER = 4
# A weekday that never has a row may be chance. How many weeks it takes to show that it is closed:
_WEEKS_TO_SHOW = {WEEKDAYS: 1, **dict.fromkeys(["1111110", "1111101", "1111001", "1111011", "1110011"], 2)}
_WEEKS_TO_SHOW_ANY = 6
_RARE = 0.1  # A day that has a row in fewer weeks than this is closed, but for those.
_LONGEST_HOLIDAY = 10  # open days. A longer absence is a gap in the record, during which time passes.


def usual_spacing(times: pd.Index) -> Span | None:
    """The typical gap between times, in calendar units if they keep to the calendar."""
    times = times.unique().sort_values()
    if len(times) < 2:
        return None
    if times.dtype.kind not in "mM":
        numbers = evened(as_numbers(times))
        gaps, gap = np.diff(numbers), typical_gap(numbers) or 0.0
        # One gap carries the rounding error of two times, which the mean of its like does not.
        return Span(float(f"{gaps[np.abs(gaps - gap) < 1e-6 * gap].mean():.12g}"), "number")
    gap = typical_gap(as_numbers(times)) or 0.0
    if isinstance(times, pd.DatetimeIndex) and gap > 0.9 * DAY:
        local = times.tz_localize(None)
        months = (local.year * 12 + local.month).to_numpy()
        wander = min(np.ptp(local.day), np.ptp(local.days_in_month - local.day))
        if gap > 27 * DAY and np.diff(months).min() > 0 and wander <= WANDER:
            return Span(typical_gap(months) or 1.0, "month")
        days = (typical_gap(as_numbers(local)) or 0.0) / DAY
        if days >= 1 and days % 1 == 0:
            return (days == 1 and _open_days(local)) or Span(days, "day")
    return Span(gap, "second")


def spacing_of(times: pd.Index, given: Span | None, freq: object = None) -> Span | None:
    """The spacing that is given, or else the times' own. Business days take their holidays from the rows."""
    if given is None and isinstance(freq, pd.offsets.BusinessDay):
        given = Span.parse(freq, "freq")
    if given is not None and (given.weekmask is None or given.holidays is not None):
        return given
    own = usual_spacing(times)
    return own if given is None else replace(own, count=given.count) if own and own.weekmask else given


def calendar_for(times: pd.Index, spacing: Span | None) -> Calendar | None:
    """The calendar on which measurements `spacing` apart are even. None if plain elapsed time is."""
    if spacing is None or not spacing.on_calendar or not isinstance(times, pd.DatetimeIndex):
        return None
    local = times.tz_localize(None)
    if spacing.unit == "month":
        return Calendar("month", anchor(local)[0].isoformat())
    start = local.min().normalize().isoformat()
    if spacing.weekmask:
        return Calendar("day", start, spacing.weekmask, spacing.holidays or ())
    # Rows 24 hours apart keep no one time of day. Where the clocks change at midnight, a few days lack it.
    _, counts = np.unique(local - local.normalize(), return_counts=True)
    _, in_utc = np.unique(as_numbers(times) % DAY, return_counts=True)
    keeps_the_clock = counts.max() >= max(in_utc.max(), len(times) / 2)
    return Calendar("day", start) if times.tz is not None and keeps_the_clock else None


def steps_to(times: pd.Index, step: Span) -> np.ndarray:
    """How many steps each time lies after the first."""
    if (calendar := calendar_for(times, step)) is not None:
        times = pd.TimedeltaIndex(calendar.even(times.tz_localize(None).to_numpy()))
    numbers = as_numbers(times)
    return (numbers - numbers[0]) / step.size


def are_whole(steps: np.ndarray) -> bool:
    return np.allclose(steps, np.round(steps), rtol=0, atol=1e-6)


def grid(origin: pd.Index, step: Span, first: object, last: object, *, closed: bool) -> pd.Index:
    """Every time a whole number of steps from `origin`, from `first` up to, or if `closed` to, `last`."""
    ends = pd.Index([first, last])
    start, low, high = as_numbers(origin.append(ends))
    reach = (np.array([low, high]) - start) / step.size
    reach = steps_to(origin.append(ends), step)[1:] if step.weekmask else reach
    counts = np.arange(np.floor(reach[0]) - 1, np.ceil(reach[1]) + 2)
    times = step.after(origin.repeat(len(counts)), counts)
    if step.unit == "number":
        # Rounded, so that three steps of 0.1 make 0.3.
        places = int(14 - np.floor(np.log10(max(abs(low), abs(high), abs(start), step.size))))
        if places > 0 and step.size > 10.0 ** (3 - places):
            times = pd.Index(np.round(times.to_numpy(float), places) + 0.0)
        slack = 1e-6 * step.size
        first, last = low - slack, high + (slack if closed else -slack)
    return times[(times >= first) & ((times <= last) if closed else (times < last))]


def _open_days(local: pd.DatetimeIndex) -> Span | None:
    """For daily rows that skip the same weekdays every week: one of their own days."""
    days = np.unique(local.to_numpy().astype("datetime64[D]"))
    every = np.arange(days[0], days[-1] + 1)
    rows, weeks = (np.bincount(pd.DatetimeIndex(d).day_of_week, minlength=7) for d in (days, every))
    closed = rows < _RARE * weeks * rows.sum() / weeks.sum()
    usual = "".join("0" if day else "1" for day in closed)
    if not closed.any() or weeks[closed].min() < _WEEKS_TO_SHOW.get(usual, _WEEKS_TO_SHOW_ANY):
        return None
    absent = ~np.isin(every, days)
    run = np.cumsum(~absent)
    lengths = np.bincount(run, absent & np.is_busday(every, usual))[run]
    span = Span(1, "day", weekmask="".join("1" if count else "0" for count in rows))
    return span.closed_on(every[absent & ((lengths <= _LONGEST_HOLIDAY) | ~np.is_busday(every, usual))])
