"""From one or more columns to times: numbers, dates, numbers that stand for dates, or parts of dates."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpmm_torch.io.tables.dates import Times, parse_clock, parse_dates
from gpmm_torch.io.tables.layout import Body
from gpmm_torch.io.tables.numbers import parse_numbers
from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.source import Source, listing, quote
from gpmm_torch.io.tables.spelling import BLANKS, MONTHS, TEXT, Kind, folded, usual_kind
from gpmm_torch.io.tables.zones import place_in_zone

# A count of days or seconds, and the day it starts from.
EPOCHS = {"excel": (86_400, "1899-12-30"), "unix": (1, "1970-01-01"), "unix-ms": (1e-3, "1970-01-01")}
_PART_NAMES = {
    "year": "year|yr|yyyy|yy|jahr|année|año",
    "quarter": "quarter|qtr",
    "month": "month|mon|mo|mm|seas|season|monat|mois|mes",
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
    if "year" in found and "month" not in found and "quarter" in found:
        return {part: found[part] for part in ("year", "quarter")}
    parts: dict[str, str] = {}
    for part in ("year", "month", "day", "hour", "minute", "second"):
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
        return Times(times.index.rename("date"), times.grain)
    times = _from_column(body, names[0], options, source)
    return Times(times.index.rename(names[0]), times.grain)


def _from_column(body: Body, name: str, options: ReadOptions, source: Source) -> Times:
    cells, pattern = body.frame[name], options.date_format
    if cells.dtype.kind == "M":
        return Times(place_in_zone(cells, None, options.timezone, source))
    if cells.dtype.kind == "m":
        return Times(pd.TimedeltaIndex(cells))
    kind = column_kind(cells)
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
    else:
        joined = part["year"] + "-" + part["month"].str[:3].replace(_MONTH_NUMBERS)
    for role, mark in (("day", "-"), ("hour", " "), ("minute", ":"), ("second", ":")):
        if role in part:
            joined += mark + part[role].str.zfill(2)
    if "hour" in part and "minute" not in part:
        joined += ":00"
    return parse_dates(joined.rename(" + ".join(names)), options, source)
