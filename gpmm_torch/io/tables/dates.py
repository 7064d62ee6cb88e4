"""From cells to dates, in the usual spellings. Nothing is guessed row by row: one reading must fit all."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.source import Source, quote
from gpmm_torch.io.tables.spelling import MONTHS, TEXT
from gpmm_torch.io.tables.zones import ZONE_NAMES, place_in_zone

_CLOCK = r"[0-9]+:[0-9][0-9](?::[0-9][0-9](?:[.,][0-9]+)?)?"
_PARTS = (
    rf"^(?P<day>.*?)(?:(?:^|t|,? +)(?P<clock>{_CLOCK}) ?(?P<half>[ap]\.?m\.?)? ?"
    r"(?P<zone>[a-z]{0,4} ?(?:[-+][0-9:]+)?))?$"
)
_QUARTER = r"[0-9]{4} ?q[1-4]|q[1-4] ?[0-9]{4}"
_WEEK = r"[0-9]{4} ?w[0-9][0-9]?"
_MONTH_FORMATS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b")
_DAY_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_TIDYING = (
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b", ""),
    (" de ", " "),
    *((rf"(^|[^a-z])(?:{month})[a-zç]*", rf"\1 {month[:3]} ") for month in MONTHS),
    (r"([0-9])(?:st|nd|rd|th|m)", r"\1 "),
    (r"^([0-9]{4}) (?:m|(q)0)([0-9])", r"\1 \2\3"),
    (r"^([0-9]{4})[- ]?[hs]0?([12])$", r"\1 half\2"),
    (r"^([0-9]{4})([0-9][0-9])([0-9][0-9])?$", r"\1 \2 \3"),
    (r"[-/., 年月日년월일]+", " "),
)


@dataclass(frozen=True)
class Times:
    """A column of times. `grain` is what one entry names, if not an instant: "month" for 2024-03."""

    index: pd.Index
    grain: str | None = None
    stamped: bool = False  # whether a time of day was written


def parse_dates(cells: pd.Series, options: ReadOptions, source: Source) -> Times:
    """Dates, with any time of day and offset. `cells` has the column's name and the rows' numbers."""
    if options.date_format:
        return _with_format(cells, options, source)
    text = cells.astype(TEXT).str.lower()
    if text.str.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ t][01][0-9]:[0-9:.]+|[ t]2[0-3]:[0-9:.]+)?").all():
        local = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        _refuse_unread(cells, local, source)
        return Times(place_in_zone(local, None, options.timezone, source), stamped=len(cells.iloc[0]) > 10)
    text = text.str.normalize("NFKC").astype(TEXT)
    text = text.str.replace(r"^([0-9]{8})t?([0-9]{2})([0-9]{2})([0-9]{2})", r"\1 \2:\3:\4", regex=True)
    text = text.str.replace(r"^([0-9]{8})t?([0-9]{2})([0-9]{2})(z?)$", r"\1 \2:\3\4", regex=True)
    parts = text.str.extract(_PARTS).fillna("")
    days, grain = _parse_days(parts["day"], cells, options.dayfirst, source)
    clock = parse_clock(parts["clock"].where(parts["clock"] != "", "0:00") + parts["half"])
    local = days + clock.where(clock <= pd.Timedelta(days=1))
    _refuse_unread(cells, local, source)
    offsets = _offsets(parts["zone"], cells, source) if (parts["zone"] != "").any() else None
    return Times(
        place_in_zone(local.rename(cells.name), offsets, options.timezone, source),
        grain,
        bool((parts["clock"] != "").all()),
    )


def parse_clock(cells: pd.Series) -> pd.Series:
    """Hours, minutes and perhaps seconds, with any AM or PM, as durations. NaT where it is not that."""
    pattern = r"^([0-9]{1,6}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))? ?(?:([ap])\.?m\.?)?$"
    codes, distinct = pd.factorize(cells)
    parts = pd.Series(distinct, dtype=TEXT).str.lower().str.replace(",", ".").str.extract(pattern)
    hours, minutes, seconds = (pd.to_numeric(parts[i]).to_numpy(float, na_value=np.nan) for i in range(3))
    half = parts[3].fillna("").to_numpy(object)
    hours = np.where(half == "", hours, np.where(hours <= 12, hours % 12 + 12 * (half == "p"), np.nan))
    micros = np.round((hours * 3600 + minutes * 60 + np.nan_to_num(seconds)) * 1e6)
    return pd.Series(micros.astype("timedelta64[us]")[codes], index=cells.index, name=cells.name)


def _refuse_unread(cells: pd.Series, dates: pd.Series, source: Source) -> None:
    if dates.isna().any():
        row = dates.isna().idxmax()
        message = f"{quote(cells[row])} is not a date like the others. Correct it, or give --date-format."
        if dates.isna().all():
            message = f"{quote(cells[row])} is not a date we know. Give --date-format, such as %d.%m.%Y."
        raise source.error(message, row, str(cells.name))


def _with_format(cells: pd.Series, options: ReadOptions, source: Source) -> Times:
    pattern = options.date_format or ""
    try:
        dates = pd.to_datetime(cells.astype(str), format=pattern, errors="coerce", utc="%z" in pattern)
    except (ValueError, re.error) as error:
        raise source.error(f"--date-format {quote(pattern)} cannot be used: {error}") from None
    if dates.isna().any():
        row = dates.isna().idxmax()
        message = f"{quote(cells[row])} does not match --date-format {quote(pattern)}."
        raise source.error(message, row, str(cells.name))
    return Times(place_in_zone(dates, None, options.timezone, source), stamped="%H" in pattern)


def _parse_days(
    text: pd.Series, cells: pd.Series, dayfirst: bool | None, source: Source
) -> tuple[pd.Series, str | None]:
    codes, distinct = pd.factorize(text)
    days = pd.Series(distinct, dtype=TEXT)
    for pattern, replacement in _TIDYING:
        days = days.str.replace(pattern, replacement, regex=True).str.strip()

    def by_row(dates: pd.Series) -> pd.Series:
        return pd.Series(dates.to_numpy()[codes], index=cells.index)

    if days.str.fullmatch(_QUARTER).mean() > 0.5:
        quarters = days.str.replace(r"^(q.) ?(.*)", r"\2\1", regex=True).str.replace(" ", "")
        for quarter, month in enumerate((1, 4, 7, 10), start=1):
            quarters = quarters.str.replace(f"q{quarter}", f" {month}")
        return by_row(_first_fit(quarters, ["%Y %m"])), "quarter"
    if days.str.contains("half").mean() > 0.5:
        return by_row(
            _first_fit(days.str.replace("half1", "1").str.replace("half2", "7"), ["%Y %m"])
        ), "half-year"
    if days.str.fullmatch(_WEEK).mean() > 0.5:
        return by_row(_first_fit(days.str.replace(" ", "") + " 1", ["%Gw%V %u"])), "week"
    if (days.str.count(" ") == 1).mean() > 0.5:
        # "Jan 20" is January 2020 only if the next row is another month, not the next day.
        by_month = len(days) > 1 and (days.str[:3] != days.str[:3].shift(fill_value="")).mean() > 0.9
        months = _first_fit(days, [*_MONTH_FORMATS, *["%b %y"] * by_month])
        return by_row(months), "month"

    orders = {True: _DAY_FIRST, False: _MONTH_FIRST}
    readings = [
        _first_fit(days, [*_DAY_FORMATS, *orders[first]]) for first in orders if dayfirst != (not first)
    ]
    dates = min(readings, key=lambda reading: reading.isna().sum())
    short_years = days.str.fullmatch(r"\w{1,3} \w{1,3} [0-9][0-9]").any()
    year_first = _first_fit(days, ["%y %m %d"]) if short_years and dayfirst is None else None
    if year_first is not None and _in_order(year_first) and not any(map(_in_order, readings)):
        dates = year_first
    elif len(readings) == 2 and not any(reading.isna().any() for reading in readings):
        differ = by_row(readings[0]) != by_row(readings[1])
        if differ.any():
            row = differ.idxmax()
            one, other = (f"{by_row(reading)[row]:%d %B}".lstrip("0") for reading in readings)
            message = f"{quote(cells[row])} may be {one} or {other}. Give --dayfirst or --monthfirst."
            raise source.error(message, row, str(cells.name))
    if short_years and dates.notna().all():
        message = f"{quote(cells.iloc[0])} was read as {dates[0]:%Y-%m-%d}. If it is not, give --date-format."
        source.warn(message, cells.index[0], str(cells.name))
    return by_row(dates), None


def _first_fit(days: pd.Series, formats: list[str]) -> pd.Series:
    dates = pd.Series(pd.NaT, index=days.index, dtype="datetime64[us]")
    for pattern in formats:
        unread = days[dates.isna()]
        found = pd.to_datetime(unread, format=pattern, errors="coerce").astype("datetime64[us]")
        if "%y" in pattern:  # Records lie in the past far more often than decades ahead.
            found = found.mask(found.dt.year > pd.Timestamp.now().year + 10, found - pd.DateOffset(years=100))
        dates[found.index] = found
    return dates


def _in_order(dates: pd.Series) -> bool:
    return dates.notna().all() and (dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _offsets(zones: pd.Series, cells: pd.Series, source: Source) -> pd.Series:
    """Minutes ahead of UTC."""
    minutes = {}
    for zone in zones.unique():
        if offset := re.fullmatch(r"(?:utc|gmt)? ?([-+])([01]?\d):?([0-5]\d)?", zone):
            minutes[zone] = int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3] or 0))
        elif zone in ZONE_NAMES:
            minutes[zone] = 60 * ZONE_NAMES[zone]
        else:
            row = (zones == zone).idxmax()
            cause = "names a zone that is unknown or ambiguous" if zone else "has no zone, but other rows do"
            message = (
                f"{quote(cells[row])} {cause}. Write offsets such as +01:00, or none and give --timezone."
            )
            raise source.error(message, row, str(cells.name))
    return zones.map(minutes).astype(int)
