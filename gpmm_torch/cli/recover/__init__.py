"""`gpmm recover`."""

import argparse
from itertools import chain, product
from pathlib import Path
from typing import Any

from gpmm_torch.cli.arguments import (
    add_format_options,
    add_output_options,
    add_run_options,
    number_or_learn,
    options_from,
    positive_int,
    stddev_or_learn,
)
from gpmm_torch.cli.console import say
from gpmm_torch.time.align import ALIGNMENTS

_EXAMPLES = """\
examples:
  undo a centred mean of 3 rows, with weights learnt from the data
    gpmm recover index.csv --window 3 --out monthly.csv --plot monthly.png
  monthly means to daily values
    gpmm recover prices.csv --interval month --step 1d --out daily.csv
  weekly totals, dated by their last day, to daily counts
    gpmm recover cases.csv --all-columns --interval week --align end --weights sum --step 1d
  quarters to months, guided by a related monthly series
    gpmm recover gdp.csv --interval quarter --weights sum --indicator exports.csv
  daily totals, with some hourly readings
    gpmm recover days.csv --interval day --weights sum --step 1h --also hours.csv --interval 1h

A COLUMN is a name, or a number from 1. A SPAN is a number in the time column's own
units, or for dates and times one such as 30s, 15min, 1d, business-day, week or month."""
_OF_ALL_FILES = (
    *("out", "level", "json", "quiet", "step", "plot", "save", "device", "seed", "all_columns"),
    *("kernel", "uncertainty", "positive", "counts", "season", "indicator"),
    *("share", "checkpoint", "scheduler", "workers"),
)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "recover",
        help="recover the signal behind a table of averages or totals",
        description="Recover the signal behind a table of moving averages, period means or totals.",
        usage="%(prog)s FILE (--window N | --interval SPAN | --weights-file FILE) [options]",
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
    add("--interval", metavar="SPAN", help="the mean or total over a day, week, month or other span")
    add("--period", dest="interval", help=argparse.SUPPRESS)  # Its older name, which in Python is the season.
    add("--cumulative", action="store_const", const=True, help="the rows are readings of a running total")
    add("--spacing", metavar="SPAN", help="distance between measurements (default: that of the rows)")
    add(
        "--align",
        type=lambda word: word.replace("centre", "center"),
        choices=tuple(ALIGNMENTS),
        metavar="SIDE",
        help="where a row's time lies in its window: start, center or end (default: center, or within its "
        "calendar period). For an even window also center-early, as in pandas, or center-late",
    )
    add(
        "--weights",
        choices=("symmetric", "free", "exponential", "gaussian", "mean", "sum"),
        metavar="NAME",
        help="learnt: symmetric (the default for --window), free, or the width of an exponential or gaussian "
        "response; fixed: mean, or sum for totals",
    )
    add("--width", metavar="SPAN", help="that response's time constant or standard deviation, if known")
    add("--weights-file", type=Path, metavar="FILE", help="a list of weights, or a response against time")
    add(
        "--weights-order",
        choices=("window", "response"),
        help="oldest measurement first (the default for a list), or as the reaction to a spike",
    )
    add(
        "--noise-stddev",
        type=stddev_or_learn,
        metavar="S",
        help="the noise in each row, 0 if exact, or learn (the default, except for separate intervals)",
    )
    add("--noise", dest="noise_stddev", type=stddev_or_learn, help=argparse.SUPPRESS)  # in Python, a variance
    add("--holidays", type=Path, metavar="FILE", help="a list of dates that are no business days")
    add("--normalize", action=argparse.BooleanOptionalAction, help="scale the file's weights to sum to 1")


