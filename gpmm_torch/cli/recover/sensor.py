"""From a table and what the user says of its sensor, to windows and the times to recover.

Planning needs no torch, so a mistake or an excess is refused at once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpmm_torch.cli.recover.periods import extent, period_bounds, stated_bounds
from gpmm_torch.errors import InputError
from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.response import ALIGNMENTS, read_response
from gpmm_torch.io.tables.table import Table
from gpmm_torch.time.axis import Axis, are_years, as_years
from gpmm_torch.time.spans import Span, anchor, as_numbers, format_times, grid

if TYPE_CHECKING:
    from gpmm_torch.windows import Windows

# An interval with more steps than this is integrated, which costs the same however long it is.
_MOST_LISTED = 100


@dataclass(frozen=True, kw_only=True)
class SensorOptions:
    """Each is the flag of `gpmm recover` with that name."""

    window: int | None = None
    spacing: str | None = None
    align: str | None = None
    period: str | None = None
    ends: str | None = None
    weights: str | None = None
    weights_file: Path | None = None
    weights_order: str | None = None
    normalize: bool | None = None
    step: str | None = None
    season: str | None = None


def sensor_for(table: Table, options: SensorOptions) -> Sensor:
    given = {name: getattr(options, name) for name in ("spacing", "period", "step", "season")}
    spans = {name: Span.parse(text, f"--{name}") for name, text in given.items() if text is not None}
    table = _in_units_of(table, spans)
    if options.window is not None or options.weights_file is not None:
        return SlidingSensor(table, options, spans)
    if options.period is not None or table.end is not None:
        return IntervalSensor(table, options, spans)
    raise InputError(
        "Say what each row observes: --window for a moving average, --period for a mean or total over a "
        "week, month or other span, --start and --end, or --weights-file."
    )


class Sensor(ABC):
    """What the rows of a table observe. `parts` and `at` have an entry for each series of a long table."""

    axis: Axis

    def __init__(self, table: Table, spans: dict[str, Span]) -> None:
        self.table, self.parts = table, table.split()
        self.step, self.season = spans.get("step"), spans.get("season")
        self.at = {
            name: (self._grid(part, self.step) if self.step else part.time.unique()).rename(table.time.name)
            for name, part in self.parts.items()
        }
        limits.OUTPUT_POINTS.check(table.values.shape[1] * sum(map(len, self.at.values())), "The output")

    @abstractmethod
    def windows(self, part: Table) -> Windows: ...

    @abstractmethod
    def weights(self, windows: Windows) -> Any:
        """The `weights` argument of `recover`."""

    @abstractmethod
    def centres(self, part: Table) -> pd.Index:
        """Where a plot puts each observation."""

    @abstractmethod
    def _grid(self, part: Table, step: Span) -> pd.Index:
        """Times `step` apart, as far as the windows reach."""

    def _example(self, first: pd.Index, last: pd.Index) -> str:
        return "the first from {} to {}".format(*format_times(first[:1].append(last[:1]), self.table.grain))


class SlidingSensor(Sensor):
    """`size` measurements, `spacing` apart, of which number `lead` is at the row's own time."""

    def __init__(self, table: Table, options: SensorOptions, spans: dict[str, Span]) -> None:
        spacing = spans.get("spacing")
        self._weights: Any = options.weights or "symmetric"
        self._label = f"from {options.weights_file}" if options.weights_file else self._weights
        self.learns = options.weights_file is None and self._weights in ("symmetric", "free")
        if options.weights_file is None:
            self.size = options.window or 1
            limits.WINDOW.check(self.size, "--window")
            self.lead = ALIGNMENTS[options.align or "center"] * (self.size - 1)
        else:
            response = read_response(
                options.weights_file,
                order=options.weights_order,
                align=options.align,
                size=options.window,
                normalize=options.normalize,
            )
            self._weights, self.size, self.lead = response.weights, len(response.weights), response.lead
            table.source.warnings += response.source.warnings
            same_units = response.spacing and (response.spacing.unit == "number") == _is_numeric(table)
            if spacing is None and same_units and table.time.name != "index":
                spacing = response.spacing
        if (spacing := spacing or table.spacing()) is None:
            raise table.source.error("it has only one time, and a signal needs several.")
        limits.MEASUREMENTS.check(self.size * len(table.time), table.source.name)
        self.spacing = spacing
        self.axis = Axis.of(table.time, table.grain, spacing)
        super().__init__(table, spans)

    def windows(self, part: Table) -> Windows:
        from gpmm_torch.windows import Windows

        centres = self.axis.encode(part.time) + self.spacing.length((self.size - 1) / 2 - self.lead)
        return Windows.sliding(centres, self.size, self.spacing.length())

    def weights(self, windows: Windows) -> Any:
        return self._weights

    def centres(self, part: Table) -> pd.Index:
        return part.time

    def _reach(self, part: Table) -> tuple[pd.Index, pd.Index]:
        return self.spacing.after(part.time, -self.lead), self.spacing.after(
            part.time, self.size - 1 - self.lead
        )

    def _grid(self, part: Table, step: Span) -> pd.Index:
        first, last = self._reach(part)
        return grid(anchor(part.time), step, first.min(), last.max(), closed=True)

    def __str__(self) -> str:
        example = self._example(*self._reach(self.table))
        return f"{self.size} measurements {self.spacing} apart, {example}; weights {self._label}"


