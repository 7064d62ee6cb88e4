"""From one or more columns to times: numbers, dates, numbers that stand for dates, or parts of dates."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gpmm_torch.errors import InputError
from gpmm_torch.io.tables.dates import Times, parse_clock, parse_dates
from gpmm_torch.io.tables.layout import Body
from gpmm_torch.io.tables.numbers import parse_numbers
from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.source import Source, listing, quote
from gpmm_torch.io.tables.spelling import (
    BLANKS,
    FISCAL,
    MONTHS,
    TEXT,
    Kind,
    are_fiscal_years,
    folded,
    part_of_year,
    usual_kind,
)
from gpmm_torch.io.tables.zones import place_in_zone
from gpmm_torch.time.periods import MONTH
from gpmm_torch.time.stamps import are_years, as_years

# A count of days or seconds, and the day it starts from.
EPOCHS = {"excel": (86_400, "1899-12-30"), "unix": (1, "1970-01-01"), "unix-ms": (1e-3, "1970-01-01")}
_PART_NAMES = {
    "year": "year|yr|yyyy|yy|jahr|année|año",
    "quarter": "quarter|qtr",
    "month": "month|mon|mo|mm|seas|season|monat|mois|mes",
    "week": "week|wk|iso ?week|woche|kw|semaine|semana",
    "day of year": "doy|yday|day.?of.?year|julian.?day|jday",
    "day": "day|dy|dd|tag|jour|día",
    "hour": "hour|hr|hh",
    "minute": "minute|mn",
    "second": "second|ss",
}
# Climate records name a three-month season by its initials, DJF, and date it by the middle month.
_MONTH_NUMBERS = {names[:3]: str(i + 1) for i, names in enumerate(MONTHS)} | {
    "".join(MONTHS[j % 12][0] for j in (i - 1, i, i + 1)): str(i + 1) for i in range(12)
}
_PACKED = (
    r"(?:1[6-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-4])(?:[0-5]\d){1,2})?)?"
)


def column_kind(column: pd.Series, missing: Sequence[str] = ()) -> Kind:
    if column.dtype.kind in "iufmM":
        kind = {"M": Kind.DATE, "m": Kind.CLOCK}.get(column.dtype.kind, Kind.NUMBER)
        return kind if column.notna().any() else Kind.BLANK
    cells = column[~column.isin(["", *missing])].to_numpy(object)
    kind = usual_kind(cells[:: len(cells) // 30 + 1])
    return usual_kind(set(cells)) if kind is Kind.BLANK else kind


def date_parts(names: Sequence[str]) -> dict[str, str]:
    """The columns that spell a date between them, such as YR and MON, by the part each holds."""
    found = {
        part: name
        for part, pattern in _PART_NAMES.items()
        for name in reversed(names)
        if re.fullmatch(pattern, folded(name))
    }
    order = ["year", "month", "day", "hour", "minute", "second"]
    if "year" in found and "month" not in found:
        if "day of year" in found:
            order[1:3] = ["day of year"]
        elif lone := [part for part in ("week", "quarter") if part in found]:
            order = ["year", lone[0]]
    parts: dict[str, str] = {}
    for part in order:
        if part not in found:
            break
        parts[part] = found[part]
    return parts if len(parts) > 1 else {}


def parse_times(body: Body, names: Sequence[str], options: ReadOptions, source: Source) -> Times:
    for name in names:
        column = body.frame[name]
        blank = column.isna() if column.dtype.kind in "iufmM" else column.str.lower().isin(BLANKS)
        if blank.any():
            raise source.error("the row has no time. Fill it in, or delete the row.", blank.idxmax(), name)
    if len(names) > 1:
        times = _from_parts(body.frame[list(names)], options, source)
    else:
        times = _from_column(body, names[0], options, source)
    times = replace(times, index=times.index.rename("date" if len(names) > 1 else names[0]))
    return _in_fiscal_years(times, options)


def first_month(options: ReadOptions) -> int | None:
    """The month, from 1, in which the fiscal year starts."""
    if options.year_start is not None and options.year_end is not None:
        raise InputError("--year-start and --year-end contradict each other. Give one of them.")
    if (given := options.year_start if options.year_end is None else options.year_end) is None:
        return None
    if not (month := part_of_year(str(given)) or str(given)).isdigit() or not 1 <= int(month) <= 12:
        raise InputError(f"{quote(given)} is no month. Give the fiscal year's by name, or from 1 to 12.")
    return int(month) if options.year_end is None else int(month) % 12 + 1


def _in_fiscal_years(times: Times, options: ReadOptions) -> Times:
    """Years and their quarters, moved from January to where the fiscal year starts."""
    if (month := first_month(options)) is None:
        return times
    if are_years(times.index):
        times = Times(as_years(times.index), "year")
    if times.grain not in ("year", "half-year", "quarter"):
        return times
    months = month - 1 - 12 * (options.year_end is not None and month > 1)
    return replace(times, index=MONTH.after(times.index, months).rename(times.index.name))


def _fiscal(cells: pd.Series, options: ReadOptions, source: Source) -> Times:
    """2014/15 as the year 2014 or 2015, whichever names it, for `_in_fiscal_years` to move."""
    if first_month(options) is None:
        raise source.error(
            f"{quote(cells.iloc[0])} is a fiscal year. Give its first month, as in --year-start april; or "
            "for years that are named by their end, the last, as in --year-end september.",
            cells.index[0],
            str(cells.name),
        )
    parts = cells.map(folded).str.extract(f"^{FISCAL}$")
    years = parts[0].astype(int) + (parts[1].notna() & (options.year_end is not None))
    quarters = parts[2].astype(float).fillna(1).to_numpy(int) - 1
    starts = MONTH.after(as_years(pd.Index(years)), 3 * quarters)
    return Times(starts, "quarter" if parts[2].notna().all() else "year")


def _from_column(body: Body, name: str, options: ReadOptions, source: Source) -> Times:
    cells, pattern = body.frame[name], options.date_format
    if cells.dtype.kind == "M":
        return Times(place_in_zone(cells, None, options.timezone, source))
    if cells.dtype.kind == "m":
        return Times(pd.TimedeltaIndex(cells))
    kind = column_kind(cells)
    if pattern is None and kind is not Kind.NUMBER and are_fiscal_years(cells):
        return _fiscal(cells, options, source)
    if pattern not in (None, "number", *EPOCHS) or kind in (Kind.DATE, Kind.WORDS):
        return parse_dates(cells, options, source)
    if kind is Kind.CLOCK:
        return Times(_elapsed(cells, source))
    if pattern is None and re.fullmatch(_PACKED, str(cells.iloc[0])):
        packed = cells.astype(TEXT)
        if packed.str.fullmatch(_PACKED).mean() > 0.9 and packed.str.len().nunique() == 1:
            source.notes.append(f"{quote(packed.iloc[0])} read as a date")
            return parse_dates(packed, options, source)
    numbers = parse_numbers(body, [name], options.decimal, None, source)[:, 0]
    if pattern is None and (pattern := _likely_epoch(name, numbers)):
        message = f"these were read as {pattern} dates. To keep them as numbers, give --date-format number."
        source.warn(message, column=name)
    if pattern in EPOCHS:
        return Times(_from_epoch(pd.Series(numbers, cells.index, name=name), pattern, options, source))
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    return Times(pd.Index(numbers.astype(np.int64) if whole else numbers))


def _likely_epoch(name: str, numbers: np.ndarray) -> str | None:
    """A spreadsheet that loses a column's format leaves its dates as days since 1900."""
    dated = re.search(r"(?:^|[^a-z])(?:date|datum|fecha)", folded(name)) and "julian" not in folded(name)
    return "excel" if dated and numbers.min() > 10_000 and numbers.max() < 80_000 else None


