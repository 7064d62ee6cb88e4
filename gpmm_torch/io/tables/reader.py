"""Reading a table as people save them."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpmm_torch.errors import GPMMWarning, InputError
from gpmm_torch.files import PathLike
from gpmm_torch.io.tables.columns import Roles, assign_roles
from gpmm_torch.io.tables.dates import Times
from gpmm_torch.io.tables.formats import read_body
from gpmm_torch.io.tables.layout import Body
from gpmm_torch.io.tables.numbers import is_below_limit, parse_numbers, warn_of_missing_codes
from gpmm_torch.io.tables.options import ReadOptions, as_list
from gpmm_torch.io.tables.ranges import with_ranges
from gpmm_torch.io.tables.reshaping import reshaped
from gpmm_torch.io.tables.source import Source, counted, listing, quote
from gpmm_torch.io.tables.spelling import TEXT
from gpmm_torch.io.tables.table import Table
from gpmm_torch.io.tables.times import first_month, parse_times
from gpmm_torch.time.stamps import as_numbers, format_times


def read_table(path: PathLike, **options: Any) -> Table:
    """Read observations from a CSV, TSV, whitespace, xlsx, parquet or npy file.

    The encoding, delimiter, decimal mark, header and spelling of dates are detected. Where the file
    is ambiguous or damaged, a `FileFormatError` gives the row, the column and the option that
    settles it. What deserves a second look draws a `GPMMWarning`.

    Args:
        path: The file, which may be gzipped.
        **options: Columns, by name or by number from 1: `time`, `value` (by default every column of
            numbers), `start`, `end`, `error`, `series`. Spelling: `missing`, `dayfirst`,
            `date_format`, `timezone`, `year_start`, `year_end`, `decimal`,
            `delimiter`, `encoding`, `header_row`, `sheet`.
            Each means what the flag of that name does in docs/command-line.md.

    Returns:
        A table with its `time` and `values`. Printing it says what was read.

    Example:
        >>> pd.DataFrame({"Date": ["31.01.2024", "29.02.2024"], "Flow": [12.5, -999]}).to_csv(
        ...     "flow.csv", sep=";", decimal=",", index=False
        ... )
        >>> table = gt.read_table("flow.csv", missing=-999)
        >>> table.time.month.tolist(), table.values["Flow"].tolist()
        ([1, 2], [12.5, nan])
    """
    table = load_table(path, ReadOptions(**options))
    for message in table.source.warnings:
        warnings.warn(message, GPMMWarning, stacklevel=2)
    return table


def load_table(path: PathLike, options: ReadOptions) -> Table:
    """`read_table`, leaving its warnings in the table's source."""
    source = _source(path)
    body = read_body(path, options, source)
    body = with_ranges(reshaped(body, options, source), options, source)
    if body.series:
        options = replace(options, series=body.series, value=None)
    if body.bounds:
        options = replace(options, time=None, start=body.bounds[0], end=body.bounds[1])
    roles = assign_roles(body, options, source)
    if not roles.time and not roles.start:
        body = _with_blank_rows(body, source)
    times, start, end = _times(body, roles, options, source)
    if roles.series is None:
        roles = _with_series(body, roles, times.index, chosen=options.value is not None)
    missing, rows = as_list(options.missing), body.frame.index
    numbers = parse_numbers(body, roles.values, options.decimal, missing, source)
    if np.isnan(numbers).all():
        raise source.error("every value is missing.", column=roles.values[0])
    spreads = _spreads(body, roles.values, numbers, source)
    values = pd.DataFrame(numbers, index=rows, columns=roles.values)
    warn_of_missing_codes(values, source)
    errors = _errors(body, roles.error, numbers, options, source) if roles.error else None
    series = _labels(body, roles.series, source) if roles.series else None
    if series is not None and not roles.time and not roles.start:
        times = Times(pd.Index(values.groupby(series.to_numpy()).cumcount(), name="index"))
    if roles.unused:
        source.notes.append(f"{listing(roles.unused, 3)} not used")
    table = Table(
        values.set_axis(times.index), rows.to_numpy(), source, start, end, errors, series, times.grain
    )
    table = replace(
        table, stamped=times.stamped, first_month=first_month(options), ends=body.ends, spreads=spreads
    )
    return _without_padding(_sorted(table, quietly=True)) if body.padded else _sorted(table)


def load_times(path: PathLike, options: ReadOptions, prefer: str | None = None) -> tuple[Times, Source]:
    """The times in a file, in its own order. The column called `prefer` is used if there is one."""
    source = _source(path)
    body = read_body(path, options, source)
    if options.time is None and prefer in body.frame.columns:
        options = replace(options, time=prefer)
    roles = assign_roles(body, options, source, need_values=False)
    if not roles.time and not roles.start:
        raise source.error(f"none of {listing(list(body.frame.columns))} looks like a time. Give --time.")
    return parse_times(body, roles.time or [str(roles.start)], options, source), source


def _source(path: PathLike) -> Source:
    return Source("standard input" if path == "-" else os.fspath(path))


def _with_blank_rows(body: Body, source: Source) -> Body:
    """With no times, dropping a blank row would move every later value a step earlier."""
    blank, rows = body.blank_rows, body.frame.index
    double_spaced = len(rows) > 2 and (np.diff(rows) > 1).all()
    if not len(blank) or double_spaced:
        return body
    source.warn(f"{counted(len(blank), 'blank row')} taken as missing, since rows stand for times.", blank[0])
    return replace(body, frame=body.frame.reindex(np.union1d(rows, blank), fill_value=""))


