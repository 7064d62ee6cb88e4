"""Rows that are means or totals over intervals."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpmm_torch.cli.query import Query, common_step, is_listed
from gpmm_torch.cli.recover.sensor import FileVoice, Sensor, SensorOptions, is_numeric
from gpmm_torch.errors import InputError
from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.columns import side_named
from gpmm_torch.io.tables.table import Table
from gpmm_torch.time.periods import DAY, Bounds, Dating, extent, stated_bounds
from gpmm_torch.time.spacing import are_whole
from gpmm_torch.time.spans import Span
from gpmm_torch.time.stamps import anchor, format_times, whole_days

if TYPE_CHECKING:
    from gpmm_torch.windows import Windows


class IntervalSensor(Sensor):
    """A mean or total over each row's interval: of measurements `spacing` apart, or else continuous."""

    def __init__(self, table: Table, options: SensorOptions, spans: dict[str, Span]) -> None:
        super().__init__(table, options, spans)
        self._weights = options.weights or "mean"
        self.interval = None if table.ends else spans.get("interval")  # Labels such as 1-4 say it themselves.
        named = None if is_numeric(table) else side_named(str(table.time.name))
        self._align = options.align.partition("-")[0] if options.align else named
        step, self.spacing = self.step, spans.get("spacing")
        if (
            step
            and step.weekmask is None
            and self.interval == DAY
            and (own := table.spacing())
            and own.weekmask
        ):
            step = self.step = own if step == DAY else step
            self.spacing = self.spacing or (own if step.size >= own.size else None)
        self._found = {
            id(part): self._find_bounds(part, self.spacing or step) for part in self.parts.values()
        }
        bounds = Bounds(*(first.append(rest) for first, *rest in zip(*self._found.values(), strict=True)))
        instants = is_numeric(table) and self._weights == "mean"
        #: Whether each output row is a period of its own, and not one of the model's steps.
        self.regroups = step is not None and self._regroups(bounds, step, instants)
        if self.spacing is None and step is not None:
            if self.regroups:
                periods = self._periods(step, bounds.start, bounds.end.max())
                self.spacing = (
                    None if instants and not self._counted else common_step(bounds, periods, self.interval)
                )
            elif not instants or (self._counted and step.count == 1):
                counts = options.counts is True and bounds.lie_on(step)  # Each step has a count of its own.
                listed = (
                    counts or step.weekmask or is_listed(bounds, step) or self._weights not in ("mean", "sum")
                )
                self.spacing = step if listed else None
        if self.spacing is None and self._weights not in ("mean", "sum"):
            raise InputError(f"--weights {self._weights} needs measurements. Give --spacing or --window.")
        if self.spacing:
            size = bounds.steps(self.spacing).max()
            limits.WINDOW.check(size, "The longest interval")
            limits.MEASUREMENTS.check(size * len(bounds.start), table.source.name)
        self.cell = self.spacing or (None if instants or self.regroups else step or extent(table.time, None))
        shifted = self.cell and not self.spacing
        self.regrouping = None if shifted else "sum" if self._weights == "sum" else "mean"
        self.plan_output()

    def windows(self, part: Table) -> Windows:
        from gpmm_torch.windows import Windows

        start, end = self.bounds(part)
        if self.spacing:
            return Windows.intervals(start, end, self.spacing)
        if self.cell:  # The model's value at a date is then that of the middle of its day.
            half = Span(self.cell.size / 2, "number" if is_numeric(part) else "second")
            start, end = half.after(start, -1), half.after(end, -1)
        return Windows.intervals(start, end)

    def weights(self, windows: Windows) -> Any:
        if self._weights != "sum" or self.spacing or (unit := self._total_unit()).model_size == 1:
            return self._weights
        assert windows.measure is not None
        return windows.measure.numpy() / unit.model_size

    def centres(self, part: Table) -> pd.Index:
        start, end = self.bounds(part)
        return start + ((self.cell.after(end, -1) if self.cell and not self.regroups else end) - start) / 2

    def bounds(self, part: Table) -> Bounds:
        return self._found[id(part)]

    def reach(self, *, past: bool) -> pd.Index:
        start, end = self.bounds(self.table)
        return start.append(self.cell.after(end, -1) if self.cell and not past else end)

    def is_exact(self) -> bool:
        unsaid = self.options.noise_stddev is None and self.table.errors is None
        separate = all((start[1:] >= end[:-1]).all() for start, end in self._found.values())
        return unsaid and separate and self._weights in ("mean", "sum")

    @property
    def _counted(self) -> bool:
        return self.table.time.dtype.kind == "i"

    def _regroups(self, bounds: Bounds, step: Span, instants: bool) -> bool:
        if self.spacing:
            return step.size > self.spacing.size
        if instants:  # A mean over a range of numbers is read off at points, unless they would skip rows.
            return bool(step.size > (bounds.end - bounds.start).min())
        zoned = getattr(bounds.start, "tz", None) is not None  # An hour lost to the clocks changes nothing.
        on_the_wall = Bounds(*(side.tz_localize(None) for side in bounds)) if zoned else bounds
        return not (step.weekmask or bounds.lie_on(step) or on_the_wall.lie_on(step))

    def _total_unit(self) -> Span:
        """With "sum", the length of time that the signal is the total of."""
        if self.cell or is_numeric(self.table):
            return self.cell or Span(1, "number")
        return DAY if self.regroups else self.interval or Span(3600, "second")

    def _find_bounds(self, part: Table, step: Span | None) -> Bounds:
        options, voice = self.options, FileVoice(part)
        if self.interval is None and part.start is not None and part.end is not None:
            return stated_bounds(part.start, part.end, part.grain, part.ends or options.ends, voice)
        align, ends = self._align, options.ends
        at_midnight = part.stamped and whole_days(part.time)
        day = format_times(part.time[:1].normalize().tz_localize(None))[0] if at_midnight else None
        if at_midnight and align == "end" and ends is None and not part.time.is_month_end.all():
            ends = "excluded"
            voice.warn(
                f"a row stamped at midnight was taken to end there, so {day} is not part of its own row. "
                "If it is, give --ends included; if not, --ends excluded."
            )
        elif at_midnight and align is None and self.interval == DAY and part.time.tz is None:
            voice.warn(
                f"a row stamped at midnight was taken to begin there, so the first is {day}. "
                "If it ends the day before, give --align end; if not, --align start."
            )
        if step and self.interval and is_numeric(part) and not options.spacing:
            if self._weights == "mean" and not (self._counted and step.count == 1):
                step = None
            elif not are_whole(np.array(self.interval.size / step.size)):
                step = self.unit if self._counted else None
        dating = Dating(self.interval, align, ends, part.grain, step, voice=voice)
        return replace(dating, last_is_blank=self._blank_edge(part) is not None).bounds(part.time)

    def _blank_edge(self, part: Table) -> int | None:
        """A last row without a value only says where the one before it ends. So, mirrored, does a first."""
        edge = 0 if self._align == "end" else -1
        return edge if len(part.time) > 1 and part.values.iloc[edge].isna().all() else None

    def _query(self, part: Table, beyond: pd.Index | None) -> Query:
        if (step := self.step) is None:
            return Query(part.time.unique())
        start, end = self.bounds(part)
        closing = self.options.neighbours or (start[1:] != (self.interval or step).after(start[:-1])).any()
        if part.end is None and closing and (edge := self._blank_edge(part)) is not None:
            start, end = start.delete(edge), end.delete(edge)
        if beyond is not None:
            start, end = (start if beyond.min() >= start.min() else start.append(beyond)), end.append(beyond)
        if not self.regroups:
            return Query(
                self._grid(
                    anchor(self.bounds(part).start if self.cell else part.time),
                    step,
                    start.min(),
                    end.max(),
                    closed=False,
                )
            )
        periods = self._periods(step, start, end.max())
        return Query(periods.start, over=periods, step=self.spacing, weights=str(self.regrouping))

    def __str__(self) -> str:
        start, end = self.bounds(next(iter(self.parts.values())))
        last = self.spacing or extent(start.append(end), None)
        example = self._example(start, last.after(end, -1) if last else end)
        steps = f"in steps of {self.spacing}" if self.spacing else "continuous"
        totals = self._weights == "sum" and not self.regroups
        unit = f", so values are totals over {self._total_unit()}" if totals else ""
        own = "row to row" if self.options.neighbours or self.options.cumulative else "start to end"
        return f"{self.interval or own}, {steps}, {example}; weights {self._weights}{unit}"


