"""Which column is which: as the user says, or as the file leaves no doubt."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpmm_torch.errors import FileFormatError, InputError
from gpmm_torch.io.tables.layout import Body
from gpmm_torch.io.tables.numbers import parse_numbers
from gpmm_torch.io.tables.options import ReadOptions, as_list
from gpmm_torch.io.tables.source import Source, listing, quote
from gpmm_torch.io.tables.spelling import Kind, folded, names_time
from gpmm_torch.io.tables.times import column_kind, date_parts

_START = re.compile(r"(?:^|[^a-z])(?:start|begin|from)(?:$|[^a-z]|date|time)")
_END = re.compile(r"(?:^|[^a-z])(?:end|stop|to|until)(?:$|[^a-z]|date|time)")


@dataclass(frozen=True)
class Roles:
    """Column names. `time` has several if a date comes in parts, and none if rows are evenly spaced."""

    time: list[str]
    values: list[str]
    start: str | None
    end: str | None
    error: str | None
    series: str | None
    unused: list[str]


def assign_roles(body: Body, options: ReadOptions, source: Source, *, need_values: bool = True) -> Roles:
    names = list(body.frame.columns)
    evenly = [folded(name) for name in as_list(options.time)] == ["none"] and "none" not in names
    given = {
        role: [] if role == "time" and evenly else _find(as_list(getattr(options, role)), role, names, source)
        for role in ("time", "value", "start", "end", "error", "series")
    }
    _check_given(given)
    taken = {name for columns in given.values() for name in columns}
    kinds = {
        name: column_kind(body.frame[name], as_list(options.missing)) for name in names if name not in taken
    }
    if not (given["time"] or given["start"] or evenly):
        given["start"], given["end"] = _bounds(kinds)
        if not given["start"]:
            spare = not need_values or bool(given["value"])
            given["time"] = _time_columns(body, kinds, spare, options, source)
        kinds = {
            name: kinds[name] for name in kinds if name not in given["time"] + given["start"] + given["end"]
        }
    values = given["value"]
    if need_values and not values:
        values = [
            name for name, kind in kinds.items() if kind is Kind.NUMBER and not _counts_rows(body, name)
        ]
        if not values and not (values := [name for name in kinds if kinds[name] is Kind.NUMBER]):
            raise _no_values(body, kinds, source)
        if len(values) > 1:  # An empty series among many is reported, not dropped.
            empty = [name for name in kinds if kinds[name] is Kind.BLANK and not name.startswith("column ")]
            values = sorted(values + empty, key={name: i for i, name in enumerate(names)}.__getitem__)
    start, end, error, series = (
        next(iter(given[role]), None) for role in ("start", "end", "error", "series")
    )
    chosen = set(values)
    return Roles(
        given["time"], values, start, end, error, series, [name for name in kinds if name not in chosen]
    )


def side_named(name: str) -> str | None:
    """Whether a column's name says that it holds each row's "start" or "end"."""
    name = re.sub(
        r"(start|begin|end)n?(?:ing|ed)|(commencing)", lambda word: word[1] or "start", folded(name)
    )
    sides = [side for side, pattern in (("start", _START), ("end", _END)) if pattern.search(name)]
    return sides[0] if len(sides) == 1 else None


def _no_values(body: Body, kinds: dict[str, Kind], source: Source) -> FileFormatError:
    for name in reversed([name for name in kinds if kinds[name] is Kind.WORDS]):
        row = (body.frame[name] != "").idxmax()
        message = f"{quote(body.frame[name][row])} is not a number, and no other column holds values."
        return source.error(f"{message} Keep units and words out of the cells.", row, name)
    return source.error(f"no column of values was found among {listing(list(body.frame))}. Give --value.")


def _find(wanted: list[str], role: str, names: list[str], source: Source) -> list[str]:
    """A name wins over a number, and an exact name over one in another case."""
    known = {str(number): name for number, name in enumerate(names, start=1)}
    known |= {folded(name): name for name in reversed(names)} | {name: name for name in names}
    found = []
    for entry in wanted:
        for piece in [entry] if entry in known or folded(entry) in known else entry.split(","):
            if (name := known.get(piece, known.get(folded(piece)))) is None:
                raise source.error(
                    f"there is no column {quote(piece)}. "
                    f"Give --{role} one of {listing(names, 10)}, or a number from 1 to {len(names)}."
                )
            found.append(name)
    return list(dict.fromkeys(found))


def _check_given(given: dict[str, list[str]]) -> None:
    if bool(given["start"]) != bool(given["end"]):
        raise InputError("--start and --end go together. With one time to a row, name it as the time.")
    roles: dict[str, str] = {}
    for role, columns in given.items():
        if len(columns) > 1 and role not in ("time", "value"):
            raise InputError(f"--{role} takes one column, not {listing(columns)}.")
        for name in columns:
            if roles.setdefault(name, role) != role and (roles[name], role) not in (
                ("time", "start"),
                ("time", "end"),
            ):
                raise InputError(f"Column {quote(name)} is given as both --{roles[name]} and --{role}.")


def _bounds(kinds: dict[str, Kind]) -> tuple[list[str], list[str]]:
    starts, ends = (
        [name for name, kind in kinds.items() if kind.is_data and pattern.search(folded(name))]
        for pattern in (_START, _END)
    )
    paired = len(starts) == len(ends) == 1 and starts != ends and kinds[starts[0]] is kinds[ends[0]]
    outranked = paired and kinds[starts[0]] is Kind.NUMBER and Kind.DATE in kinds.values()
    return (starts, ends) if paired and not outranked else ([], [])


def _time_columns(
    body: Body, kinds: dict[str, Kind], spare: bool, options: ReadOptions, source: Source
) -> list[str]:
    """`spare` says that the values need none of these columns."""

    def of_kind(kind: Kind) -> list[str]:
        return [name for name in kinds if kinds[name] is kind]

    dates, clocks, numbers = of_kind(Kind.DATE), of_kind(Kind.CLOCK), of_kind(Kind.NUMBER)
    if len(dates) == 1:
        return dates + clocks if len(clocks) == 1 else dates
    if not dates and (parts := date_parts(list(kinds))):
        return list(parts.values())
    named = [name for name in kinds if names_time(name) and kinds[name] is not Kind.BLANK]
    if len(numbers) == 1 and not spare:
        named, numbers = named if len(kinds) > 1 else [], []
    candidates = dates or clocks or named
    if len(candidates) > 1 and not dates:
        candidates = [name for name in candidates if _in_order(body, name, options)] or candidates
    if len(candidates) > 1:
        raise source.error(f"{listing(candidates)} may each be the time. Give --time, or --start and --end.")
    if candidates:
        return candidates
    if len(kinds) == 1 and spare and not options.value:
        return list(kinds)
    ordered = [name for name in dict.fromkeys(numbers[:3] + numbers[-1:]) if _in_order(body, name, options)]
    if ordered:
        return [next((name for name in ordered if not _counts_rows(body, name)), ordered[0])]
    if len(body.frame.columns) > 1:
        source.warn(
            "no column looks like a time, so rows are taken as evenly spaced. If one is, give --time."
        )
    return []


def _in_order(body: Body, name: str, options: ReadOptions) -> bool:
    """Whether a column of numbers runs one way, allowing for a repeat or a fresh start now and then."""
    try:
        steps = np.diff(parse_numbers(body, [name], options.decimal, (), Source(""))[:, 0])
    except FileFormatError:
        steps = np.diff(pd.to_numeric(body.frame[name], errors="coerce").dropna().to_numpy(float))
    return len(steps) > 0 and max((steps > 0).mean(), (steps < 0).mean()) > 0.9


def _counts_rows(body: Body, name: str) -> bool:
    """The unnamed index that pandas and R write beside named columns."""
    if name != "column 1" or len(body.frame.columns) < 3 or body.frame.columns[1] == "column 2":
        return False
    return bool((pd.to_numeric(body.frame[name], errors="coerce").diff().iloc[1:] == 1).all())
