"""From a table to files. Whatever can be refused is refused before torch is imported."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple
from functools import partial

import numpy as np

from gpmm_torch.cli.outputs import Outputs, evaluate, write
from gpmm_torch.cli.predict import TimeAxis
from gpmm_torch.cli.recover.fitting import FitOptions, fit_table
from gpmm_torch.cli.recover.plan import Input, Plan, plan_for, split_indicator
from gpmm_torch.cli.report import Report, Say
from gpmm_torch.errors import InputError
from gpmm_torch.io.tables.writing import Curve
from gpmm_torch.time.zones import zone_name


def recover_files(inputs: Sequence[Input], fitting: FitOptions, outputs: Outputs, say: Say) -> None:
    named = [
        path for each in inputs for path in (each.file, each.sensing.weights_file, each.sensing.holidays)
    ]
    outputs.check(*named, *(split_indicator(name)[0] for name in fitting.indicator))
    plan = plan_for(inputs, fitting.indicator)
    sensor, table, several = plan.sensors[0], plan.sensors[0].table, plan.several
    if not several and (fitting.checkpoint or fitting.scheduler or fitting.workers):
        raise InputError(
            "--checkpoint, --scheduler and --workers are for many series, and there is only one."
        )
    for each in plan.sensors if fitting.counts is True else ():
        if (negative := np.argwhere(each.table.values.to_numpy() < 0)).size:
            row, column = each.table.rows[negative[0, 0]], each.table.values.columns[negative[0, 1]]
            message = "a count cannot be negative. Correct it, or leave out --counts."
            raise each.table.source.error(message, row, column)

    from gpmm_torch.analysis.figures import check_figure_path
    from gpmm_torch.cli.recover.picture import draw
    from gpmm_torch.devices import resolve_device

    resolve_device(fitting.device)
    if outputs.plot:
        check_figure_path(outputs.plot)
    report = Report(say, outputs.quiet)
    _tell_what_was_read(plan, report)
    with report.catching_warnings():
        report.tell("Fitting ...")
        result = fit_table(plan, fitting)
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
            tasks.append(partial(draw, plan.sensors, result, curves, outputs.level, outputs.plot))
        _do_all(tasks)


def _tell_what_was_read(plan: Plan, report: Report) -> None:
    for sensor in plan.sensors:
        report.tell(f"{sensor.table}\n  window  {sensor}")
        if sensor.is_exact():
            report.tell("  noise   none but rounding; if the rows are noisy, give --noise-stddev learn")
    first, *others = ({"read": sensor.table.to_dict(), "window": str(sensor)} for sensor in plan.sensors)
    report.facts |= first | ({"also": others} if others else {})
    if plan.related:
        report.tell("\n".join(map(str, plan.related)), indicators=[table.to_dict() for table in plan.related])
    for table in [*(sensor.table for sensor in plan.sensors), *plan.related]:
        report.warn(*table.source.warnings)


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
