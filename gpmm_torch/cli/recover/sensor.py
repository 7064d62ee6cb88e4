"""From a table and what the user says of its sensor, to windows and the rows to write.

Planning needs no torch, so a mistake or an excess is refused at once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpmm_torch.cli.query import Query, require_kind
from gpmm_torch.errors import InputError
from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.table import Table
from gpmm_torch.time.periods import Bounds, Voice, periods_within
from gpmm_torch.time.spacing import grid
from gpmm_torch.time.spans import Span
from gpmm_torch.time.stamps import are_years, as_numbers, as_years, format_times

if TYPE_CHECKING:
    from gpmm_torch.windows import Windows


@dataclass(frozen=True, kw_only=True)
class SensorOptions:
    """Each is the flag of `gpmm recover` with that name, but for `neighbours`."""

    window: int | None = None
    spacing: Span | str | None = None
    align: str | None = None
    interval: str | None = None
    neighbours: bool = False  # whether each row reaches to the next, as a lone --start says, or the last
    cumulative: bool = False
    ends: str | None = None
    holidays: Path | None = None
    weights: str | None = None
    weights_file: Path | None = None
    weights_order: str | None = None
    normalize: bool | None = None
    width: str | None = None
    noise_stddev: float | str | None = None
    gain: float | str = 1.0
    offset: float | str = 0.0
    step: Span | str | None = None
    season: Sequence[str] = ()
    counts: bool | str = "auto"


class Sensor(ABC):
    """What the rows of a table observe. `parts` and `queries` go by the series of a long table."""

    spacing: Span | None  # between measurements; None if they are continuous
    #: How long the stretch is that the signal at a time stands for. None for an instant.
    cell: Span | None
    #: How the signal makes up a longer period: by its "sum" or "mean". None if it cannot.
    regrouping: str | None

    def __init__(self, table: Table, options: SensorOptions, spans: dict[str, Span]) -> None:
        self.table, self.parts, self.options, self.step = table, table.split(), options, spans.get("step")
        self.seasons = [span for name, span in spans.items() if name.startswith("season")]
        #: The model's own unit of time.
        self.unit = Span(1, "number" if is_numeric(table) else "day")

    def plan_output(self, beyond: pd.Index | None = None) -> None:
        """With a step, the output also reaches to the times `beyond` this table's own."""
        self.queries = {
            name: self._query(part, beyond).named(self.table.time.name) for name, part in self.parts.items()
        }
        rows = sum(len(query.at) for query in self.queries.values())
        limits.OUTPUT_POINTS.check(self.table.values.shape[1] * rows, "The output")

    @abstractmethod
    def windows(self, part: Table) -> Windows: ...

    @abstractmethod
    def weights(self, windows: Windows) -> Any:
        """The `weights` argument of `recover`."""

    @abstractmethod
    def centres(self, part: Table) -> pd.Index:
        """Where a plot puts each observation."""

    @abstractmethod
    def reach(self, *, past: bool) -> pd.Index:
        """Times that include the first that the table observes, and the last, or the step `past` it."""

    def is_exact(self) -> bool:
        """Whether the library will take the rows as exact without being told to."""
        return False

    @abstractmethod
    def _query(self, part: Table, beyond: pd.Index | None) -> Query:
        """The rows to write: at the input's times, or a step apart as far as the windows reach."""

    def _grid(self, origin: pd.Index, step: Span, first: Any, last: Any, *, closed: bool) -> pd.Index:
        _check_steps(first, last, step)
        if (times := grid(origin, step, first, last, closed=closed)).empty:
            raise InputError(f"--step {step} is longer than the whole record. Give a shorter one.")
        return times

    def _periods(self, step: Span, starts: pd.Index, last: Any) -> Bounds:
        _check_steps(starts.min(), last, step)
        if (periods := periods_within(step, starts, last)).start.empty:
            raise InputError(f"The record holds no whole --step of {step}. Give a shorter one.")
        return periods

    def _example(self, first: pd.Index, last: pd.Index) -> str:
        ends = first[:1].append(last[:1])
        words = (
            [f"{end:.10g}" for end in ends]
            if is_numeric(self.table)
            else format_times(ends, self.table.label)
        )
        return "the first from {} to {}".format(*words)


class FileVoice(Voice):
    """Names the command's flags, and the rows of the file."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def option(self, name: str, value: str | None = None) -> str:
        return f"--{name}" if value is None else f"--{name} {value}"

    def warn(self, message: str) -> None:
        self.table.source.warn(message)

    def error(self, message: str, position: int) -> Exception:
        return self.table.source.error(message, self.table.rows[position])


def spans_of(
    table: Table, options: SensorOptions, holidays: pd.Index | None
) -> tuple[Table, dict[str, Span]]:
    """The spans that were given. Whole years become dates if one of them needs that."""
    given = {name: getattr(options, name) for name in ("spacing", "interval", "step", "width")}
    given |= {f"season {i}": text for i, text in enumerate(options.season) if text != "none"}
    flags = {name: f"--{name.partition(' ')[0]}" for name in given}
    spans = {name: Span.parse(text, flags[name]) for name, text in given.items() if text is not None}
    if any(span.on_calendar for span in spans.values()) and are_years(table.time):
        start, end = (side if side is None else as_years(side) for side in (table.start, table.end))
        values = table.values.set_axis(as_years(table.time))
        table = replace(table, values=values, start=start, end=end, grain="year")
    if holidays is not None and not any(span.weekmask for span in spans.values()):
        raise InputError("--holidays are those of business days. Give --step or --spacing as business-day.")
    for name, span in spans.items():
        require_kind(table.time, span, flags[name], table.source)
        if span.weekmask and holidays is not None:
            span = span.closed_on(holidays.tz_localize(None))
        if span.unit == "month" and span.first is None and table.first_month:
            span = replace(span, first=table.first_month - 1)
        spans[name] = span
    return table, spans


def is_numeric(table: Table) -> bool:
    return table.time.dtype.kind in "if"


def _check_steps(first: Any, last: Any, step: Span) -> None:
    limits.OUTPUT_POINTS.check(np.ptp(as_numbers(pd.Index([first, last]))) / step.size, "The output")
