"""Rows that are moving averages, or a sensor's readings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from gpmm_torch.cli.query import Query
from gpmm_torch.cli.recover.sensor import Sensor, SensorOptions, is_numeric
from gpmm_torch.io.tables import limits
from gpmm_torch.io.tables.response import read_response
from gpmm_torch.io.tables.table import Table
from gpmm_torch.time.align import lead_of
from gpmm_torch.time.gaps import evened
from gpmm_torch.time.periods import Bounds
from gpmm_torch.time.spacing import spacing_of
from gpmm_torch.time.spans import Span
from gpmm_torch.time.stamps import anchor

if TYPE_CHECKING:
    from gpmm_torch.windows import Windows

_EVEN_WINDOW = "pandas' rolling(center=True) is --align center-early, and R's filter() is center-late"


class SlidingSensor(Sensor):
    """`size` measurements, `spacing` apart, of which number `lead` is at the row's own time."""

    spacing: Span

    def __init__(self, table: Table, options: SensorOptions, spans: dict[str, Span]) -> None:
        super().__init__(table, options, spans)
        self._given = spans.get("spacing")
        self._weights: Any = options.weights or "symmetric"
        self._label = f"from {options.weights_file}" if options.weights_file else self._weights
        self.learns = options.weights_file is None and self._weights not in ("mean", "sum")
        if "width" in spans:
            self._weights, self._label = (
                (self._weights, spans["width"]),
                f"{self._label}, of width {spans['width']}",
            )
            self.learns = False
        self._align: str | float = options.align or "center"
        if options.weights_file is None:
            self.size = options.window or 1
            limits.WINDOW.check(self.size, "--window")
        else:
            response = read_response(
                options.weights_file,
                order=options.weights_order,
                align=options.align,
                size=options.window,
                normalize=options.normalize,
            )
            self._weights, self.size, self._align = response.weights, len(response.weights), response.lead
            table.source.warnings += response.source.warnings
            same_units = response.spacing and (response.spacing.unit == "number") == is_numeric(table)
            if self._given is None and same_units and table.time.name != "index":
                self._given = response.spacing
        self.lead = lead_of(self._align, self.size)
        if self.lead % 1 and options.align is None and options.weights_file is None:
            table.source.warn(
                f"a window of {self.size} has no middle, so each row was taken to lie between two "
                f"measurements. {_EVEN_WINDOW}. To keep this, give --align center."
            )
        if (spacing := self._spacing(max(self.parts.values(), key=lambda part: len(part.time)))) is None:
            raise table.source.error("it has only one time, and a signal needs several.")
        limits.MEASUREMENTS.check(self.size * len(table.time), table.source.name)
        self.spacing, self.regrouping = spacing, "sum" if self._label == "sum" else "mean"
        self.cell = spacing
        self.plan_output()

    def windows(self, part: Table) -> Windows:
        from gpmm_torch.windows import Windows

        return Windows.sliding(_evened(part.time), self.size, self._spacing_in(part), self._align)

    def weights(self, windows: Windows) -> Any:
        return self._weights

    def centres(self, part: Table) -> pd.Index:
        return part.time

    def reach(self, *, past: bool) -> pd.Index:
        first, last = self._reach(self.table)
        return first.append(self.spacing.after(last) if past else last)

    def _spacing(self, part: Table) -> Span | None:
        return spacing_of(part.time, self._given)

    def _spacing_in(self, part: Table) -> Span:
        """Each series of a long table has its own holidays."""
        own = self._spacing(part) if self.spacing.weekmask else None
        return own if own and own.weekmask else self.spacing

    def _reach(self, part: Table) -> tuple[pd.Index, pd.Index]:
        spacing = self._spacing_in(part)
        return spacing.after(part.time, -self.lead), spacing.after(part.time, self.size - 1 - self.lead)

    def _query(self, part: Table, beyond: pd.Index | None) -> Query:
        if (step := self.step) is None:
            return Query(part.time.unique(), _evened(part.time.unique()))
        spacing, origin = self._spacing_in(part), anchor(part.time)
        first, last = (side if beyond is None else side.append(beyond) for side in self._reach(part))
        if spacing.weekmask and step.unit == "day" and step.count == 1:
            step = spacing
        if is_numeric(part) or step.size <= spacing.size:
            return Query(self._grid(origin, step, first.min(), last.max(), closed=True))
        # Each period is made of the measurements that fall in it.
        ticks = self._grid(origin, spacing, first.min(), spacing.after(last).max(), closed=True)
        periods = self._periods(step, ticks, ticks[-1])
        bounds = Bounds(*(ticks[ticks.searchsorted(side)] for side in periods))
        held = bounds.end > bounds.start
        return Query(
            periods.start[held],
            over=Bounds(*(side[held] for side in bounds)),
            step=spacing,
            weights=str(self.regrouping),
        )

    def __str__(self) -> str:
        example = self._example(*self._reach(next(iter(self.parts.values()))))
        align = f" (--align {self._align})" if isinstance(self._align, str) else ""
        closed = (
            "; for every day to count, give --spacing 1d" if self.spacing.weekmask and not self._given else ""
        )
        return (
            f"{self.size} measurements {self.spacing} apart, {example}{align}; weights {self._label}{closed}"
        )


def _evened(times: pd.Index) -> pd.Index:
    return pd.Index(evened(times.to_numpy())) if times.dtype.kind == "f" else times
