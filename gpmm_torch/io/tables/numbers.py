"""From cells to numbers: decimal marks, thousands separators, and the ways of saying "missing"."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpmm_torch.errors import InputError
from gpmm_torch.io.tables.layout import Body
from gpmm_torch.io.tables.source import Source, counted, quote
from gpmm_torch.io.tables.spelling import BLANKS, SPREADSHEET_ERRORS, TEXT, folded

_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_BELOW = r"^[<≤] ?([0-9.,])"
_GROUPED = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_SPELLED = {
    decimal: rf"[-+]?(?:(?:[1-9][0-9]{{0,2}}(?:(?:{group}[0-9][0-9])*[{group} '][0-9]{{3}})+|[0-9]+)"
    rf"(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?"
    for decimal, group in ((".", ","), (",", r"\."))
}
_USUAL_CODES = re.compile(
    r"-9+(?:\.9+)?|9{2,}(?:\.9+)?|-9{2,}[0-8]|-?(?:8888|7777|3276[78]|65535|214748364[78])"
)


def parse_numbers(
    body: Body, names: Sequence[str], decimal: str | None, missing: Sequence[str] | None, source: Source
) -> np.ndarray:
    """The named columns as float64 of shape (rows, columns), NaN where a value is missing.

    `missing` lists the codes for that, and is None for a column that may miss nothing.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal is a point or a comma, not {quote(decimal)}.")
    frame = body.frame[list(names)]
    is_text = np.array([dtype.kind not in "iuf" for dtype in frame.dtypes])
    numbers = np.empty(frame.shape)
    numbers[:, ~is_text] = frame.loc[:, ~is_text].to_numpy(float, na_value=np.nan)
    if is_text.any():
        numbers[:, is_text] = _parse_text(frame.loc[:, is_text], body, decimal, missing, source)
    if missing is not None:
        numbers[is_below_limit(body, names)] /= 2
    for code in pd.to_numeric(pd.Series([code.replace(",", ".") for code in missing or ()]), errors="coerce"):
        with np.errstate(over="ignore"):  # A code stored in single precision is not quite itself.
            numbers[(numbers == code) | (numbers == float(np.float32(code)))] = np.nan
    if np.isinf(numbers).any():
        row, column = np.argwhere(np.isinf(numbers))[0]
        message = "the value is infinite. Correct it, or give --missing inf."
        raise source.error(message, frame.index[row], names[column])
    return numbers


def is_below_limit(body: Body, names: Sequence[str]) -> np.ndarray:
    """Which cells are written as "<1"."""
    below = np.zeros((len(body.frame), len(names)), bool)
    for place, name in enumerate(names):
        if body.frame[name].dtype.kind not in "iufmM":
            below[:, place] = body.frame[name].str.match(_BELOW).to_numpy(bool, na_value=False)
    return below


def warn_of_missing_codes(values: pd.DataFrame, source: Source) -> None:
    """Point out a value such as -999 that stands far from all the others in its column."""
    for name, column in zip(values.columns, values.to_numpy().T, strict=True):
        distinct = np.unique(column[~np.isnan(column)])
        coded = [x for x in (*distinct[:2], *distinct[-2:]) if _is_usual_code(x)]
        rest = distinct[~np.isin(distinct, coded)]
        for code in coded if len(rest) > 1 else ():
            gap = max(rest[0] - code, code - rest[-1])
            if gap > (rest[-1] - rest[0]) or (code < -90 and rest[0] >= 0):
                rows = values.index[column == code]
                source.warn(
                    f"{code:.10g} ({counted(len(rows), 'time')}) looks like a code for a missing value, "
                    f"but was used as data. If it is one, give --missing {code:.10g}",
                    rows[0],
                    name,
                )
                return


def _is_usual_code(value: float) -> bool:
    spellings = f"{value:.7g}", f"{value:.10g}"
    return abs(value) >= 1e20 or any(_USUAL_CODES.fullmatch(text) for text in spellings)


