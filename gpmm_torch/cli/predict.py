"""`gpmm predict`."""

import argparse
from pathlib import Path
from typing import Any

from gpmm_torch.cli.arguments import add_format_options, add_output_options, add_run_options, options_from
from gpmm_torch.cli.console import say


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
    from gpmm_torch.tables.commands import Outputs, predict_file
    from gpmm_torch.tables.options import ReadOptions

    reading, outputs = options_from(arguments, ReadOptions), options_from(arguments, Outputs)
    predict_file(arguments.saved, arguments.at, reading, outputs, device=arguments.device, say=say)
