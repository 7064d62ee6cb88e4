"""Labels that name a range: 1-4, 90+, under 1, (0, 5], 2020-01-06/2020-01-12."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpmm_torch.io.tables.layout import Body, unique_names
from gpmm_torch.io.tables.options import ReadOptions, as_list
from gpmm_torch.io.tables.source import Source, counted, quote
from gpmm_torch.io.tables.spelling import TEXT, Kind, are_fiscal_years, folded, kind_of, names_time

_NUMBER = r"-?\d+(?:\.\d+)?"
_WORDS = r"^(?:ages?d? ?|y_?(?=\d|[lg][te]))| ?\b(?:years?|yrs?|jahre?|ans|años)\b(?: old| of age)?"
_SHAPES = (
    rf"(?P<low>{_NUMBER}) ?(?:-|–|—|to|bis|à|a|\.\.) ?(?P<open>< ?|under |unter )?(?P<high>{_NUMBER})",
    rf"(?P<open>[(\[])(?P<low>{_NUMBER}), ?(?P<high>{_NUMBER})[)\]]",
    rf"(?P<low>{_NUMBER})(?P<endless> ?\+| ?-| plus| (?:and|or|&) (?:over|older|above|more|up))",
    rf"(?P<endless>(?:>=?|≥|ge|over|above) ?)(?P<low>{_NUMBER})",
    rf"(?P<open><|lt|under|less than|below|unter) ?(?P<high>{_NUMBER})",
    rf"(?:<=|≤|up to) ?(?P<high>{_NUMBER})",
    rf"(?P<low>(?P<high>{_NUMBER}))(?P<single>)",
)
_BETWEEN_DATES = r"(?<=\d{4}-\d\d-\d\d)/| +(?:-|–|to|bis) +| ?– ?"
_NO_RANGE = re.compile(r"(?:all|total|unknown|not stated|n/?a|unk|insgesamt)\b.*")
_OLDEST = 110  # where life tables close their open group
_LEADING = 8


def with_ranges(body: Body, options: ReadOptions, source: Source) -> Body:
    """With a column of such labels as two, of starts and ends. The ends come last, so no column moves."""
    names, asked = list(body.frame), {folded(name) for name in as_list(options.time)}
    if options.start is not None or options.date_format:
        return body
    leading = [n for i, n in enumerate(names, 1) if (asked & {folded(n), str(i)} if asked else i <= _LEADING)]
    taken = {folded(name) for role in ("value", "series") for name in as_list(getattr(options, role))}
    texts = [
        name for name in leading if body.frame[name].dtype.kind not in "iufmM" and folded(name) not in taken
    ]
    # Beside a column of times, age groups are the series.
    timed = any(_holds_times(body.frame[name]) for name in leading if folded(name) not in taken)
    for name in texts if len(asked) < 2 else ():
        cells = body.frame[name].astype(object)
        sample = cells.iloc[:: len(cells) // 30 + 1]
        if sample.map(_dates).notna().mean() > 0.7:
            pairs, ends = cells.map(_dates), None
        elif (asked or not timed) and sample.map(_is_range).mean() > 0.5 and not are_fiscal_years(cells):
            pairs, ends = _numbers(cells, source), "excluded"
        else:
            continue
        if _parsed(name) or _dates(name):
            raise source.error(
                f"the row of {quote(name)} was taken as the header. Correct its values, or give --header-row."
            )
        rows = _labelled(cells, pairs, source)
        end = unique_names([*names, f"{name} end"])[-1]
        sides = {side: pairs[rows].str[i].astype(TEXT) for i, side in enumerate((name, end))}
        source.notes.append(f"ranges in {quote(name)}")
        return replace(body, frame=body.frame[rows].assign(**sides), bounds=(name, end), ends=ends)
    return body


def _holds_times(column: pd.Series) -> bool:
    if column.dtype.kind in "mM":
        return True
    last = str(column.iloc[-1])
    return (
        not _is_range(last)
        and (kind_of(last) is Kind.DATE or names_time(str(column.name)))
        and column.nunique() > 1
    )


def _parsed(cell: str) -> dict[str, str | None] | None:
    text = re.sub(_WORDS, "", re.sub(r"(?<=\d),(?=\d{3}\b)", "", folded(cell))).strip()
    return next((match.groupdict() for shape in _SHAPES if (match := re.fullmatch(shape, text))), None)


def _is_range(cell: str) -> bool:
    found = _parsed(cell) or {}
    low, high = found.get("low"), found.get("high")
    return low is not None and high is not None and "single" not in found and float(low) <= float(high)


def _dates(cell: str) -> list[str] | None:
    sides = re.split(_BETWEEN_DATES, cell)
    return sides if len(sides) == 2 and all(kind_of(side) is Kind.DATE for side in sides) else None


def _numbers(cells: pd.Series, source: Source) -> pd.Series:
    """Each label's start and its excluded end, as text."""
    found = {cell: parts for cell in cells.unique() if (parts := _parsed(cell))}
    labels = pd.DataFrame(list(found.values()), list(found)).reindex(
        columns=["low", "high", "open", "single"]
    )
    low, high = labels["low"].astype(float), labels["high"].astype(float)
    # 0-4 is followed by 5-9 where the end counts, and 0-5 by 5-10 where it does not.
    closed = labels["open"].isna() & high.notna()
    digit = 10.0 ** -labels["high"].fillna("").str.partition(".")[2].str.len().max()
    ranges = high[closed & labels["single"].isna()]
    counts_end = np.round(ranges + digit, 9).isin(low).sum() > ranges.isin(low).sum()
    high = np.round(high + digit * (closed & (counts_end | (high == low))), 9)
    low += digit * (counts_end & labels.index.str.match(r"(?i)>(?!=)|over|above") & low.isin(ranges))  # >84
    width = (high - low).max()
    if low.isna().any():
        reach = high[low.isna()].min()
        low = low.fillna(start := 0.0 if 0 < reach <= 4 * width else reach - 2 * width)
        if start:
            _warn_of_open(cells, labels.index[labels["low"].isna()][0], f"start at {start:g}", source)
    if high.isna().any():
        last = low[high.isna()].max()
        ages = re.search(r"\b(?:age|alter|âge|edad)", folded(str(cells.name))) and 60 <= last < _OLDEST
        _warn_of_open(
            cells,
            low[high.isna()].idxmax(),
            f"end at {(end := _OLDEST if ages else last + 2 * width):g}",
            source,
        )
        high = high.fillna(end)
    return cells.map({cell: [f"{a:.12g}", f"{b:.12g}"] for cell, a, b in zip(found, low, high, strict=True)})


def _warn_of_open(cells: pd.Series, cell: str, taken: str, source: Source) -> None:
    message = f"{quote(cell)} is open, and was taken to {taken}. To say otherwise, write it as a range."
    source.warn(message, (cells == cell).idxmax(), str(cells.name))


def _labelled(cells: pd.Series, pairs: pd.Series, source: Source) -> np.ndarray:
    """The rows that have a range. Totals and unknowns have none; anything else is a mistake."""
    rest = cells[pairs.isna()]
    for row, cell in rest.items():
        if not _NO_RANGE.fullmatch(folded(cell)):
            raise source.error(
                f"{quote(cell)} is not a range like the others. Correct it.", row, str(cells.name)
            )
    if len(rest):
        source.warn(
            f"{counted(len(rest), 'row')} with no range left out, from {quote(rest.iloc[0])}.", rest.index[0]
        )
    return pairs.notna().to_numpy()
