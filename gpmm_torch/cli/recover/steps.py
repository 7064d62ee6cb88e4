"""From a table to files. Whatever can be refused is refused before torch is imported."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from gpmm_torch.cli.outputs import Outputs, evaluate, write
from gpmm_torch.cli.recover.fitting import FitOptions, assumes_exact, fit_table
from gpmm_torch.cli.recover.sensor import SensorOptions, sensor_for
from gpmm_torch.cli.report import Report, Say
from gpmm_torch.errors import InputError
from gpmm_torch.files import PathLike
from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.reader import load_table
from gpmm_torch.io.tables.source import listing
from gpmm_torch.io.tables.table import Table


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
    from gpmm_torch.cli.recover.picture import draw
    from gpmm_torch.devices import resolve_device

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
            write(curves, sensor.axis, outputs, report)  # A failed picture must not cost the fit.
            raise
        write(curves, sensor.axis, outputs, report)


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
