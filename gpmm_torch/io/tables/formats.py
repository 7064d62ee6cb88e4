"""Opening a file of any supported kind. Its first bytes say which, since names often mislead."""

import datetime
import gzip
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable
from typing import IO, TypeVar

import numpy as np
import pandas as pd

from gpmm_torch.errors import GPMMError
from gpmm_torch.files import PathLike
from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.delimited import Grid, split_text
from gpmm_torch.io.tables.encoding import decode
from gpmm_torch.io.tables.layout import Body, find_body, unique_names
from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.source import Source, listing, quote
from gpmm_torch.io.tables.spelling import TEXT, folded

T = TypeVar("T")
_FRONT_MATTER = re.compile(
    r"content|cover|index|notes?\b|read ?me|about|metadata|structure|summary|info|inhalt"
)
_MOSTLY_DATA = 0.6


def read_body(path: PathLike, options: ReadOptions, source: Source) -> Body:
    """The named columns of a file, or of standard input if the path is "-"."""
    data = _read_bytes(path, source)
    if data.startswith(b"\x1f\x8b"):
        data = _guarded(
            "gzip", lambda: _read_limited(gzip.GzipFile(fileobj=io.BytesIO(data)), source), source
        )
    if data.startswith(b"PAR1") and b"\0" in data:
        return _typed(_guarded("parquet", lambda: _read_parquet(data, source), source), source)
    if data.startswith(b"\x93NUMPY"):
        return _typed(_guarded("npy", lambda: _read_npy(data, source), source), source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("this is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        grid = _guarded("xlsx", lambda: _read_xlsx(data, options.sheet, source), source)
    else:
        text = decode(data, options.encoding, source)
        if re.search(r"^\s*## ?(?:JCAMP-?DX|XYDATA) ?=", text[:100_000], re.M | re.I):
            raise source.error(
                "this is JCAMP-DX, which packs several points on a line. Export it as x,y CSV."
            )
        grid = split_text(text, options.delimiter, options.decimal, source)
    return find_body(grid, options.header_row, source)


def _read_bytes(path: PathLike, source: Source) -> bytes:
    if path == "-":
        return _read_limited(sys.stdin.buffer, source)
    limits.FILE_BYTES.check(os.stat(path).st_size, source.name)
    with open(path, "rb") as file:
        return _read_limited(file, source)


def _read_limited(file: IO[bytes] | gzip.GzipFile, source: Source) -> bytes:
    blocks, size = [], 0
    while block := file.read(1 << 24):
        size += len(block)
        limits.FILE_BYTES.check(size, source.name)
        blocks.append(block)
    return b"".join(blocks)


def _guarded(kind: str, read: Callable[[], T], source: Source) -> T:
    """Each library has its own many ways to say that a file is damaged."""
    try:
        return read()
    except GPMMError:
        raise
    except Exception as error:
        raise source.error(f"it cannot be read as {kind}: {quote(error, 90)}. Save it again.") from error


def _read_parquet(data: bytes, source: Source) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    limits.CELLS.check(file.metadata.num_rows * file.metadata.num_columns, source.name)
    frame = file.read().to_pandas(date_as_object=False)
    counts_rows = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    source.notes.append("parquet")
    return frame if counts_rows else frame.reset_index(names=[name or "time" for name in frame.index.names])


def _read_npy(data: bytes, source: Source) -> pd.DataFrame:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        raise source.error(f"it holds {array.dtype} of shape {array.shape}, not rows and columns of reals.")
    if array.ndim == 2 and array.shape[0] <= 2 < array.shape[1]:
        array = array.T
        source.notes.append("its rows taken as columns")
    source.notes.append("npy")
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    return frame if array.dtype.names else frame.set_axis([""] * frame.shape[1], axis=1)


def _typed(frame: pd.DataFrame, source: Source) -> Body:
    """Keep numbers and times as they are, and treat everything else as text."""
    if frame.empty:
        raise source.error("the file holds no data.")
    frame = frame.set_axis(unique_names([str(name) for name in frame.columns]), axis=1)
    for name in frame.columns:
        if frame[name].dtype.kind not in "iufmM":
            frame[name] = frame[name].astype(TEXT).fillna("").str.strip()
    return Body(frame.set_axis(np.arange(1, len(frame) + 1)))


def _read_xlsx(data: bytes, sheet: str | int | None, source: Source) -> Grid:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.FILE_BYTES.check(sum(part.file_size for part in archive.infolist()), source.name)
    # openpyxl warns of styles and extensions that have no bearing on the values.
    with warnings.catch_warnings(action="ignore"), pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
        names = [str(name) for name in book.sheet_names]
        best: tuple[float, str, pd.DataFrame] | None = None
        for name in names if sheet is None else [_sheet_named(names, str(sheet), source)]:
            cells = _sheet_cells(book.parse(name, header=None, dtype=object, na_filter=False))
            merit = _share_of_data(cells) * (0.5 if _FRONT_MATTER.search(folded(name)) else 1)
            best = (merit, name, cells) if best is None or merit > best[0] else best
            if merit > _MOSTLY_DATA:
                break
    assert best is not None
    _, name, cells = best
    if cells.empty:
        raise source.error(f"sheet {quote(name)} holds no data.")
    if sheet is None and len(names) > 1:
        source.warn(f"of the sheets {listing(names)}, {quote(name)} was read. Choose with --sheet.")
        source.sheet = name
    source.notes.append(f"xlsx sheet {quote(name)}")
    return Grid(cells.set_axis(np.arange(1, len(cells) + 1)))


def _sheet_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet keeps a date as its midnight. Where a column has no other times, they are only dates."""
    cells = frame.map(_cell_text).astype(TEXT)
    for name in cells:
        dated = frame[name].map(lambda cell: isinstance(cell, datetime.datetime)).to_numpy(bool)
        if dated.any() and cells[name][dated].str.endswith(" 00:00:00").all():
            cells.loc[dated, name] = cells[name][dated].str[:10]
    return cells


def _share_of_data(cells: pd.DataFrame) -> float:
    """Of the cells in columns that hold any numbers or dates. Columns of labels count for one in all."""
    if cells.empty:
        return 0.0
    filled = (cells != "").sum().to_numpy()
    data = cells.apply(lambda column: column.str.match(r"-?\d[^ ]*(?: [^ ]+)?$").sum()).to_numpy()
    labels = data < filled / 10
    return (
        float(data.sum() / (filled[~labels].sum() + filled[labels].max(initial=0))) if data.sum() > 2 else 0.0
    )


def _sheet_named(names: list[str], wanted: str, source: Source) -> str:
    known = {str(i): name for i, name in enumerate(names, 1)} | {folded(name): name for name in names}
    if folded(wanted) not in known:
        raise source.error(f"there is no sheet {quote(wanted)}. Give --sheet one of {listing(names)}.")
    return known[folded(wanted)]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # With an exponent, 1.234 cannot be taken for a thousand and more. pandas reads an error as NaN.
        return "#VALUE!" if np.isnan(cell) else np.format_float_scientific(cell, trim="0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell).strip()