def _parse_text(
    frame: pd.DataFrame, body: Body, decimal: str | None, missing: Sequence[str] | None, source: Source
) -> np.ndarray:
    def place(mask: pd.Series) -> tuple[str, int, str]:
        row, column = np.argwhere(mask.to_numpy(bool).reshape(frame.shape, order="F"))[0]
        return quote(frame.iat[row, column]), frame.index[row], frame.columns[column]

    cells = _stacked(frame)
    if (failed := cells.isin(SPREADSHEET_ERRORS)).any():
        text, row, column = place(failed)
        count = counted(failed.sum(), "spreadsheet error")
        source.warn(f"{count} such as {text} taken as missing.", row, column)
    blank = cells.isin(BLANKS | {folded(code) for code in missing or ()})
    cells = cells.mask(blank, "0")
    cells = _tidied(cells if missing is None else cells.str.replace(_BELOW, r"\1", regex=True))
    if decimal is None:
        decimal = _evident_decimal(cells) or "."
        if not _evident_decimal(cells) and (unsure := cells.str.fullmatch(_GROUPED)).any():
            decimal = _likely_decimal(cells[~blank], body, place(unsure), source)
    if decimal == "," and "decimal comma" not in source.notes:
        source.notes.append("decimal comma")
    if (bad := ~cells.str.fullmatch(_SPELLED[decimal] + "|[-+]?inf(?:inity)?")).any():
        text, row, column = place(bad)
        other_mark = cells[bad].str.fullmatch(_SPELLED[",.".replace(decimal, "")]).all()
        remedy = (
            f"The other numbers have {quote(decimal)} as their decimal mark. Correct it, or give --decimal."
            if other_mark
            else f"Correct it{'' if missing is None else f', or give --missing {text} if it marks no value'}."
        )
        raise source.error(f"{text} is not a number. {remedy}", row, column)
    cells = cells.str.replace("[ ',]" if decimal == "." else "[ '.]", "", regex=True).str.replace(",", ".")
    numbers = np.where(blank, np.nan, cells.to_numpy(object).astype(float))
    return numbers.reshape(frame.shape, order="F")


def _stacked(frame: pd.DataFrame) -> pd.Series:
    return pd.concat([frame[name].astype(TEXT) for name in frame], ignore_index=True).fillna("").str.lower()


def _tidied(cells: pd.Series) -> pd.Series:
    """Without currency and per cent signs, typographic characters and accountants' brackets."""
    odd = ~cells.str.fullmatch(_PLAIN)
    if not odd.any():
        return cells
    # Superscripts would become digits under NFKC: 10² is not 102.
    tidy = cells[odd].str.replace("[²³¹⁰-⁹]", "^", regex=True).str.normalize("NFKC").astype(TEXT)
    for pattern, replacement in (
        ("[−–]", "-"),
        ("’", "'"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.+)-$", r"-\1"),
        (r"^([-+]?)[$€£¥] ?", r"\1"),
        (r" ?[%$€£¥]$", ""),
        (r"([0-9.])d([-+]?[0-9])", r"\1e\2"),
    ):
        tidy = tidy.str.replace(pattern, replacement, regex=True)
    return cells.mask(odd, tidy)


def _evident_decimal(cells: pd.Series) -> str | None:
    """The decimal mark, if some cell makes sense with only one of the two."""
    point, comma = (cells.str.fullmatch(_SPELLED[mark]) for mark in ".,")
    votes = {".": (point & ~comma).sum(), ",": (comma & ~point).sum()}
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _likely_decimal(cells: pd.Series, body: Body, example: tuple[str, int, str], source: Source) -> str:
    """Every mark has three digits after it, as in 1,234: a thousand and more, or one and a bit."""
    text, row, column = example
    mark, other = (",", ".") if "," in text else (".", ",")
    if mark == "." and body.delimiter == ",":
        return "."
    if elsewhere := _evident_decimal(_tidied(_stacked(body.frame.iloc[:: len(body.frame) // 500 + 1]))):
        return elsewhere
    marked = cells.str.contains(mark, regex=False)
    # A program that writes 12 for 12.000 would not write 1.230.
    groups = (~marked & (cells != "0")).any() and (marked & cells.str.endswith("0")).any()
    if mark == "." and body.delimiter != ";" and not groups:
        return "."
    if mark == "," and body.delimiter not in (",", ";") and not groups:
        message = f"{text} may have a decimal comma or a thousands comma. Give --decimal , or --decimal ."
        raise source.error(message, row, column)
    decimal = other if groups or body.delimiter == mark else mark
    role = "decimal mark" if decimal == mark else "thousands separator"
    unless = "," if decimal == "." else "."
    source.warn(
        f"the mark in {text} was read as a {role}. If it is not, give --decimal {unless}", row, column
    )
    return decimal
