"""Tables that are not a row for each time: times across the top, a grid of years by months, mixed rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpmm_torch.io.tables.layout import Body, unique_names
from gpmm_torch.io.tables.options import ReadOptions, as_list
from gpmm_torch.io.tables.source import Source, counted, listing, quote
from gpmm_torch.io.tables.spelling import TEXT, YEAR, Kind, folded, heading_time, names_time, part_of_year
from gpmm_torch.io.tables.times import column_kind, date_parts, first_month
from gpmm_torch.time.periods import GRAINS
from gpmm_torch.time.spans import Span

_FREQUENCIES = {
    "year": rf"{YEAR}(?:[- ]?(?:m13|a0?1?|annual))?",
    "half-year": rf"{YEAR}[- ]?[hs]0?[12]",
    "quarter": rf"{YEAR}[- ]?q0?[1-4]|q[1-4][- /]?{YEAR}",
    "month": rf"{YEAR}(?:[-/]| ?m)(?:0?[1-9]|1[0-2])|{YEAR}[- ]\D{{3,9}}|\D{{3,9}}[- ]{YEAR}",
    "week": rf"{YEAR}[- ]?w\d\d?",
    "day": rf"{YEAR}-\d\d-\d\d",
}
_LEADING = 8  # The columns that say what a row is come first.


def reshaped(body: Body, options: ReadOptions, source: Source) -> Body:
    """With a row for each time. Columns that the user has named are taken as they stand."""
    if any(dtype.kind in "mM" for dtype in body.frame.dtypes):
        return body
    names = list(body.frame)
    if not any(as_list(getattr(options, role)) for role in ("time", "start", "end", "error")) and not any(
        _is_asked(place, names, replace(options, series=None))
        for place in range(len(names) if options.value else 0)
    ):
        body = _from_grid(body, options, source) or _from_wide(body, options, source) or body
    body = _with_years_filled(body)
    return _one_frequency(_with_named_parts(body, options, source), options, source)


def _from_wide(body: Body, options: ReadOptions, source: Source) -> Body | None:
    """Times across the top, and a row for each series, or for each month of the year."""
    frame = body.frame
    times = {name: time for name in frame if (time := heading_time(name))}
    others = [name for name in frame if name not in times]
    if len(times) < 3 or len(times) < len(others) / 2:
        return None
    if any(column_kind(frame[name]) is Kind.DATE for name in others):
        return None
    months = next((n for n in others if _text(frame[n]).map(part_of_year).nunique() in (4, 12)), None)
    if months is None and any(names_time(n) and column_kind(frame[n]) is Kind.NUMBER for n in others):
        return None
    long = _melted(frame, list(times), others)
    when = long.pop("heading").map(times)
    if months is not None:
        parts = _text(long.pop(months)).map(part_of_year)
        return _by_year_and_part(body, long.assign(year=when, part=parts)[parts.notna()], options, source)
    name = "year" if when.str.fullmatch(YEAR).all() else "date"
    source.notes.append(f"{name}s across the top")
    columns = {name: when.astype(TEXT), "value": _without_flags(long["value"], source)}
    if len(frame) > 1:
        label, names = _row_names(frame[others], options, source)
        columns[label] = pd.Series(np.tile(names, len(times)), long.index, TEXT)
    series = list(columns)[2] if len(frame) > 1 else None
    long = pd.DataFrame(columns)
    if wanted := {folded(name) for name in as_list(options.value)}:  # which here names rows
        known = long[series].map(folded) if series else pd.Series([""])
        if unknown := wanted - set(known):
            rows = list(dict.fromkeys(long[series])) if series else []
            raise source.error(
                f"no row or column is named {quote(min(unknown))}. Its rows are {listing(rows)}."
            )
        long = long[known.isin(wanted).to_numpy()]
    return replace(body, frame=long, series=series)


def _without_flags(cells: pd.Series, source: Source) -> pd.Series:
    """Eurostat marks a provisional or estimated value with letters after it: 5.2 p."""
    if cells.dtype.kind in "iuf":
        return cells
    flagged = cells.str.fullmatch(r"(?:[-0-9.,]+|:) [bcdefimnprsuz]{1,3}").to_numpy(bool)
    if not 0 < flagged.mean() < 0.5:
        return cells
    message = f"the letters after {counted(flagged.sum(), 'value')} such as {quote(cells[flagged].iloc[0])}"
    source.warn(f"{message} were taken as flags, and passed over.", cells.index[flagged][0])
    return cells.mask(flagged, cells.str.replace(r" .*", "", regex=True))


def _with_years_filled(body: Body) -> Body:
    """A spreadsheet's merged cell gives the year once, beside its first month or quarter."""
    year = date_parts(list(body.frame)).get("year")
    if year is None or body.frame[year].dtype.kind in "iuf" or body.frame[year].iloc[0] == "":
        return body
    years = body.frame[year]
    if not years[years != ""].is_unique:
        return body
    return replace(body, frame=body.frame.assign(**{year: years.mask(years == "").ffill()}))


