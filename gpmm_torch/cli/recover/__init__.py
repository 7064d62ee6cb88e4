"""`gpmm recover`."""

import argparse
from itertools import combinations
from pathlib import Path
from typing import Any

from gpmm_torch.cli.arguments import (
    add_format_options,
    add_output_options,
    add_run_options,
    options_from,
    positive_int,
    stddev_or_learn,
)
from gpmm_torch.cli.console import say

_EXAMPLES = """\
examples:
  undo a centred mean of 3 rows, with weights learnt from the data
    gpmm recover index.csv --window 3 --out monthly.csv --plot monthly.png
  monthly means to daily values
    gpmm recover prices.csv --period month --step 1d --out daily.csv
  weekly totals, dated by their last day, to daily counts
    gpmm recover cases.csv --all-columns --period week --align end --weights sum --step 1d

A COLUMN is a name, or a number from 1. A SPAN is a number in the time column's own
units, or for dates and times one such as 30s, 15min, 6h, 1d, week, month or quarter."""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "recover",
        help="recover the signal behind a table of averages or totals",
        description="Recover the signal behind a table of moving averages, period means or totals.",
        usage="%(prog)s FILE (--window N | --period SPAN | --weights-file FILE) [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run, parser=parser)
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV, text, xlsx, parquet or npy; - for standard input"
    )
    _add_sensor(parser)
    _add_columns(parser)
    add = add_output_options(parser)
    add("--step", metavar="SPAN", help="distance between output rows (default: the input's times)")
    add("--plot", type=Path, metavar="FILE", help="draw the result, as png, svg or pdf")
    add("--save", type=Path, metavar="FILE", help="keep the fit, for `gpmm predict` or gpmm_torch.load")
    _add_model(parser)
    add_format_options(parser)
    add_run_options(parser)


def _add_sensor(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what each row observes").add_argument
    add("--window", type=positive_int, metavar="N", help="a weighted average of N measurements")
    add("--period", metavar="SPAN", help="the mean or total over a day, week, month or other span")
    add("--spacing", metavar="SPAN", help="distance between measurements (default: that of the rows)")
    add(
        "--align",
        type=lambda word: word.replace("centre", "center"),
        choices=("start", "center", "end"),
        help="where a row's time lies in its window (default: center, or within its calendar period)",
    )
    add(
        "--weights",
        choices=("symmetric", "free", "mean", "sum"),
        help="learnt: symmetric (the default for --window) or free; fixed: mean, or sum for totals",
    )
    add("--weights-file", type=Path, metavar="FILE", help="a list of weights, or a response against time")
    add(
        "--weights-order",
        choices=("window", "response"),
        help="oldest measurement first (the default for a list), or as the reaction to a spike",
    )
    add("--normalize", action=argparse.BooleanOptionalAction, help="scale the file's weights to sum to 1")


def _add_columns(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns (detected where the file leaves one choice)")
    add, values = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--time", metavar="COLUMN", help="the times; YEAR,MONTH for a date in parts; none for even spacing")
    values("--value", action="append", metavar="COLUMN", help="the observations; repeat it for several")
    values("--all-columns", action="store_true", help="recover every column of numbers")
    add("--start", metavar="COLUMN", help="where each row's interval starts")
    add("--end", metavar="COLUMN", help="where it ends")
    add("--ends", choices=("included", "excluded"), help="whether the end's own day counts")
    add("--error", "--errors", metavar="COLUMN", help="each observation's standard deviation")
    add("--series", metavar="COLUMN", help="in a long table, the series that each row belongs to")
    add("--missing", action="append", metavar="CODE", help="a code for no value, such as -999.99; repeatable")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    kernels = ("auto", "rbf", "matern12", "matern32", "matern52", "nn")
    add("--kernel", choices=kernels, metavar="NAME", help=f"{', '.join(kernels)} (default: auto)")
    add("--uncertainty", choices=("full", "fixed"), help="fixed is quicker, and takes the fit as certain")
    add(
        "--noise-stddev",
        "--noise",
        type=stddev_or_learn,
        metavar="S",
        help="the noise in each row, 0 if exact, or learn (the default, except for period totals)",
    )
    add("--counts", action="store_const", const=True, help="the values are counts, with Poisson noise")
    add("--season", metavar="SPAN", help="the length of a known cycle, such as 7d or year")
    group = parser.add_argument_group("many series")
    add, cluster = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--share", choices=("weights", "all"), help="learn one sensor, or one whole model, from all series")
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished series here; a rerun resumes")
    cluster("--scheduler", "--cluster", metavar="ADDRESS", help="run on this Dask cluster: tcp://HOST:8786")
    cluster("--workers", type=positive_int, metavar="N", help="run on N Dask processes on this machine")


def run(arguments: argparse.Namespace) -> int:
    _check_usage(arguments)
    from gpmm_torch.cli.outputs import Outputs
    from gpmm_torch.cli.recover.fitting import FitOptions
    from gpmm_torch.cli.recover.sensor import SensorOptions
    from gpmm_torch.cli.recover.steps import recover_file
    from gpmm_torch.io.tables.options import ReadOptions

    recover_file(
        arguments.file,
        options_from(arguments, ReadOptions),
        options_from(arguments, SensorOptions),
        options_from(arguments, FitOptions),
        options_from(arguments, Outputs),
        all_columns=arguments.all_columns,
        say=say,
    )
    return 0


def _check_usage(arguments: argparse.Namespace) -> None:
    def given(flag: str) -> bool:
        return getattr(arguments, flag.replace("-", "_")) is not None

    clashes = [("window", "period"), ("weights-file", "period"), ("weights-file", "weights")]
    clashes += combinations(("noise-stddev", "counts", "error"), 2)
    clashes += [("start", other) for other in ("window", "period", "weights-file", "align")]
    for first, second in clashes:
        if given(first) and given(second):
            arguments.parser.error(f"--{first} and --{second} contradict each other. Give one of them.")
    needs = [
        ("start", "end"),
        ("end", "start"),
        ("weights-order", "weights-file"),
        ("normalize", "weights-file"),
    ]
    for flag, needed in needs:
        if given(flag) and not given(needed):
            arguments.parser.error(f"--{flag} needs --{needed}.")