def _add_columns(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns (detected where the file leaves one choice)")
    add, values = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--time", metavar="COLUMN", help="the times; YEAR,MONTH for a date in parts; none for even spacing")
    values("--value", action="append", metavar="COLUMN", help="the observations; repeat it for several")
    values("--all-columns", action="store_true", help="recover every column of numbers")
    add(
        "--start",
        metavar="COLUMN",
        help="where each row's interval starts; alone, it runs until the next row",
    )
    add("--end", metavar="COLUMN", help="where it ends; alone, it runs from the row before")
    add("--ends", choices=("included", "excluded"), help="whether the end's own day counts")
    add("--error", "--errors", metavar="COLUMN", help="each observation's standard deviation")
    add("--series", metavar="COLUMN", help="in a long table, the series that each row belongs to")
    add("--missing", action="append", metavar="CODE", help="a code for no value, such as -999.99; repeatable")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    kernels = ("auto", "rbf", "matern12", "matern32", "matern52", "nn")
    add("--kernel", choices=kernels, metavar="NAME", help=f"{', '.join(kernels)} (default: auto)")
    add("--uncertainty", choices=("full", "fixed"), help="fixed is quicker, and takes the fit as certain")
    either = argparse.BooleanOptionalAction
    add("--positive", action=either, help="the signal is never below zero (default: weighed by the data)")
    add("--counts", action=either, help="it counts events, with Poisson scatter (default: weighed too)")
    add(
        "--season",
        action="append",
        metavar="SPAN",
        help="a known cycle, such as 7d or year; repeatable; or none",
    )
    add(
        "--indicator",
        action="append",
        metavar="FILE",
        help="a related finer series, or FILE:COLUMN; repeatable",
    )
    add = parser.add_argument_group("several sensors on one signal").add_argument
    add("--also", nargs=argparse.REMAINDER, help="another FILE, and then the flags that say what it observes")
    add(
        "--gain",
        type=number_or_learn,
        metavar="G",
        help="what this file multiplies the signal by, or learn (1)",
    )
    add("--offset", type=number_or_learn, metavar="C", help="what it adds, or learn (0)")
    group = parser.add_argument_group("many series")
    add, cluster = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--share", choices=("weights", "all"), help="learn one sensor, or one whole model, from all series")
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished series here; a rerun resumes")
    cluster("--scheduler", "--cluster", metavar="ADDRESS", help="run on this Dask cluster: tcp://HOST:8786")
    cluster("--workers", type=positive_int, metavar="N", help="run on N Dask processes on this machine")


def run(arguments: argparse.Namespace) -> int:
    files = _by_file(arguments)
    for each in files:
        _check_usage(each, alone=len(files) == 1)
    from gpmm_torch.cli.outputs import Outputs
    from gpmm_torch.cli.recover.fitting import FitOptions
    from gpmm_torch.cli.recover.plan import Input
    from gpmm_torch.cli.recover.sensor import SensorOptions
    from gpmm_torch.cli.recover.steps import recover_files
    from gpmm_torch.io.tables.options import ReadOptions

    inputs = []
    for each in files:
        if (each.start is None) != (each.end is None):  # One of them is the time, and says its side.
            each.time, each.align = each.start or each.end, "start" if each.start else "end"
            each.start, each.end, each.neighbours = None, None, True
        each.frequency = each.interval
        options = options_from(each, ReadOptions), options_from(each, SensorOptions)
        inputs.append(Input(each.file, *options, each.all_columns))
    recover_files(inputs, options_from(arguments, FitOptions), options_from(arguments, Outputs), say)
    return 0


def _by_file(arguments: argparse.Namespace) -> list[argparse.Namespace]:
    """The flags of each file. Those of the model and the output may stand after any, and hold for all."""
    parser, files = arguments.parser, [arguments]
    while files[-1].also is not None:
        files.append(parser.parse_args(files[-1].also))
    for name in _OF_ALL_FILES:
        given = [value for each in files if (value := getattr(each, name)) != parser.get_default(name)]
        for each in files if given else ():
            setattr(each, name, list(chain(*given)) if isinstance(given[0], list) else given[-1])
    return files


def _check_usage(arguments: argparse.Namespace, alone: bool) -> None:
    def given(flag: str) -> bool:
        return getattr(arguments, flag.replace("-", "_")) is not None

    clashes = [("window", "interval"), ("weights-file", "interval"), ("weights-file", "weights")]
    clashes += [("noise-stddev", "error")]
    if arguments.counts:
        clashes += [("counts", "noise-stddev"), ("counts", "error")]
        if arguments.positive is False:
            arguments.parser.error("--counts and --no-positive contradict each other. Give one of them.")
    clashes += product(("start", "end"), ("window", "weights-file", "align", "cumulative"))
    clashes += product(("cumulative",), ("window", "weights-file", "interval", "align", "error"))
    lone = given("start") != given("end")
    clashes += product(("start", "end"), ("time",) if lone else ("interval",))
    if arguments.weights not in (None, "sum"):
        clashes.append(("cumulative", "weights"))
    for first, second in clashes:
        if given(first) and given(second):
            arguments.parser.error(f"--{first} and --{second} contradict each other. Give one of them.")
    needs = [
        ("weights-order", "weights-file"),
        ("normalize", "weights-file"),
    ]
    for flag, needed in needs:
        if given(flag) and not given(needed):
            arguments.parser.error(f"--{flag} needs --{needed}.")
    if given("width") and arguments.weights not in ("exponential", "gaussian"):
        arguments.parser.error("--width needs --weights exponential or gaussian.")
    if arguments.weights in ("exponential", "gaussian") and not given("window"):
        arguments.parser.error(f"--weights {arguments.weights} needs --window, as long as the response.")
    if alone and (given("gain") or given("offset")):
        arguments.parser.error("--gain and --offset compare one file with another. Give that with --also.")
