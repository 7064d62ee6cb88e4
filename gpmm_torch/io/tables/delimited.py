"""From text to a grid of cells: comments, the delimiter, and tables lined up with spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from gpmm_torch.errors import InputError
from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.source import Source, counted, quote
from gpmm_torch.io.tables.spelling import TEXT, Kind, kind_of

SPACES = " "
ONE_COLUMN = "\x1f"
# In order of preference: a tab or semicolon is seldom anything else, a comma or space often is.
DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", SPACES: "space", ONE_COLUMN: "none"}

_COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)#*|%+|//|```\w*)")
_RULE = re.compile(r"(?=.*[-=_]{4}|.*-.*\|.*-)[-=_+|: \t]+$")
# A quoted phrase, a date with its time of day, or a run of anything but blanks.
_WORD = re.compile(r'"[^"]*"|\d+[-/.]\d+[-/.]\d+ \d+:\d\d[^ \t]*(?: [AP]M)?|[^ \t]+')
_NAME = re.compile(r"(?i:date +time\b)|\S+(?: [(\[].*?[)\]])?")


@dataclass
class Grid:
    """Every cell of a file as trimmed text, indexed by row number as an editor counts."""

    cells: pd.DataFrame
    delimiter: str | None = None
    comments: dict[int, str] = field(default_factory=dict)


def split_text(text: str, delimiter: str | None, decimal: str | None, source: Source) -> Grid:
    lines = dict(enumerate(text.rstrip("\n").split("\n"), start=1))
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[1]):
        delimiter = delimiter or declared[1]
        del lines[1]
    comments = {row: line[mark.end() :] for row, line in lines.items() if (mark := _COMMENT.match(line))}
    lines = {row: line for row, line in lines.items() if row not in comments and not _RULE.match(line)}
    if " # " in text:
        lines = {row: re.sub(r'(?<=\d) +# [^"]*$', "", line) for row, line in lines.items()}
    filled = [line for line in lines.values() if line.strip()]
    if not filled:
        raise source.error("the file holds no data.")
    delimiter = _named(delimiter) if delimiter else _detect(filled, decimal, source)
    if delimiter != ONE_COLUMN:
        source.notes.append(f"{DELIMITERS.get(delimiter, quote(delimiter))}-separated")
    if comments:
        source.notes.append(counted(len(comments), "comment line"))
    if delimiter == SPACES:
        return Grid(_tokenise(_line_up(lines, source), "\t", source), delimiter, comments)
    return Grid(_tokenise(lines, delimiter, source), delimiter, comments)


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    cells = csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(cells)]


def _named(delimiter: str) -> str:
    delimiter = {"\\t": "\t", **{name: mark for mark, name in DELIMITERS.items()}}.get(delimiter, delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\n\r':
        raise InputError(f"--delimiter is one character, tab, space or none, not {quote(delimiter)}.")
    return delimiter


def _detect(lines: list[str], decimal: str | None, source: Source) -> str:
    """The delimiter that cuts the most lines into equally many cells that make sense."""
    lines = lines[:200] + lines[200 :: len(lines) // 200 + 1]
    scores = {mark: _score([split_line(line, mark) for line in lines], mark) for mark in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    numbers = [line.strip() for line in lines if kind_of(line) is Kind.NUMBER]
    if best not in (",", ONE_COLUMN) or not any("," in line for line in numbers):
        return best if scores[best] else ONE_COLUMN
    if len(numbers) < sum(any(kind_of(cell).is_data for cell in line.split(",")) for line in lines) * 0.9:
        return best
    # Every line reads like 12,5: two columns, or one with a decimal comma.
    above = lines[: [line.strip() for line in lines].index(numbers[0])]
    if above and "," in above[-1]:
        return ","
    firsts = [float(match[1]) for line in numbers if (match := re.match(r"(-?\d+),", line))]
    in_order = len(firsts) == len(numbers) and len({np.sign(b - a) for a, b in pairwise(firsts)} | {0}) == 2
    if decimal == "," or not in_order or len(set(firsts)) < len(firsts):
        if not above and not decimal:
            source.warn(f"{quote(numbers[0])} was read as one number. For two columns, give --delimiter ,")
        return ONE_COLUMN
    if above:
        raise source.error(
            f"{quote(numbers[0])} may be two numbers or one. Give --delimiter , or --decimal ,"
        )
    return ","


def _score(rows: list[list[str]], delimiter: str) -> float:
    kinds = [[kind_of(cell) for cell in row[:50]] for row in rows]
    data = [i for i, row in enumerate(kinds) if any(kind.is_data for kind in row)]
    if not data:
        return 0.0
    width = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    if width == 1 and delimiter != ONE_COLUMN:
        return 0.0
    regular = [i for i in data if len(rows[i]) == width]
    # The wrong delimiter leaves digits in cells that are neither numbers nor dates.
    sense = [
        kind.is_data
        for i in regular
        for cell, kind in zip(rows[i], kinds[i], strict=False)
        if re.search(r"\d", cell)
    ]
    headed = regular[0] > 0 and len(rows[regular[0] - 1]) == width
    # A title is a header of one cell, so it counts for a lone column only against dates cut in pieces.
    if delimiter == ONE_COLUMN and kinds[regular[0]] != [Kind.DATE]:
        headed = False
    return (len(regular) + len(data)) / 2 * sum(sense) / max(len(sense), 1) * (2.5 if headed else 1.0)


def _line_up(lines: dict[int, str], source: Source) -> dict[int, str]:
    """Put tabs between the words. A row with a blank cell is matched by position to a full row."""
    words = {row: _WORD.findall(line) for row, line in lines.items()}
    width = Counter(len(row) for row in words.values() if row).most_common(1)[0][0]
    full = (row for row in lines if len(words[row]) == width and _has_data(words[row]))
    model = next(full, max(lines))
    for row, line in lines.items():
        if len(words[row]) == width:
            model = max(model, row)
        elif words[row] and (row < model or not _has_data(words[row][:1])) and not _mostly_data(words[row]):
            # A header's names may hold single spaces; any other such line is prose.
            phrases = re.split(r"\s{2,}|\t", line.strip()), _NAME.findall(line)
            words[row] = next((names for names in phrases if len(names) == width), words[row])
            if len(words[row]) != width and (row < model or not _has_data(words[row][1:])):
                words[row] = [" ".join(line.replace('"', "").split())]
        elif 0 < len(words[row]) < width:
            words[row] = _by_position(line, lines[model])
            if not words[row] and row > model:
                message = (
                    f"it has fewer than {width} cells, and it is unclear which is blank. Write NA there."
                )
                raise source.error(message, row)
            words[row] = words[row] or _WORD.findall(line)
    return {row: "\t".join(cells) for row, cells in words.items()}


def _has_data(words: Iterable[str]) -> bool:
    return any(kind_of(word).is_data for word in words)


def _mostly_data(words: list[str]) -> bool:
    return sum(kind_of(word).is_data for word in words) > len(words) / 2


def _by_position(line: str, model: str) -> list[str]:
    spans = [word.span() for word in _WORD.finditer(model)]
    cells = [""] * len(spans)
    for word in _WORD.finditer(line):
        under = [i for i, (start, end) in enumerate(spans) if start < word.end() and word.start() < end]
        if len(under) != 1 or cells[under[0]]:
            return []
        cells[under[0]] = word[0]
    # With single spaces and three or more columns, words shift left and position proves nothing.
    return cells if len(spans) == 2 or "  " in model.strip() or "  " in line.strip() else []


def _tokenise(lines: dict[int, str], delimiter: str, source: Source) -> pd.DataFrame:
    rows, texts = np.fromiter(lines, int), list(lines.values())
    width = 1 + max(line.count(delimiter) for line in texts)
    limits.CELLS.check(width * len(texts), source.name)
    text = "\n".join(texts) + "\n"
    if '"' in text:
        rows, width = _quoted_records(texts, rows, delimiter, source)
    # The first line fixes the number of columns for pandas.
    table = io.StringIO(delimiter.join("x" * width) + "\n" + text)
    cells = pd.read_csv(
        table, sep=delimiter, dtype=TEXT, na_filter=False, skip_blank_lines=False, skipinitialspace=True
    )
    cells = cells.set_axis(rows).set_axis(range(width), axis=1)
    return cells.fillna("").apply(lambda column: column.str.strip())


def _quoted_records(
    lines: list[str], rows: np.ndarray, delimiter: str, source: Source
) -> tuple[np.ndarray, int]:
    """The row where each record starts, and the widest record. An unclosed quote would swallow rows."""
    reader = csv.reader([*lines, ""], delimiter=delimiter, skipinitialspace=True)
    starts, width, start = [], 1, 0
    unclosed = "a quotation mark opens here and swallows the rows below. Close it or remove it."
    try:
        for record in reader:
            if start == len(lines):
                break
            inner = [line.split(delimiter) for line in lines[start + 1 : reader.line_num]]
            if reader.line_num > len(lines) or any(
                len(cells) >= len(record) and _has_data(cells[:1]) for cells in inner
            ):
                raise source.error(unclosed, rows[start])
            starts.append(start)
            width, start = max(width, len(record)), reader.line_num
    except csv.Error:
        raise source.error(unclosed, rows[start]) from None
    return rows[starts], width
