"""From files to files. Whatever can be refused is refused before torch is imported or anything is fitted."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import combinations
from pathlib import Path
from typing import IO

import numpy as np

from gpmm_torch.errors import FileFormatError, InputError
from gpmm_torch.files import PathLike, atomic_write, check_writable, same_file
from gpmm_torch.tables import limits
from gpmm_torch.tables.axis import Axis
from gpmm_torch.tables.fitting import FitOptions, assumes_exact, evaluate, fit_table
from gpmm_torch.tables.options import ReadOptions
from gpmm_torch.tables.output import Curve, as_records, write_csv
from gpmm_torch.tables.reader import load_table, load_times
from gpmm_torch.tables.report import Report, Say
from gpmm_torch.tables.sensor import SensorOptions, sensor_for
from gpmm_torch.tables.source import counted, listing
from gpmm_torch.tables.table import Table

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


def recover_file(
    path: PathLike,
    reading: ReadOptions,
    sensing: SensorOptions,
    fitting: FitOptions,
    outputs: Outputs,
    *,
    all_columns: bool,
    say: Say,
) -> None:
    outputs.check(path, sensing.weights_file)
    table = load_table(path, reading)
    several = _are_several(table, reading, all_columns)
    if not several and (fitting.checkpoint or fitting.scheduler or fitting.workers):
        raise InputError(
            "--checkpoint, --scheduler and --workers are for many series, and there is only one."
        )
    if fitting.counts and (negative := np.argwhere(table.values.to_numpy() < 0)).size:
        row, column = table.rows[negative[0, 0]], table.values.columns[negative[0, 1]]
        raise table.source.error(
            "a count cannot be negative. Correct it, or leave out --counts.", row, column
        )
    sensor = sensor_for(table, sensing)

    from gpmm_torch.analysis.figures import check_figure_path, save_figure
    from gpmm_torch.devices import resolve_device
    from gpmm_torch.tables.picture import draw

    resolve_device(fitting.device)
    if outputs.plot:
        check_figure_path(outputs.plot)
    report = Report(say, outputs.quiet)
    report.tell(f"{table}\n  window  {sensor}", read=table.to_dict(), window=str(sensor))
    if assumes_exact(sensor, fitting):
        report.tell("  noise   none but rounding; if the totals are noisy, give --noise-stddev learn")
    report.warn(*table.source.warnings)
    with report.catching_warnings():
        report.tell("Fitting ...")
        result = fit_table(sensor, fitting, several=several)
        if several:
            report.batch_findings(result, in_full=outputs.json is not None)
        else:
            report.findings(result)
        if outputs.save:
            result.save(outputs.save, metadata={"time_axis": asdict(sensor.axis)})
        at = sensor.at if table.series is not None else next(iter(sensor.at.values()))
        report.tell("Evaluating ...")
        curves = evaluate(result, sensor.axis, at, outputs.level)
        try:
            if outputs.plot:
                save_figure(draw(sensor, result, curves, outputs.level), outputs.plot)
        except Exception:
            _write(curves, sensor.axis, outputs, report)  # A failed picture must not cost the fit.
            raise
        _write(curves, sensor.axis, outputs, report)


def predict_file(
    saved: Path, at: PathLike, reading: ReadOptions, outputs: Outputs, *, device: str, say: Say
) -> None:
    outputs.check(saved, at)

    from gpmm_torch.recovery.storage import load

    report = Report(say, outputs.quiet)
    with report.catching_warnings():
        result = load(saved, device)
        try:
            axis = Axis(**result.metadata["time_axis"]) if "time_axis" in result.metadata else None
        except TypeError:
            raise FileFormatError(
                f"{saved} describes its times in a way that this version does not know."
            ) from None
        times, source = load_times(at, reading, prefer=axis.name if axis else None)
        axis = axis or Axis.of(times.index, times.grain, None)
        index = axis.conform(times.index, source.name)
        limits.OUTPUT_POINTS.check(len(index) * len(getattr(result, "names", [None])), "The output")
        read = {"file": source.name, "format": source.notes, "rows": len(index)}
        report.tell(f"Read {counted(len(index), 'time')} from {source.name}", read=read)
        report.warn(*source.warnings)
        _write(evaluate(result, axis, index, outputs.level), axis, outputs, report)


def _are_several(table: Table, reading: ReadOptions, all_columns: bool) -> bool:
    names = list(table.values.columns)
    if len(names) > 1:
        if table.series is not None or table.errors is not None:
            raise table.source.error(
                f"--series and --error go with one column. Give --value one of {listing(names)}."
            )
        if not all_columns and reading.value is None:
            raise table.source.error(
                f"{listing(names)} may each be the values. Give --value or --all-columns."
            )
    return len(names) > 1 or all_columns or table.series is not None


def _write(curves: list[Curve], axis: Axis, outputs: Outputs, report: Report) -> None:
    rows = sum(len(curve.at) for curve in curves)
    report.facts["output"] = {"rows": rows, "level": outputs.level}
    if outputs.json == outputs.out:  # Both on standard output, which has room for one document.
        report.facts["recovered"] = as_records(curves, axis.grain)
    else:
        with _opened(outputs.out) as file:
            write_csv(curves, axis.grain, file)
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