def _row_names(labels: pd.DataFrame, options: ReadOptions, source: Source) -> tuple[str, np.ndarray]:
    """What tells the rows apart: the column that is named, one that does, or all those that vary."""
    labels = labels.apply(_text)
    asked = [n for i, n in enumerate(labels, 1) if folded(str(options.series)) in (folded(n), str(i))]
    for name in asked or labels:
        if labels[name].is_unique and (labels[name] != "").all():
            return name, labels[name].to_numpy(object)
    varying = labels.loc[:, labels.nunique() > 1]
    if varying.columns.empty or asked or varying.duplicated().any():
        raise source.error(
            "the times run across the top, but no column gives each row a name of its own. Add one.",
            labels.index[varying.duplicated().argmax() if len(varying.columns) else 1],
        )
    return "series", varying.agg(", ".join, axis=1).to_numpy(object)


def _from_grid(body: Body, options: ReadOptions, source: Source) -> Body | None:
    """A row for each year, and a column for each month or quarter."""
    frame = body.frame
    if len(spare := [name for name in frame if not part_of_year(name) and not name.isdigit()]) > 2 * _LEADING:
        return None
    years = next((name for name in spare if _holds_years(frame[name], fiscal=True)), None)
    if years is None:
        return None
    parts = {name: part for name in frame if (part := part_of_year(name))}
    if set(map(str, range(1, 13))) <= set(frame) and "13" not in frame and _text(frame[years]).is_unique:
        parts = {str(month): f"{month:02}" for month in range(1, 13)}
    if (
        list(frame) == [f"column {i}" for i in range(1, 14)]
        and years == "column 1"
        and _text(frame[years]).is_unique
    ):
        parts = {f"column {month + 1}": f"{month:02}" for month in range(1, 13)}
        source.warn(
            "the twelve columns after the year were taken as its months. If they are series, give --time 1."
        )
    months = {name: part for name, part in parts.items() if part[0] != "q"}
    if len(parts := months if len(months) == 12 else parts) not in (4, 12):
        return None
    labels = [name for name in frame if name not in (*parts, years) and frame[name].nunique() < len(frame)]
    labels = labels if _text(frame[years]).duplicated().any() else []
    if spare := [name for name in frame if name not in (*parts, *labels, years)]:
        source.notes.append(f"{listing(spare, 3)} not used")
    long = _melted(frame, list(parts), [years, *labels])
    when, part = _text(long.pop(years)), long.pop("heading").map(parts)
    return _by_year_and_part(body, long.assign(year=when, part=part), options, source)


def _by_year_and_part(body: Body, long: pd.DataFrame, options: ReadOptions, source: Source) -> Body:
    """A year that is laid out from April to March runs into the next one."""
    label, part = long.pop("year"), long.pop("part")
    year, opening = label.str.extract(f"({YEAR})")[0].astype(int), part.iloc[0]
    if opening[0] != "q" and opening != "01":
        spans_two = ~label.str.fullmatch(rf"\D*{YEAR}")
        if not spans_two.all() and first_month(options) != int(opening):
            raise source.error(
                f"its years start in month {int(opening)}. Give --year-start {int(opening)} if each is named "
                f"by the year it starts in, or --year-end {int(opening) - 1} if by the year it ends in."
            )
        year = year + (part < opening) - (~spans_two & (options.year_end is not None))
    dates = (label if opening[0] == "q" else year.astype(str)) + "-" + part
    source.notes.append(f"a grid of years by {'quarters' if opening[0] == 'q' else 'months'}")
    frame = pd.concat([dates.astype(TEXT).rename("date"), long], axis=1)
    frame = frame.iloc[np.argsort(dates.to_numpy(str), kind="stable")]
    unused = [name for name in long if name != "value" and long[name].nunique() == 1]
    return replace(body, frame=frame.drop(columns=unused), padded=True)


def _melted(frame: pd.DataFrame, across: list[str], kept: list[str]) -> pd.DataFrame:
    """A row for each cell under `across`, with its `heading`. Each keeps the number of the row it was in."""
    kept = [name for name in kept if name not in ("heading", "value")]
    return frame[kept + across].melt(kept, var_name="heading", ignore_index=False)


