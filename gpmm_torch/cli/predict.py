"""`gpmm predict`."""

import argparse
from pathlib import Path
from typing import Any

from gpmm_torch.cli.arguments import add_format_options, add_output_options, add_run_options, options_from
from gpmm_torch.cli.console import say
from gpmm_torch.errors import FileFormatError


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
    add_output_options(parser)
    add_format_options(parser)
    add_run_options(parser, seed=False)


def run(arguments: argparse.Namespace) -> None:
    from gpmm_torch.cli.outputs import Outputs, evaluate, write
    from gpmm_torch.cli.report import Report
    from gpmm_torch.io.tables import limits
    from gpmm_torch.io.tables.options import ReadOptions
    from gpmm_torch.io.tables.reader import load_times
    from gpmm_torch.io.tables.source import counted
    from gpmm_torch.time.axis import Axis

    saved = arguments.saved
    reading, outputs = options_from(arguments, ReadOptions), options_from(arguments, Outputs)
    outputs.check(saved, arguments.at)

    from gpmm_torch import load

    report = Report(say, outputs.quiet)
    with report.catching_warnings():
        result = load(saved, arguments.device)
        try:
            axis = Axis(**result.metadata["time_axis"]) if "time_axis" in result.metadata else None
        except TypeError:
            raise FileFormatError(
                f"{saved} describes its times in a way that this version does not know."
            ) from None
        times, source = load_times(arguments.at, reading, prefer=axis.name if axis else None)
        axis = axis or Axis.of(times.index, times.grain, None)
        index = axis.conform(times.index, source.name)
        limits.OUTPUT_POINTS.check(len(index) * len(getattr(result, "names", [None])), "The output")
        read = {"file": source.name, "format": source.notes, "rows": len(index)}
        report.tell(f"Read {counted(len(index), 'time')} from {source.name}", read=read)
        report.warn(*source.warnings)
        write(evaluate(result, axis, index, outputs.level), axis, outputs, report)