def _from_epoch(numbers: pd.Series, epoch: str, options: ReadOptions, source: Source) -> pd.DatetimeIndex:
    seconds_each, origin = EPOCHS[epoch]
    seconds = numbers * seconds_each
    if (far := seconds.abs() > 9e9).any():
        message = f"{numbers[far].iloc[0]:.15g} is centuries away as a {epoch} date. Check --date-format."
        raise source.error(message, far.idxmax(), str(numbers.name))
    # Days in floating point hold a time of day to less than a microsecond's precision.
    micros = (seconds.round(3 if epoch == "excel" else 6) * 1e6).round().to_numpy(np.int64)
    dates = pd.Series(np.datetime64(origin, "us") + micros, numbers.index, name=numbers.name)
    return place_in_zone(
        dates if epoch == "excel" else dates.dt.tz_localize("UTC"), None, options.timezone, source
    )


def _elapsed(cells: pd.Series, source: Source) -> pd.TimedeltaIndex:
    clock, name = parse_clock(cells), str(cells.name)
    if clock.isna().any():
        row = clock.isna().idxmax()
        raise source.error(f"{quote(cells[row])} is not hours:minutes:seconds. Correct it.", row, name)
    steps = clock.diff()
    wraps = (steps.abs() > pd.Timedelta(hours=12)) & (steps * np.sign(steps.median().value) < pd.Timedelta(0))
    if wraps.any():
        message = "the clock passes midnight here, and there is no date. Add a column of dates."
        raise source.error(message, wraps.idxmax(), name)
    return pd.TimedeltaIndex(clock)


def _from_parts(frame: pd.DataFrame, options: ReadOptions, source: Source) -> Times:
    names = list(frame.columns)
    text = frame.astype(str).astype(TEXT).apply(lambda column: column.str.replace(r"\.0$", "", regex=True))
    kinds = [column_kind(frame[name]) for name in names]
    if options.date_format or (len(names) == 2 and Kind.CLOCK in kinds):
        first, *rest = names if options.date_format or kinds[1] is Kind.CLOCK else names[::-1]
        joined = text[first].str.replace(" 00:00:00", "").str.cat(text[rest], sep=" ")
        return parse_dates(joined.rename(" + ".join(names)), options, source)
    parts = date_parts(names)
    if len(parts) != len(names):
        if len(names) > 6 or not text[names[0]].str.fullmatch(r"\d{4}").iloc[0]:
            raise source.error(f"{listing(names)} make no date. Give --time as year,month,day or date,time.")
        parts = dict(zip(("year", "month", "day", "hour", "minute", "second"), names, strict=False))
    part = {role: text[name].str.lower() for role, name in parts.items()}
    if "quarter" in part:
        joined = part["year"] + "q" + part["quarter"].str.lstrip("q")
    elif "week" in part:
        joined = part["year"] + "w" + part["week"].str.lstrip("w")
    elif "day of year" in part:
        spelled = part["year"] + " " + part["day of year"]
        days = pd.to_datetime(spelled, format="%Y %j", errors="coerce")
        joined = days.dt.strftime("%Y-%m-%d").fillna(spelled).astype(TEXT)
    else:
        joined = part["year"] + "-" + part["month"].str[:3].replace(_MONTH_NUMBERS)
    if "week" in part:
        source.warn("the weeks were read as ISO weeks, from Monday. For others, give each row's date.")
    for role, mark in (("day", "-"), ("hour", " "), ("minute", ":"), ("second", ":")):
        if role in part:
            joined += mark + part[role].str.zfill(2)
    if "hour" in part and "minute" not in part:
        joined += ":00"
    return parse_dates(joined.rename(" + ".join(names)), options, source)