def _with_named_parts(body: Body, options: ReadOptions, source: Source) -> Body:
    """Name the columns that spell a date between them, where the file does not: 1990;01;15."""
    frame, names = body.frame, list(body.frame)
    if options.time is not None or options.start is not None:
        return body
    at = next((i for i, name in enumerate(names[:_LEADING]) if _holds_years(frame[name])), None)
    if at is None or not frame[names[at]].duplicated().any():
        return body
    period = names[at + 1] if at + 2 < len(names) else None
    if period and _text(frame[period]).str.fullmatch(r"(?i)[mqwhsa]\d\d").all():  # As in 2024,M01.
        joined = frame.assign(**{period: _text(frame[names[at]]) + " " + _text(frame[period])})
        return replace(body, frame=joined.assign(**{names[at]: ""}))

    def whole(i: int) -> pd.Series | None:
        """The column's numbers, if it is unnamed and they could be part of a date."""
        if (
            not 0 <= i < len(names)
            or not re.fullmatch(r"column \d+", names[i])
            or _is_asked(i, names, options)
        ):
            return None
        cells = _text(frame[names[i]]).map(lambda cell: part_of_year(cell) or cell).str.lstrip("q")
        return cells.astype(int) if cells.str.fullmatch(r"\d{1,3}").all() else None

    found = {at: "year"}
    if whole(at + 1) is not None and at + 2 < len(names):
        for i in range(at + 1, len(names) - 1):
            if (numbers := whole(i)) is None or not frame.iloc[:, list(found)].duplicated().any():
                break
            if (part := _next_part(list(found.values()), numbers, frame[names[at]])) is None:
                break
            found[i] = part
    elif (before := whole(at - 1)) is not None:
        found |= _parts_before(at, whole(at - 2), before, options, source)
    if len(found) == 1:
        return body
    source.notes.append(", ".join(f"{part} in column {i + 1}" for i, part in sorted(found.items())))
    return replace(
        body, frame=frame.set_axis(unique_names([found.get(i, n) for i, n in enumerate(names)]), axis=1)
    )


def _next_part(known: list[str], numbers: pd.Series, years: pd.Series) -> str | None:
    """After a year, what the numbers count up to before they start again says what they are."""
    if known != ["year"]:
        part, most = {"month": ("day", 31), "hour": ("minute", 59), "minute": ("second", 60)}.get(
            known[-1], ("hour", 24) if "day" in known[-1] else ("", -1)
        )
        return part if numbers.max() <= most else None
    if numbers.min() < 1:
        return None
    if years.nunique() == 1:
        return "month" if numbers.max() <= 12 else "day of year" if numbers.max() > 53 else None
    counts = {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "day of year", 366: "day of year"}
    return counts.get(
        numbers.max(), "month" if set(numbers) <= {1, 4, 7, 10} and numbers.max() == 10 else None
    )


def _parts_before(
    at: int, first: pd.Series | None, second: pd.Series, options: ReadOptions, source: Source
) -> dict[int, str]:
    """The month, or the day and the month in either order, ahead of the year."""
    if first is None or first.max() > 31 or first.min() < 1:
        return {at - 1: "month"} if second.min() >= 1 and second.max() == 12 else {}
    dayfirst = options.dayfirst if max(first.max(), second.max()) <= 12 else first.max() > 12
    if dayfirst is None:
        raise source.error(f"column {at - 1} may be the day or the month. Give --dayfirst or --monthfirst.")
    return dict(zip((at - 2, at - 1), ("day", "month") if dayfirst else ("month", "day"), strict=True))


def _is_asked(place: int, names: list[str], options: ReadOptions) -> bool:
    asked = {
        folded(name) for role in ("value", "series", "error") for name in as_list(getattr(options, role))
    }
    return bool(asked & {str(place + 1), folded(names[place])})


def _one_frequency(body: Body, options: ReadOptions, source: Source) -> Body:
    """Offices list years, quarters and months in one column. Keep those asked for, or else the finest."""
    for name in list(body.frame)[:_LEADING]:
        cells = _text(body.frame[name]).str.lower()
        if not cells.iloc[:: len(cells) // 20 + 1].str.contains(YEAR).all():
            continue
        kinds = pd.Series("", cells.index, object)
        for kind, pattern in reversed(_FREQUENCIES.items()):
            kinds = kinds.mask(cells.str.fullmatch(pattern).to_numpy(bool), kind)
        present = [kind for kind in _FREQUENCIES if (kinds == kind).any()]
        # One odd cell among dates is more likely a slip, which the reader of dates points out.
        if (kinds == "").any() or len(present) < 2 or ("day" in present and kinds.value_counts().min() < 2):
            continue
        size = options.frequency and Span.parse(options.frequency, "--interval").size
        kept = next((kind for kind in present if kind in GRAINS and GRAINS[kind].size == size), present[-1])
        rows = (kinds == kept).to_numpy()
        others = " and ".join(f"{kind}s" for kind in present if kind != kept)
        source.warn(
            f"it mixes frequencies. Its {counted(rows.sum(), kept)} were read, "
            f"and its {others} left out. --interval chooses among them.",
            column=name,
        )
        cells = cells.str[:4] if kept == "year" else body.frame[name]
        return replace(body, frame=body.frame.assign(**{name: cells})[rows])
    return body


def _holds_years(column: pd.Series, fiscal: bool = False) -> bool:
    pattern = rf"(?:fy ?)?{YEAR}(?:[-/–]\d\d(?:\d\d)?)?" if fiscal else YEAR
    return all(_text(cells).str.lower().str.fullmatch(pattern).all() for cells in (column.iloc[:5], column))


def _text(column: pd.Series) -> pd.Series:
    return column.astype(TEXT).fillna("").str.removesuffix(".0")
