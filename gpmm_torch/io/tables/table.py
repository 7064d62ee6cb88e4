"""A table once it is understood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpmm_torch.io.tables.source import Source, counted, listing
from gpmm_torch.time.spacing import steps_to, usual_spacing
from gpmm_torch.time.spans import Span
from gpmm_torch.time.stamps import format_times


@dataclass(frozen=True)
class Table:
    """Observations in order of time. Printing it says what was read.

    Attributes:
        values: One float64 column for each value column, indexed by time. NaN means missing.
        rows: The row of the file that each entry came from.
        start, end: The bounds of each observation, if the file has them.
        errors: Each observation's standard deviation, if a column was named for it.
        series: In a long table, the name of the series that each row belongs to.
        grain: "week", "month", "quarter" or "year" where the times name those and not instants.
        stamped: Whether the dates were written with a time of day.
        first_month: The month, from 1, in which a fiscal year starts.
        ends: "excluded" where labels such as 1-4 gave the bounds, and so leave no doubt of it.
        spreads: For values written as "<1", the standard deviation of what they may be. Zero for the rest.
    """

    values: pd.DataFrame
    rows: np.ndarray
    source: Source
    start: pd.Index | None = None
    end: pd.Index | None = None
    errors: np.ndarray | None = None
    series: pd.Index | None = None
    grain: str | None = None
    stamped: bool = False
    first_month: int | None = None
    ends: str | None = None
    spreads: np.ndarray | None = None

    @property
    def label(self) -> str | None:
        """The grain to write times in. 2014-Q2 would pass for a fiscal quarter, so those are months."""
        return "month" if self.first_month else self.grain

    @property
    def time(self) -> pd.Index:
        """Numbers, dates or durations, under the name that the file gives them."""
        return self.values.index

    def take(self, positions: np.ndarray) -> "Table":
        """The rows at these positions."""
        aligned = {
            name: getattr(self, name) for name in ("rows", "start", "end", "errors", "series", "spreads")
        }
        taken = {name: column[positions] for name, column in aligned.items() if column is not None}
        return replace(self, values=self.values.iloc[positions], **taken)

    def split(self) -> dict[str, "Table"]:
        """One table for each series of a long table, in the order they first appear in the file."""
        if self.series is None:
            return {str(self.values.columns[0]): self}
        groups = pd.Series(self.rows).groupby(self.series.to_numpy()).indices
        names = sorted(groups, key=lambda name: self.rows[groups[name]].min())
        return {name: self.take(groups[name]) for name in names}

    def to_dict(self) -> dict[str, object]:
        """What was read, in types that JSON can hold."""
        parts = list(self.split().values())
        spacing = self.spacing()
        first, last = format_times(self.time[[0, -1]], self.label)
        return {
            "file": self.source.name,
            "format": list(self.source.notes),
            "time": self.time.name,
            "values": list(self.values.columns),
            "series": len(parts) * self.values.shape[1],
            "rows": len(self.values),
            "first": first,
            "last": last,
            "spacing": str(spacing) if spacing else None,
            "gaps": sum(int((np.diff(steps_to(p.time, spacing)) > 1.5).sum()) for p in parts)
            if spacing
            else 0,
            "missing": int(self.values.isna().to_numpy().sum()),
        }

    def spacing(self) -> Span | None:
        """The usual distance between rows, in the series that has the most."""
        return usual_spacing(max((part.time for part in self.split().values()), key=len).unique())

    def __repr__(self) -> str:
        facts: dict[str, Any] = self.to_dict()
        series = f" in {facts['series']} series" if facts["series"] != 1 else ""
        spacing = f"every {facts['spacing']}, " if facts["spacing"] else ""
        return "\n".join(
            [
                f"Read {self.source.name}: {', '.join(self.source.notes)}",
                f"  time    {listing([self.time.name])}, {facts['first']} to {facts['last']}, "
                f"{spacing}{counted(facts['gaps'], 'gap')}",
                f"  values  {listing(list(self.values.columns), 3)}, "
                f"{counted(len(self.values), 'row')}{series}, {facts['missing']:,} missing",
            ]
        )
