"""Finding the table in a grid of cells: the preamble, the header, the data, and notes below them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pandas as pd

from gpmm_torch.io.tables.delimited import Grid, split_line
from gpmm_torch.io.tables.source import Source, counted, quote
from gpmm_torch.io.tables.spelling import Kind, folded, heading_time, kind_of, names_time, usual_kind

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/].*|[ymd]{2,4}[-. ][-. ymdhs:]*|[kmμnc]?[msgvawk]|min|h|deg ?[cf]|[kh]?pa|k?wh|hz"
    r"|usd|eur|gbp|units?|counts|text|-|tot|avg|smp|max|std"
)
_TOTAL = re.compile(
    r"(?:grand )?(?:totals?|totale|sum|summe|gesamt|average|avg|mean|median|count|合计|合計)\b"
)
_METADATA = re.compile(
    r"title|name|units?\b|source|release|updated|notes?\b|frequency|\w*id\b|description|type|start|end|adjust"
)
_TIME_HEADING = re.compile(r"date|time|period|year|month|quarter|week|day|(?:start|end)(?: date)?")
_LONGEST_PREAMBLE = 200


@dataclass
class Body:
    """The data rows under their column names, indexed by row number. `blank_rows` lay between them.

    The other fields are what a table's shape has shown already.
    """

    frame: pd.DataFrame
    delimiter: str | None = None
    blank_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    series: str | None = None
    bounds: tuple[str, str] | None = None
    ends: str | None = None
    padded: bool = False  # whether blank values at either end only fill out a grid


class _Rows:
    """Judges rows by the columns that hold numbers or dates in the bulk of the file."""

    def __init__(self, cells: pd.DataFrame) -> None:
        self.cells, self.numbers = cells.to_numpy(object, copy=True), cells.index
        bulk = self.cells[len(cells) // 2 :]
        if (bulk[:, 0] != "").all() and not any(kind_of(cell).is_data for cell in bulk[-50:].ravel()):
            bulk = self.cells[: len(cells) // 2 + 1]
        sample = bulk[:: len(bulk) // 25 + 1]
        self.columns = [i for i, column in enumerate(sample.T) if self._holds_data(column)]

    @staticmethod
    def _holds_data(column: np.ndarray) -> bool:
        # Notes below a short table may outnumber its rows, so a third is enough.
        return usual_kind(column).is_data or sum(kind_of(cell).is_data for cell in column) > len(column) / 3

    def kinds(self, i: int) -> list[Kind]:
        return [kind_of(cell) for cell in self.cells[i, self.columns]]

    def data_cells(self, i: int) -> int:
        return sum(kind.is_data for kind in self.kinds(i))

    def is_clean(self, i: int) -> bool:
        return Kind.WORDS not in self.kinds(i)

    def is_full(self, i: int) -> bool:
        return self.is_clean(i) and self.data_cells(i) >= min(2, len(self.columns))

    def is_text(self, i: int) -> bool:
        return not self.data_cells(i) and not self.is_clean(i)


def find_body(grid: Grid, header_row: int | None, source: Source) -> Body:
    """`header_row` is the number of the row of names, 0 if there is none, or None to look for it."""
    filled = (grid.cells != "").to_numpy(bool).any(axis=1)
    cells = grid.cells[filled & (grid.cells.index > (header_row or 0))]
    rows = _Rows(cells) if len(cells) else None
    if rows is None or not rows.columns:
        raise source.error(
            "no rows of numbers were found. If there are some, try --delimiter or --header-row."
        )
    if header_row is None:
        if (header := _header_of_times(rows)) is not None:
            first = header + 1
        else:
            header, first = _below_metadata(rows) or _find_header(rows, _first_data_row(rows))
        _check_preamble(rows, header, first, source)
        header_row = 0 if header is None else rows.numbers[header]
        names = list(rows.cells[header]) if header_row else _commented_header(grid, rows.numbers[first], rows)
    else:
        first, names = 0, _given_header(grid, header_row, source) if header_row else []
    source.notes.append(f"header in row {header_row}" if header_row else f"{'a' if names else 'no'} header")
    cells = cells.iloc[first : _end_of_data(rows, first, source)]
    names = [*names, *[""] * cells.shape[1]][: cells.shape[1]]
    cells = _without_repeated_header(cells, names, source)
    _check_comments(grid, cells.index[0], rows, source)
    blank = grid.cells.index[~filled].to_numpy()
    blank = blank[(blank > cells.index[0]) & (blank < cells.index[-1])]
    return Body(_named_columns(cells, names, source), grid.delimiter, blank)


def unique_names(names: Sequence[str]) -> list[str]:
    """Names on one line each. A blank one becomes "column 3", and a repeat "Price (2)"."""
    seen: Counter[str] = Counter()
    unique = []
    for number, name in enumerate(names, start=1):
        stem = name = " ".join(unicodedata.normalize("NFC", name).split()) or f"column {number}"
        while seen[name]:
            seen[stem] += 1
            name = f"{stem} ({seen[stem]})"
        seen[name] += 1
        unique.append(name)
    return unique


def _given_header(grid: Grid, row: int, source: Source) -> list[str]:
    if row in grid.comments and grid.delimiter:
        return split_line(grid.comments[row], grid.delimiter)
    if row not in grid.cells.index:
        raise source.error(f"there is no row {row} for --header-row.")
    return list(grid.cells.loc[row])


def _header_of_times(rows: _Rows) -> int | None:
    """The first full row, if it is a run of times, or of the months by number, with data below."""
    for i in range(min(len(rows.cells) - 1, _LONGEST_PREAMBLE)):
        if len(cells := [cell for cell in rows.cells[i, rows.columns] if cell]) < max(
            3, len(rows.columns) / 2
        ):
            continue
        times = [time for cell in cells if (time := heading_time(cell))]
        if len(times) >= 3 and all(time.isdigit() for time in times):
            steps = np.diff(list(map(int, times)))
            in_order = abs(np.median(steps)) in (1, 2, 5, 10) and (steps * steps[0] > 0).all()
            below = [heading_time(cell) for cell in rows.cells[i + 1, rows.columns]]
            times = times if in_order and (not all(below) or (np.abs(steps) == 1).all()) else []
        elif sum(kind is Kind.DATE for kind in rows.kinds(i + 1)) >= 3:
            times = []
        months = [cell.lstrip("0") for cell in cells[-13:]]
        numbered = "|".join(map(str, range(1, 13))) in "|".join(months) and names_time(rows.cells[i, 0])
        return i if len(set(times)) >= max(3, len(cells) / 2) or numbered else None
    return None


def _below_metadata(rows: _Rows) -> tuple[int | None, int] | None:
    """Offices put pairs of a name and a value above the data, in its own columns, and then no header."""
    kinds = [kind_of(cell) for cell in rows.cells[:_LONGEST_PREAMBLE, 0]]
    first = next((i for i, kind in enumerate(kinds) if kind.is_data), 0)
    keys = [folded(cell) for cell in rows.cells[:first, 0]]
    if sum(_METADATA.search(key) is not None for key in keys) < 3 or any(map(_TIME_HEADING.fullmatch, keys)):
        return None
    titles = [
        i
        for i, key in enumerate(keys)
        if key in ("title", "name", "") and all(rows.cells[i, rows.columns[1:]])
    ]
    if not _METADATA.search(keys[-1]) or not titles:
        return (None, first) if _METADATA.search(keys[-1]) else None
    rows.cells[titles[0], 0] = "date"
    return titles[0], first


def _first_data_row(rows: _Rows) -> int:
    count = len(rows.cells)

    def is_heading(i: int) -> bool:
        return rows.is_text(i) and Kind.BLANK not in rows.kinds(i)

    def has_time_name(i: int) -> bool:
        return is_heading(i) and any(map(names_time, rows.cells[i]))

    def is_preamble(i: int) -> bool:
        """A line such as "2024-05-01,12" may stand just above the header, where the time is first named."""
        below = [j for j in range(i + 1, min(i + 4, count - 1)) if is_heading(j)]
        if not below or len(rows.columns) == 1:
            return False
        return i == 0 or (has_time_name(below[0]) and not any(map(has_time_name, range(i))))

    starts = (i for i in range(count) if rows.is_full(i) and not is_preamble(i))
    first = next(chain(starts, (i for i in range(count) if rows.data_cells(i))))
    # Rows just above with blank or damaged cells are data too, and must not pass for preamble.
    while first and (rows.is_clean(first - 1) or rows.kinds(first - 1)[0].is_data):
        first -= 1
    numbered = ["", *map(str, range(rows.cells.shape[1] - 1))]  # How pandas heads unnamed columns.
    return first + (count > first + 1 and list(rows.cells[first]) == numbered)


def _find_header(rows: _Rows, first: int) -> tuple[int | None, int]:
    """The header, among rows of names, groups and units just above the data, and where the data start."""

    def may_be_header(i: int) -> bool:
        named = rows.cells[i] != ""
        return named.sum() >= min(2, len(rows.columns)) or named[rows.columns[1:]].any()

    def merit(i: int) -> tuple[float, int]:
        names = {folded(cell) for cell in rows.cells[i]} - {""}
        units = sum(_UNIT.fullmatch(name) is not None for name in names)
        return len(names) - units / 2 + any(map(names_time, names)) - rows.data_cells(i), i

    if len(rows.columns) == 1 and first:
        bracketed = first > 1 and re.fullmatch(r"[(\[].*[)\]]", rows.cells[first - 1, rows.columns[0]])
        if rows.cells.shape[1] == 1:
            return first - 1 - bool(bracketed), first
    while len(rows.columns) > 1 and first + 1 < len(rows.cells) and set(rows.cells[first]) <= {"", "-"}:
        first += 1  # A row of units, for columns that have none.
    candidates = [i for i in range(max(first - 3, 0), first) if may_be_header(i)]
    if not candidates:
        return None, first
    header = max(candidates, key=merit)
    return header, next((i for i in range(header + 1, first) if rows.data_cells(i)), first)


def _check_preamble(rows: _Rows, header: int | None, first: int, source: Source) -> None:
    """Warn of any row above the data that may be data after all."""
    if skipped := first - (header is not None):
        source.notes.append(f"{counted(skipped, 'row')} of preamble")
    for i in range(first):
        cells = [folded(cell) for cell in rows.cells[i] if cell]
        if i == header:
            numeric = rows.data_cells(i) or (len(cells) == 1 and re.search(r"\d[.,]\d", cells[0]))
            if numeric and not any(map(names_time, cells)) and sum(map(bool, map(heading_time, cells))) < 3:
                source.warn("this was taken as the header. If it is not, give --header-row.", rows.numbers[i])
        elif _METADATA.search(folded(rows.cells[i, 0])) and not kind_of(rows.cells[i, 0]).is_data:
            continue
        elif rows.is_full(i) or (
            header is not None and i > header and not any(_UNIT.fullmatch(cell) for cell in cells)
        ):
            message = f"{quote(' '.join(cells))} was left out as preamble. If it is data, give --header-row."
            source.warn(message, rows.numbers[i])


def _commented_header(grid: Grid, first_row: int, rows: _Rows) -> list[str]:
    """numpy and gnuplot keep the names in the last comment above the data."""
    above = [text for row, text in grid.comments.items() if row < first_row and re.search(r"\w", text)]
    names = split_line(above[-1], grid.delimiter) if above and grid.delimiter else []
    fits = rows.columns[-1] < len(names) <= rows.cells.shape[1] and all(len(name) < 30 for name in names)
    return names if fits and not any(kind_of(name).is_data for name in names) else []


def _end_of_data(rows: _Rows, first: int, source: Source) -> int:
    def is_total(i: int) -> bool:
        labelled = any(_TOTAL.match(folded(cell)) for cell in rows.cells[i])
        return labelled and not rows.kinds(i)[0].is_data

    end = len(rows.cells)
    while end > first + 1 and (rows.is_text(end - 1) or is_total(end - 1)):
        end -= 1
    if end < len(rows.cells):
        text = quote(" ".join(filter(None, rows.cells[end])))
        left_out = counted(len(rows.cells) - end, "row")
        source.warn(f"{left_out} of notes or totals left out below the data, from {text}.", rows.numbers[end])
    return end


def _without_repeated_header(cells: pd.DataFrame, names: list[str], source: Source) -> pd.DataFrame:
    """Files that were joined end to end repeat their header."""
    if not any(names) or not (cells.iloc[:, 0] == names[0]).any():
        return cells
    repeats = (cells == names).all(axis=1)
    if not repeats.any() or repeats.all():
        return cells
    source.notes.append(counted(repeats.sum(), "repeated header"))
    return cells[~repeats]


def _check_comments(grid: Grid, first_row: int, rows: _Rows, source: Source) -> None:
    for row, text in grid.comments.items():
        cells = split_line(text, grid.delimiter or ",") if row >= first_row - 1 else []
        if len(cells) > rows.columns[-1] and all(kind_of(cells[i]).is_data for i in rows.columns):
            source.warn("this looks like data, but begins with a comment mark and was left out.", row)
            return


def _named_columns(cells: pd.DataFrame, names: list[str], source: Source) -> pd.DataFrame:
    filled = (cells != "").to_numpy(bool)
    used = np.flatnonzero(filled.any(axis=0) | np.array([bool(name) for name in names]))
    if any(names):
        width = max(i for i, name in enumerate(names) if name) + 1
    else:
        width = np.flatnonzero(filled.mean(axis=0) > 0.2).max(initial=0) + 1
    # An unquoted 1,234.5 or 12,5 falls in two, and pushes the rest of its row to the right.
    spilled = [
        (np.argmax(filled[:, i]), i) for i in used[used >= width] if usual_kind(cells.iloc[:, i]).is_data
    ]
    shifted = np.flatnonzero(filled[:, width:].any(axis=1))
    if spilled or (len(shifted) and usual_kind(cells.iloc[shifted, width - 1]) != _kind(cells, width - 1)):
        raise source.error(
            f"it has more cells than the {width} of the table. Put quotes round numbers that hold "
            "the delimiter, or give --delimiter or --header-row.",
            cells.index[min(spilled)[0] if spilled else shifted[0]],
        )
    return cells.set_axis(unique_names(names), axis=1).iloc[:, : used[-1] + 1]


def _kind(cells: pd.DataFrame, column: int) -> Kind:
    return usual_kind(cells.iloc[:: len(cells) // 50 + 1, column])
