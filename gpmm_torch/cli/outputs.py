"""What `gpmm recover` and `gpmm predict` write, and where."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gpmm_torch.cli.query import Query
from gpmm_torch.cli.report import Report
from gpmm_torch.errors import InputError
from gpmm_torch.files import PathLike, atomic_write, check_writable, same_file
from gpmm_torch.io.tables.source import counted
from gpmm_torch.io.tables.writing import Curve, as_records, write_csv

_STANDARD_OUTPUT = Path("-")
_NOT_CSV = (".xlsx", ".xls", ".parquet", ".npy", ".json", ".gz", ".zip", ".png", ".pdf", ".svg", ".gpmm")


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """Each is the flag with that name. `config` is here only so that it is never written over."""

    out: Path = _STANDARD_OUTPUT
    plot: Path | None = None
    save: Path | None = None
    json: Path | None = None
    level: float = 0.95
    quiet: bool = False
    config: Path | None = None

    def check(self, *inputs: PathLike | None) -> None:
        if _STANDARD_OUTPUT in (self.plot, self.save):
            raise InputError("--plot and --save need the name of a file.")
        if self.out.suffix.lower() in _NOT_CSV:
            raise InputError(f"The output is CSV, which the name {self.out} would hide. End it in .csv.")
        named = {flag: getattr(self, flag) for flag in ("out", "plot", "save", "json")}
        files = {flag: path for flag, path in named.items() if path not in (None, _STANDARD_OUTPUT)}
        for path in files.values():
            check_writable(path, inputs=[source for source in (*inputs, self.config) if source])
        for first, second in combinations(files, 2):
            if same_file(files[first], files[second]):
                raise InputError(
                    f"--{first} and --{second} both name {files[first]}. Give each its own file."
                )


def evaluate(result: Any, queries: Query | Mapping[str, Query], level: float) -> list[Curve]:
    """Each signal at the same rows, or at its own. One that was not recovered is blank."""
    if not hasattr(result, "names"):
        assert isinstance(queries, Query)
        return [Curve(queries.at, _columns(result, queries, level))]
    if isinstance(queries, Query) and queries.over is None:  # All at once, which is much the quicker.
        values = _columns(result, queries, level)
        return [Curve(queries.at, values[:, i], str(name)) for i, name in enumerate(result.names)]
    own = [queries if isinstance(queries, Query) else queries[name] for name in result.names]
    return [
        Curve(query.at, _columns(member, query, level), str(name))
        for name, member, query in zip(result.names, result, own, strict=True)
    ]


def _columns(result: Any, query: Query, level: float) -> np.ndarray:
    from gpmm_torch.containers import as_pandas
    from gpmm_torch.inputs import as_tensor

    if getattr(result, "status", None) in ("empty", "failed"):
        return np.full((4, len(query.at)), np.nan)
    prediction = query.ask(result)
    columns = map(as_pandas, (prediction.mean, prediction.stddev, *prediction.interval(level)))
    by_signal = (column.T if isinstance(column, pd.DataFrame) else column for column in columns)
    return np.stack([as_tensor(column, "the prediction").cpu().numpy() for column in by_signal])


def write(curves: list[Curve], grain: str | None, outputs: Outputs, report: Report) -> None:
    rows = sum(len(curve.at) for curve in curves)
    report.facts["output"] = {"rows": rows, "level": outputs.level}
    if outputs.json == outputs.out:  # Both on standard output, which has room for one document.
        report.facts["recovered"] = as_records(curves, grain)
    else:
        with _opened(outputs.out) as file:
            write_csv(curves, grain, file)
    if outputs.json:
        with _opened(outputs.json) as file:
            file.write(report.to_json().encode())
    if outputs.out != _STANDARD_OUTPUT:
        report.tell(f"Wrote {counted(rows, 'row')} to {outputs.out}")


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """In binary, so that the output is UTF-8 whatever the locale."""
    if path != _STANDARD_OUTPUT:
        with atomic_write(path) as temporary, temporary.open("wb") as file:
            yield file
    elif hasattr(sys.stdout, "buffer"):
        yield sys.stdout.buffer
    else:  # A notebook, or a redirection within Python.
        yield (held := io.BytesIO())
        sys.stdout.write(held.getvalue().decode())
