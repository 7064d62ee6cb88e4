"""From a table to files. Whatever can be refused is refused before torch is imported."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, astuple, replace
from functools import partial

import numpy as np

from gpmm_torch.cli.outputs import Outputs, evaluate, write
from gpmm_torch.cli.predict import TimeAxis
from gpmm_torch.cli.recover.fitting import FitOptions, assumes_exact, fit_table
from gpmm_torch.cli.recover.intervals import IntervalSensor, differenced
from gpmm_torch.cli.recover.sensor import Sensor, SensorOptions, spans_of
from gpmm_torch.cli.recover.sliding import SlidingSensor
from gpmm_torch.cli.report import Report, Say
from gpmm_torch.errors import InputError
from gpmm_torch.files import PathLike
from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.reader import load_table, load_times
from gpmm_torch.io.tables.source import listing
from gpmm_torch.io.tables.table import Table
from gpmm_torch.io.tables.writing import Curve
from gpmm_torch.time.zones import zone_name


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
    outputs.check(path, sensing.weights_file, sensing.holidays)
    table = load_table(path, reading)
    several = _are_several(table, reading, all_columns)
    sensor = sensor_for(table, sensing, reading)
    table = sensor.table
    if not several and (fitting.checkpoint or fitting.scheduler or fitting.workers):
        raise InputError(
            "--checkpoint, --scheduler and --workers are for many series, and there is only one."
        )
    if fitting.counts and (negative := np.argwhere(table.values.to_numpy() < 0)).size:
        row, column = table.rows[negative[0, 0]], table.values.columns[negative[0, 1]]
        raise table.source.error(
            "a count cannot be negative. Correct it, or leave out --counts.", row, column
        )

    from gpmm_torch.analysis.figures import check_figure_path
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
        report.tell("Evaluating ...")
        query = next(iter(sensor.queries.values()))
        if query.over is not None:
            what = "total" if query.weights == "sum" else "mean"
            report.tell(
                f"  output  the {what} over each whole {sensor.step} of the record, dated by its start"
            )
        zone = getattr(table.time, "tz", None)
        axis = TimeAxis(
            str(table.time.name),
            table.label,
            zone and zone_name(zone),
            list(astuple(sensor.spacing)) if sensor.spacing else None,
            sensor.regrouping,
        )
        curves: list[Curve] = []

        def write_table() -> None:
            curves.extend(evaluate(result, query if table.series is None else sensor.queries, outputs.level))
            write(curves, axis.grain, outputs, report)

        tasks: list[Callable[[], object]] = [write_table]
        if outputs.save:
            tasks.append(partial(result.save, outputs.save, {"time_axis": asdict(axis)}))
        if outputs.plot:
            tasks.append(partial(draw, sensor, result, curves, outputs.level, outputs.plot))
        _do_all(tasks)


def sensor_for(table: Table, options: SensorOptions, reading: ReadOptions | None = None) -> Sensor:
    holidays = None
    if options.holidays:
        times, source = load_times(
            options.holidays, ReadOptions(dayfirst=reading.dayfirst if reading else None)
        )
        if times.index.dtype.kind != "M":
            raise source.error("--holidays takes a list of dates, and this holds none.")
        holidays = times.index
    table, spans = spans_of(table, options, holidays)
    if options.window is not None or options.weights_file is not None:
        return SlidingSensor(table, options, spans)
    if options.cumulative:
        return IntervalSensor(differenced(table, options.ends), replace(options, weights="sum"), spans)
    if options.interval is not None or table.end is not None or options.neighbours:
        return IntervalSensor(table, options, spans)
    raise InputError(
        "Say what each row observes: --window for a moving average, --interval for a mean or total over a "
        "week, month or other span, --start or --end, --cumulative, or --weights-file."
    )


def _do_all(tasks: list[Callable[[], object]]) -> None:
    """One output that fails must not cost the others, and so the fit. The first failure is raised last."""
    failures = []
    for task in tasks:
        try:
            task()
        except Exception as error:
            failures.append(error)
    if failures:
        raise failures[0]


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
