"""The stretch of time that each row averages or totals. Starts are included and ends are not."""

import pandas as pd

from gpmm_torch.io.tables.source import Source
from gpmm_torch.io.tables.table import Table
from gpmm_torch.time.spans import Span, duration, format_times, in_zone, whole_days

_DAY, _MONTH = Span(1, "day"), Span(1, "month")
_GRAINS = {"week": Span(7, "day"), "month": _MONTH, "quarter": Span(3, "month"), "year": Span(12, "month")}


def extent(times: pd.Index, grain: str | None) -> Span | None:
    """How long each time lasts: 2024-03 is a month and 2024-03-05 a day, but 12:30 is an instant."""
    return _GRAINS.get(grain or "") or (_DAY if whole_days(times) else None)


def period_bounds(
    table: Table, period: Span, align: str | None, step: Span | None
) -> tuple[pd.Index, pd.Index]:
    """Without `align`, a date stands for the calendar period that holds it, and a number for the centre.

    A plain number lasts for `step`, so that a trailing total includes the row's own step.
    """
    times = table.time
    if isinstance(times, pd.DatetimeIndex) and align is None:
        start = _calendar_start(times, period, table.source)
        repeats = start.duplicated() & ~times.duplicated()
        if repeats.any():
            at = repeats.argmax()
            raise table.source.error(
                f"{format_times(times[[at]])[0]} falls in the same period of {period} as the row before. "
                "Check --period, or give --align if the periods overlap.",
                table.rows[at],
            )
    elif align == "start":
        start = times
    elif period.unit == "month":
        start = _month_start(table, period, align or "center")
    else:
        lasts = step if period.unit == "number" else extent(times, table.grain)
        share = 1 if align == "end" else 0.5
        if lasts and lasts.size <= period.size:
            times = lasts.after(times, share)
        start = period.after(times, -share)
    return start, period.after(start)


def stated_bounds(table: Table, ends: str | None) -> tuple[pd.Index, pd.Index]:
    """The file's own starts and ends. `ends` says whether these are "included" or "excluded"."""
    start, end = table.start, table.end
    assert start is not None and end is not None
    lasts = extent(start.append(end), table.grain) or (Span(1, "number") if end.dtype.kind == "i" else None)
    if lasts is None:
        if ends == "included":
            raise table.source.error("--ends included needs whole days or whole numbers.", column=end.name)
    else:
        # Intervals that follow one another show the convention: 1-31 January, or 1 January to 1 February.
        meet, adjoin = end.isin(start).sum(), lasts.after(end).isin(start).sum()
        evident = adjoin > meet if meet != adjoin else lasts.on_calendar
        included = ends == "included" if ends else bool(evident or (start == end).any())
        end = lasts.after(end) if included else end
    if (empty := end <= start).any():
        raise table.source.error("the interval ends where it starts.", table.rows[empty.argmax()], end.name)
    return start, end


def _calendar_start(times: pd.DatetimeIndex, period: Span, source: Source) -> pd.Index:
    local = times.tz_localize(None)
    if period.unit == "month":
        months = local.to_numpy().astype("datetime64[M]")
        if 12 % period.count == 0:
            months = months - months.astype(int) % int(period.count)
        return in_zone(pd.DatetimeIndex(months.astype("datetime64[s]")), times)
    if period.unit == "second":
        return times - (local - local.floor(pd.Timedelta(duration(period.count)[()])))
    if period.count == 7:
        if (local.day_of_week != 0).any():
            source.warn(
                f"weeks were taken as Monday to Sunday. If each {local[0]:%A} ends or starts its week, "
                "give --align end or --align start."
            )
        local = local - pd.to_timedelta(local.day_of_week, unit="D")
    return in_zone(local.normalize(), times)


def _month_start(table: Table, period: Span, align: str) -> pd.Index:
    times = table.time
    if align == "end" and 1 < times.day.max() < 25:
        return period.after(_DAY.after(times), -1)  # A billing month, as from the 15th to the 14th.
    named = extent(times, table.grain)
    own = named.count if named and named.unit == "month" else 1
    before = period.count - own if align == "end" else (period.count - own) // 2
    return _MONTH.after(_calendar_start(times, _MONTH, table.source), -before)
