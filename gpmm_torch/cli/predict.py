"""`gpmm predict`."""

import argparse
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from gpmm_torch.cli.arguments import add_format_options, add_output_options, add_run_options, options_from
from gpmm_torch.cli.console import say
from gpmm_torch.errors import InputError


@dataclass(frozen=True)
class TimeAxis:
    """How `gpmm recover` named and wrote its times. It is saved with the fit, so that these are alike."""

    name: str | None = None
    grain: str | None = None
    zone: str | None = None
    measured: list[Any] | None = None  # the fields of the span between measurements, if they are discrete
    weights: str | None = None  # "sum" if the rows were totals


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "predict",
        help="evaluate a saved fit at other times",
        description="Evaluate a fit kept by `gpmm recover --save` at other times, without fitting again.",
        usage="%(prog)s SAVED --at FILE [options]",
    )
    parser.set_defaults(run=run)
    parser.add_argument("saved", type=Path, metavar="SAVED", help="the saved fit")
    parser.add_argument("--at", required=True, metavar="FILE", help="a table of times; - for standard input")
    parser.add_argument("--time", metavar="COLUMN", help="its column of times, if that is not evident")
    add = add_output_options(parser)
    add("--step", metavar="SPAN", help="give the total or mean over this span from each time")
    add_format_options(parser)
    add_run_options(parser, seed=False)


def run(arguments: argparse.Namespace) -> None:
    from gpmm_torch.cli.outputs import Outputs, evaluate, write
    from gpmm_torch.cli.query import Query, require_kind
    from gpmm_torch.cli.report import Report
    from gpmm_torch.io.tables import limits
    from gpmm_torch.io.tables.options import ReadOptions
    from gpmm_torch.io.tables.reader import load_times
    from gpmm_torch.io.tables.source import counted
    from gpmm_torch.time.periods import Bounds
    from gpmm_torch.time.spacing import are_whole
    from gpmm_torch.time.spans import Span
    from gpmm_torch.time.stamps import are_years, as_years
    from gpmm_torch.time.zones import in_zone, zone_named

    saved = arguments.saved
    reading, outputs = options_from(arguments, ReadOptions), options_from(arguments, Outputs)
    outputs.check(saved, arguments.at)

    from gpmm_torch import ImageRecovery, load
    from gpmm_torch.errors import FileFormatError

    report = Report(say, outputs.quiet)
    with report.catching_warnings():
        result = load(saved, arguments.device)
        if isinstance(result, ImageRecovery):
            raise FileFormatError(
                f"{saved} holds an image, which has no times. Open it with gpmm_torch.load."
            )
        kept = result.metadata.get("time_axis")
        kept = kept if isinstance(kept, dict) else {}
        axis = TimeAxis(*(kept.get(field.name) for field in fields(TimeAxis)))
        times, source = load_times(arguments.at, reading, prefer=axis.name)
        index = as_years(times.index) if axis.grain == "year" and are_years(times.index) else times.index
        if axis.zone and index.dtype.kind == "M":
            zone = zone_named(axis.zone)
            index = in_zone(index, zone) if index.tz is None else index.tz_convert(zone)
        limits.OUTPUT_POINTS.check(len(index) * len(getattr(result, "names", [None])), "The output")
        read = {"file": source.name, "format": source.notes, "rows": len(index)}
        report.tell(f"Read {counted(len(index), 'time')} from {source.name}", read=read)
        report.warn(*source.warnings)
        query, measured = Query(index), Span(*axis.measured) if axis.measured else None
        if arguments.step:
            require_kind(index, step := Span.parse(arguments.step, "--step"), "--step", source)
            over = Bounds(index, step.after(index))
            if not kept.get("weights") or (
                measured and not measured.weekmask and not are_whole(over.steps(measured))
            ):
                cause = f"whole steps of {measured}" if kept.get("weights") else "a fit that knows its steps"
                raise InputError(
                    f"--step needs {cause}. Give it to `gpmm recover`, or use observe in Python."
                )
            query = Query(index, over=over, step=measured, weights=str(axis.weights))
        elif axis.weights == "sum" and measured:
            report.tell(f"  values  are totals over {measured}; for other periods, give --step")
        try:
            curves = evaluate(result, query.named(axis.name or times.index.name), outputs.level)
        except InputError as error:
            raise source.error(f"{error} See --time and --date-format.") from None
        write(curves, axis.grain if kept else times.grain, outputs, report)