def _times(
    body: Body, roles: Roles, options: ReadOptions, source: Source
) -> tuple[Times, pd.Index | None, pd.Index | None]:
    if roles.start is None or roles.end is None:
        if roles.time:
            return parse_times(body, roles.time, options, source), None, None
        return Times(pd.Index(np.arange(len(body.frame)), name="index")), None, None
    # Read as one column, so that a 31st among the ends settles the order of day and month in the starts.
    count, name = len(body.frame), f"{roles.start} / {roles.end}"
    stacked = pd.concat([body.frame[roles.start], body.frame[roles.end]])
    scratch = Source(source.name)
    try:
        both = parse_times(Body(stacked.to_frame(name), body.delimiter), [name], options, scratch)
    except (InputError, TypeError, AttributeError):
        for column in (roles.end, roles.start):  # The fault is reported in its own column.
            parse_times(body, [column], options, source)
        raise source.error(
            f"{listing([roles.start, roles.end])} are not spelled alike. Correct one."
        ) from None
    source.warnings += scratch.warnings
    start, end = both.index[:count].rename(roles.start), both.index[count:].rename(roles.end)
    if (backwards := end < start).any():
        raise source.error("the end is before the start.", body.frame.index[backwards.argmax()], roles.end)
    times = parse_times(body, roles.time, options, source) if roles.time else Times(start, both.grain)
    return times, start, end


def _with_series(body: Body, roles: Roles, times: pd.Index, *, chosen: bool) -> Roles:
    """Where times repeat, and exactly one spare column tells the repeats apart, that is the series."""
    if times.duplicated().mean() < 0.2:
        return roles
    apart = [
        name
        for name in roles.unused
        if body.frame[name].nunique() <= len(times) / 2
        and not pd.MultiIndex.from_arrays([times, body.frame[name]]).has_duplicates
    ]
    # A name and its code tell the rows apart in the same way.
    alike = all(_are_alike(body, apart[0], name) for name in apart[1:])
    if not apart or not alike or (len(roles.values) > 1 and chosen):
        return roles
    codes = [name for name in roles.values if not chosen and _are_alike(body, apart[0], name)]
    codes = codes if len(codes) < len(roles.values) else []
    values, unused = [name for name in roles.values if name not in codes], [*roles.unused, *codes]
    return replace(
        roles, series=apart[0], values=values, unused=[name for name in unused if name != apart[0]]
    )


def _are_alike(body: Body, first: str, second: str) -> bool:
    return np.array_equal(*(pd.factorize(body.frame[name])[0] for name in (first, second)))


def _labels(body: Body, name: str, source: Source) -> pd.Index:
    labels = body.frame[name].astype(TEXT).fillna("").str.normalize("NFC")
    if (labels == "").any():
        raise source.error("the row names no series. Fill it in.", (labels == "").idxmax(), name)
    source.notes.append(f"series in {quote(name)}")
    return pd.Index(labels, name=name)


def _errors(body: Body, name: str, values: np.ndarray, options: ReadOptions, source: Source) -> np.ndarray:
    errors = parse_numbers(body, [name], options.decimal, as_list(options.missing), source)[:, 0]
    bad = ~(errors >= 0) & ~np.isnan(values).all(axis=1)
    if bad.any():
        message = "the error bar is blank or negative. Give a standard deviation, or blank the value too."
        raise source.error(message, body.frame.index[bad.argmax()], name)
    source.notes.append(f"error bars in {quote(name)}")
    return errors


def _spreads(body: Body, names: list[str], numbers: np.ndarray, source: Source) -> np.ndarray | None:
    """A value that is only known to be under a limit was read as half of it, and may lie anywhere below."""
    below = is_below_limit(body, names) & ~np.isnan(numbers)
    if not below.any():
        return None
    row, column = np.argwhere(below)[0]
    source.warn(
        f"{counted(below.sum(), 'value')} such as {quote(body.frame[names[column]].iloc[row])} taken as "
        "midway between zero and the limit. If they are gaps, give them to --missing.",
        body.frame.index[row],
        names[column],
    )
    return np.where(below, numbers / np.sqrt(3), 0.0)


def _without_padding(table: Table) -> Table:
    filled = table.time[table.values.notna().any(axis=1)]
    return table.take(np.flatnonzero((table.time >= filled.min()) & (table.time <= filled.max())))


def _sorted(table: Table, quietly: bool = False) -> Table:
    time, source = table.time, table.source
    keys = [key for key in (time, table.end, table.series) if key is not None]
    repeats = pd.MultiIndex.from_arrays(keys).duplicated() if time.has_duplicates else np.zeros(1, bool)
    if repeats.any():
        at = repeats.argmax()
        (when,) = format_times(time[[at]], table.grain)
        message = f"{when} comes again ({counted(repeats.sum(), 'repeat')} in all)."
        if repeats.mean() > 0.3:
            remedy = "If the table holds several series, give --series; if this is not the time, --time."
            raise source.error(f"{message} {remedy}", table.rows[at], time.name)
        clocks = isinstance(time, pd.DatetimeIndex) and time.tz is None and time[at].hour > 0
        remedy = " If the clocks went back, give --timezone." if clocks else ""
        source.warn(f"{message} Every row is used.{remedy}", table.rows[at], time.name)
    if time.is_monotonic_increasing:
        return table
    if time.is_monotonic_decreasing:
        source.notes.append("newest first")
    elif table.series is None and not quietly:
        steps = np.diff(as_numbers(time))
        at = np.argmax(steps * np.median(steps) < 0) + 1
        source.warn("the times are out of order here, and were sorted.", table.rows[at], time.name)
    return table.take(time.argsort(kind="stable"))