def differenced(table: Table, ends: str | None) -> Table:
    """Readings of a running total as the totals between them. A blank reading joins its neighbours' rows."""
    wide = pd.DataFrame(table.values.to_numpy())
    readings = wide.melt(ignore_index=False, var_name="series").dropna()
    readings["series"] = table.values.columns[readings["series"].to_numpy(int)]
    if table.series is not None:
        readings["series"] = table.series[readings.index]
    readings["from"] = readings.index.to_series().groupby(readings["series"].to_numpy()).shift().to_numpy()
    readings["value"] = readings.groupby("series")["value"].diff().round(10).to_numpy()
    if (readings := readings.dropna().sort_index(kind="stable")).empty:
        raise table.source.error("--cumulative needs two readings or more.")
    later, earlier = readings.index.to_numpy(), readings["from"].to_numpy(int)
    if (falls := readings["value"].to_numpy() < 0).any():
        table.source.warn(
            "the running total falls here, as after a reset or a correction. "
            f"{'That row is' if falls.sum() == 1 else f'{falls.sum()} such rows are'} taken as missing.",
            table.rows[later[falls.argmax()]],
        )
    start, end = table.time[earlier], table.time[later]
    # A month's reading is taken at its end. A day's may be a meter's, read in the morning, or a day's tally.
    included = ends == "included" if ends else table.grain is not None or table.time.dtype.kind == "i"
    if included and (
        lasts := extent(table.time, table.grain) or (table.time.dtype.kind == "i" and Span(1, "number"))
    ):
        start, end = lasts.after(start), lasts.after(end)
    elif ends is None and whole_days(table.time) and not table.stamped:
        table.source.warn(
            "each reading was taken as made when its day began. If it counts that day too, give "
            "--ends included; if not, --ends excluded."
        )
    several = table.series is not None or table.values.shape[1] > 1
    name = "value" if table.values.shape[1] > 1 else table.values.columns[0]
    values = pd.DataFrame({name: np.where(falls, np.nan, readings["value"])}, start.rename(table.time.name))
    series = pd.Index(readings["series"], name="series") if several else None
    taken = replace(table.take(later), values=values, start=start, end=end, ends="excluded", series=series)
    return taken.take(start.argsort(kind="stable"))