class IntervalSensor(Sensor):
    """A mean or total over each row's interval: of measurements `spacing` apart, or else continuous."""

    def __init__(self, table: Table, options: SensorOptions, spans: dict[str, Span]) -> None:
        self.options, self.period, self._weights = options, spans.get("period"), options.weights or "mean"
        step = spans.get("step")
        self.spacing = spans.get("spacing") or step
        if step and "spacing" not in spans and not self._lists(table, step):
            self.spacing = None
        if self.spacing is None and self._weights not in ("mean", "sum"):
            raise InputError(f"--weights {self._weights} needs measurements. Give --spacing or --window.")
        start, end = self._bounds(table)
        if self.spacing:
            size = _step_counts(start, end, self.spacing).max()
            limits.WINDOW.check(size, "The longest interval")
            limits.MEASUREMENTS.check(size * len(start), table.source.name)
        instants = _is_numeric(table) and self._weights == "mean"
        #: How long the stretch is that an output time begins and stands for. None for an instant.
        self.cell = self.spacing or (None if instants else step or extent(table.time, None))
        self.axis = Axis.of(start.rename(table.time.name), table.grain, self.spacing)
        super().__init__(table, spans)

    def windows(self, part: Table) -> Windows:
        from gpmm_torch.windows import Windows

        start, end = map(self.axis.encode, self._bounds(part))
        if self.spacing:
            return Windows.intervals(start, end, self.spacing.length())
        if self.cell:  # The model's value at a date is then that of the middle of its day.
            start, end = start - self.cell.length(0.5), end - self.cell.length(0.5)
        return Windows.intervals(start, end)

    def weights(self, windows: Windows) -> Any:
        if self._weights != "sum" or self.spacing or (unit := self._total_unit()).model_size == 1:
            return self._weights
        assert windows.measure is not None
        return windows.measure.numpy() / unit.model_size

    def centres(self, part: Table) -> pd.Index:
        start, end = self._bounds(part)
        return start + ((self.cell.after(end, -1) if self.cell else end) - start) / 2

    def are_separate_totals(self) -> bool:
        bounds = map(self._bounds, self.parts.values())
        return self._weights == "sum" and all((start[1:] >= end[:-1]).all() for start, end in bounds)

    def _total_unit(self) -> Span:
        """With "sum", the length of time that a recovered value is the total of."""
        if self.cell or _is_numeric(self.table):
            return self.cell or Span(1, "number")
        return self.period or Span(3600, "second")

    def _lists(self, table: Table, step: Span) -> bool:
        """Whether to measure at every step, so that the output averages or adds up to the input."""
        counted = table.time.dtype.kind == "i" and step.count == 1
        if _is_numeric(table) and self._weights == "mean" and not counted:
            return False
        counts = _step_counts(*self._bounds(table), step)
        few = counts.max() <= _MOST_LISTED or self._weights not in ("mean", "sum")
        return few and np.allclose(counts, np.round(counts), rtol=0, atol=1e-6)

    def _bounds(self, part: Table) -> tuple[pd.Index, pd.Index]:
        if self.period:
            return period_bounds(part, self.period, self.options.align, self.spacing)
        return stated_bounds(part, self.options.ends)

    def _grid(self, part: Table, step: Span) -> pd.Index:
        start, end = self._bounds(part)
        return grid(anchor(start if self.cell else part.time), step, start.min(), end.max(), closed=False)

    def __str__(self) -> str:
        start, end = self._bounds(self.table)
        last = self.spacing or extent(start.append(end), None)
        example = self._example(start, last.after(end, -1) if last else end)
        steps = f"in steps of {self.spacing}" if self.spacing else "continuous"
        unit = f", so values are totals over {self._total_unit()}" if self._weights == "sum" else ""
        return f"{self.period or 'start to end'}, {steps}, {example}; weights {self._weights}{unit}"


def _is_numeric(table: Table) -> bool:
    return table.time.dtype.kind in "if"


def _step_counts(start: pd.Index, end: pd.Index, step: Span) -> np.ndarray:
    numbers = as_numbers(pd.Index(Axis.of(start, None, step).encode(start.append(end))))
    return (numbers[len(start) :] - numbers[: len(start)]) / step.size


def _in_units_of(table: Table, spans: dict[str, Span]) -> Table:
    """Refuse spans of the wrong kind for the times. Whole years become dates if a span needs them to."""
    if any(span.on_calendar for span in spans.values()) and are_years(table.time):
        start, end = (side if side is None else as_years(side) for side in (table.start, table.end))
        values = table.values.set_axis(as_years(table.time))
        table = replace(table, values=values, start=start, end=end, grain="year")
    for name, span in spans.items():
        if _is_numeric(table) and span.unit != "number":
            raise table.source.error(
                f"these are plain numbers, so --{name} takes one too. "
                "If they stand for dates, give --date-format excel, unix or unix-ms.",
                column=table.time.name,
            )
        if not _is_numeric(table) and span.unit == "number":
            raise InputError(f"--{name} {span} needs a unit, since the file has times: {span}d or {span}h.")
        if table.time.dtype.kind == "m" and span.unit == "month":
            raise InputError(f"--{name} is in months, but the file has no dates. Give it in days.")
    return table
