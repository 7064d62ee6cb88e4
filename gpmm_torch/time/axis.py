"""The line along which the model measures time, and how the user's times map onto it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gpmm_torch.errors import InputError
from gpmm_torch.io.tables.zones import zone_name, zone_named
from gpmm_torch.time.spans import MEAN_MONTH, Span, anchor, duration

Kind = Literal["numbers", "durations", "dates", "days", "months"]


@dataclass(frozen=True)
class Axis:
    """Saved with a result, so that `gpmm predict` reads and writes times as `gpmm recover` did.

    On "days", every day is as long as the next, even when the clocks change. On "months" every
    month is: the model sees each date moved by at most three days, and monthly rows evenly spaced.
    """

    name: str
    kind: Kind
    grain: str | None = None
    zone: str | None = None
    origin: str | None = None

    @classmethod
    def of(cls, times: pd.Index, grain: str | None, spacing: Span | None) -> "Axis":
        """The axis on which measurements `spacing` apart are evenly spaced."""
        name = str(times.name)
        if not isinstance(times, pd.DatetimeIndex):
            return cls(name, "durations" if times.dtype.kind == "m" else "numbers")
        zone = zone_name(times.tz) if times.tz else None
        if spacing and spacing.unit == "month":
            return cls(name, "months", grain, zone, anchor(times.tz_localize(None))[0].isoformat())
        return cls(name, "days" if spacing and spacing.unit == "day" else "dates", grain, zone)

    def encode(self, times: pd.Index) -> Any:
        """Times as the model takes them."""
        if self.kind == "numbers":
            return times.to_numpy(float)
        if self.kind in ("durations", "dates"):
            return times
        local = times.tz_localize(None)
        if self.kind == "days":
            return local
        origin = pd.DatetimeIndex([self.origin])
        months = (local.year - origin.year[0]) * 12 + local.month - origin.month[0]
        counts = np.arange(months.min() - 1, months.max() + 2)
        knots = Span(1, "month").after(origin.repeat(len(counts)), counts)
        seconds, at_knots = ((dates - origin[0]).total_seconds() for dates in (local, knots))
        return pd.DatetimeIndex(origin[0] + duration(np.interp(seconds, at_knots, counts * MEAN_MONTH)))

    def conform(self, times: pd.Index, file: str) -> pd.Index:
        """Times from another file, in the kind and zone of this axis."""
        if self.grain == "year" and are_years(times):
            times = as_years(times)
        given = Axis.of(times, None, None).kind
        wanted = "dates" if self.kind in ("days", "months") else self.kind
        if given != wanted:
            raise InputError(
                f"{file} holds {given}, but the signal is in {wanted}. See --time and --date-format."
            )
        if given == "dates" and times.tz is not None:
            if self.zone is None:
                raise InputError(f"{file} has time zones, but the signal has none. Remove them.")
            times = times.tz_convert(zone_named(self.zone))
        return times.rename(self.name)


def are_years(times: pd.Index) -> bool:
    return times.dtype.kind == "i" and times.min() >= 1000 and times.max() <= 2500


def as_years(times: pd.Index) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(
        (times.to_numpy() - 1970).astype("datetime64[Y]").astype("datetime64[s]"), name=times.name
    )
