"""What the rows of the output stand for: the signal at some times, or its totals or means over periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from gpmm_torch.errors import InputError
from gpmm_torch.io.tables.source import Source
from gpmm_torch.time.periods import DAY, MONTH, Bounds
from gpmm_torch.time.spans import Span

if TYPE_CHECKING:
    from gpmm_torch.prediction import Prediction

# An interval with more steps than this is integrated, which costs the same however long it is.
_MOST_LISTED = 100


@dataclass(frozen=True)
class Query:
    at: pd.Index  # as the output names its rows
    points: pd.Index | None = None  # where the signal is asked for, if not just there
    over: Bounds | None = None  # or else the periods, measured once a `step`, or continuously
    step: Span | None = None
    weights: str = "mean"

    def named(self, name: Any) -> Query:
        return replace(self, at=self.at.rename(name))

    def ask(self, result: Any) -> Prediction:
        if self.over is None:
            return result.predict(self.at if self.points is None else self.points)
        from gpmm_torch.windows import Windows

        return result.observe(Windows.intervals(*self.over, self.step), self.weights)


def is_listed(bounds: Bounds, step: Span) -> bool:
    """Whether to measure at every step, so that the output averages or adds up to the input."""
    return bounds.lie_on(step) and bounds.steps(step).max() <= _MOST_LISTED


def common_step(rows: Bounds, periods: Bounds, interval: Span | None) -> Span | None:
    """A step that both the input's rows and the output's periods are made of."""
    if rows.start.dtype.kind in "if":
        steps = [Span(1, "number"), interval]
    else:
        dated = isinstance(rows.start, pd.DatetimeIndex)
        steps = [DAY, MONTH if dated else None, interval, Span(3600, "second"), Span(60, "second")]
    both = Bounds(rows.start.append(periods.start), rows.end.append(periods.end))
    return next((step for step in steps if step and both.lie_on(step) and is_listed(rows, step)), None)


def require_kind(times: pd.Index, span: Span, flag: str, source: Source) -> None:
    """Refuse a span of the wrong kind for the times."""
    if times.dtype.kind in "if" and span.unit != "number":
        raise source.error(
            f"these are plain numbers, so {flag} takes one too. "
            "If they stand for dates, give --date-format excel, unix or unix-ms.",
            column=times.name,
        )
    if times.dtype.kind not in "if" and span.unit == "number":
        raise InputError(f"{flag} {span} needs a unit, since the file has times: {span}d or {span}h.")
    if times.dtype.kind == "m" and (span.unit == "month" or span.weekmask):
        raise InputError(f"{flag} follows the calendar, but the file has no dates. Give it in days.")
    if span.unit == "second" and span.size < 1e-6:
        raise InputError(f"{flag} is under a microsecond. Give the times as plain numbers instead.")
