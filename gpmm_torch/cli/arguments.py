"""Flags and value types that several commands share."""

import argparse
import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


class Parser(argparse.ArgumentParser):
    """A parser whose usage errors are two lines, like every other error."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**{"allow_abbrev": False, **settings})
        self._negative_number_matcher = re.compile(r"-(?:\.?\d|inf)")  # Lets --missing take -1e30.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee `{self.prog} --help`.\n")


def _bounded(kind: Callable[[str], Any], low: float, high: float, wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if low < (value := kind(text)) < high:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return convert


positive_int = _bounded(int, 0, math.inf, "a whole number, 1 or more")
_whole = _bounded(int, -1, 2**32, "a whole number from 0 to 4294967295")
_probability = _bounded(float, 0, 1, "between 0 and 1, such as 0.95")


def stddev_or_learn(text: str) -> float | str:
    convert = _bounded(float, -math.ulp(0), 1e150, "a number, 0 or more, or the word learn")
    return text if text == "learn" else convert(text)


def number_or_learn(text: str) -> float | str:
    return (
        text if text == "learn" else _bounded(float, -math.inf, math.inf, "a number, or the word learn")(text)
    )


def options_from(arguments: argparse.Namespace, kind: type[T]) -> T:
    """A dataclass of options, from the flags that share its fields' names."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: value for name in names if (value := getattr(arguments, name, None)) is not None})


def add_run_options(parser: argparse.ArgumentParser, *, seed: bool = True) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--device", default="auto", help="auto (the default), cpu, cuda, cuda:1, ...")
    if seed:
        add("--seed", type=_whole, default=0, metavar="N", help="the same seed gives the same result (0)")
    add("--config", type=Path, metavar="FILE", help="TOML or JSON file of flags; those given here win")


def add_format_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("spelling of the file (detected unless given)")
    order = group.add_mutually_exclusive_group().add_argument
    order("--dayfirst", action="store_const", const=True, help="01/02/2020 is 1 February")
    order("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02/2020 is 2 January")
    add = group.add_argument
    add("--date-format", metavar="FORMAT", help="such as %%d.%%m.%%Y; or excel, unix, unix-ms or number")
    add("--timezone", metavar="ZONE", help="such as Europe/Paris: the zone of the times, and of the output")
    year = group.add_mutually_exclusive_group().add_argument
    year(
        "--year-start",
        metavar="MONTH",
        help="years are fiscal: 2014, or 2014/15, starts in this month of 2014",
    )
    year("--year-end", metavar="MONTH", help="years are fiscal: 2015, or 2014/15, ends in this month of 2015")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: a point or a comma")
    add("--delimiter", metavar="MARK", help="a character, or tab, space or none")
    add("--encoding", metavar="NAME", help="such as utf-16, cp1251 or shift-jis")
    add("--header-row", type=_whole, metavar="N", help="the row of column names, or 0 for none")
    add("--sheet", metavar="NAME", help="the sheet of an xlsx file, by name or number")


def add_output_options(parser: argparse.ArgumentParser) -> Callable[..., object]:
    add = parser.add_argument_group("output").add_argument
    add("--out", "-o", type=Path, metavar="FILE", help="the CSV file to write (default: standard output)")
    add("--level", type=_probability, default=0.95, metavar="P", help="probability in lower..upper (0.95)")
    add(
        "--json",
        type=Path,
        nargs="?",
        const=Path("-"),
        metavar="FILE",
        help="write the summary as JSON, to FILE or else to standard output",
    )
    add("--quiet", "-q", action="store_true", help="print no summary or progress, only warnings and errors")
    return add
