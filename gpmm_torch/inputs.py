"""From the arrays and times that users have to float64 tensors."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .errors import InputError

if TYPE_CHECKING:  # pandas, which these need, is imported only for dates
    import pandas as pd

    from .time.calendars import Calendar
    from .time.spans import Span

_DAY = np.timedelta64(1, "D")
_ISO_DATE = re.compile(r"\d{4}-\d\d(?:$|-\d\d)")


def as_tensor(values: Any, name: str) -> Tensor:
    """A real floating tensor. Tensors keep their device and gradient; masked and NA entries become NaN."""
    if isinstance(values, list | tuple) and values and all(isinstance(v, Tensor) for v in values):
        values = torch.stack(tuple(values)) if len({v.shape for v in values}) == 1 else values
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} is complex. Pass its real and imaginary parts as two signals.")
        return values if values.is_floating_point() else values.double()
    try:
        if hasattr(values, "to_numpy") and np.asarray(values).dtype == object:
            values = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        array: Any = np.ma.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float32 if array.dtype == np.float32 else np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from error
    return torch.from_numpy(np.array(array, order="C"))


def require_finite(values: Tensor, name: str, remedy: str) -> None:
    bad = ~values.detach().isfinite()
    if bad.any():
        index = bad.nonzero()[0].tolist()
        raise InputError(f"{name} has a NaN or infinite value, first at index {index}. {remedy}")


@dataclass(frozen=True)
class Clock:
    """Counts times in days from an origin. Without an origin, locations are plain numbers."""

    origin: Any = None  # numpy datetime64 in UTC, or timedelta64
    zone: str | None = None
    calendar: Calendar | None = None  # None counts the time that has elapsed

    @classmethod
    def of(cls, values: Any) -> Clock:
        """The clock that suits `values`, starting at the first of them."""
        times, zone = _as_times(values)
        return cls() if times is None or times.size == 0 else cls(times.flat[0], zone)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, np.datetime64)

    def numbers(self, values: Any, name: str) -> Tensor:
        """Locations as numbers, checked to be finite and of this clock's kind."""
        times, zone = _as_times(values, text=self.origin is not None)
        on_the_wall = self.calendar is not None and zone is None  # a calendar's dates need not name its zone
        self._require_kind(times, self.zone if on_the_wall else zone, name)
        if times is not None and self.calendar is not None and not np.isnat(times).any():
            even = self.calendar.even(times if on_the_wall else self._local(times))
            values = (even - self.calendar.even(self._local(self.origin))) / _DAY
        elif times is not None:
            values = _days_between(self.origin, times)
        numbers = as_tensor(values, name)
        require_finite(numbers, name, "Every location must be known; mark a missing observation in y.")
        return numbers

    def values(self, numbers: Tensor) -> np.ndarray:
        """The inverse of `numbers`. Times come back in UTC, to the microsecond."""
        array = numbers.detach().cpu().numpy()
        if self.origin is None:
            return array
        since = np.round(array * 86400e6).astype("timedelta64[us]")
        if self.calendar is None:
            return _coarse_if_exact(self.origin) + since
        from .time.zones import utc_times

        # A mean month is no whole number of days, and after a century its rounding reaches a microsecond.
        seconds = np.round(array * 86400)
        on_a_second = np.abs(array * 86400 - seconds) <= 8 * np.spacing(np.abs(seconds))
        since = np.where(on_a_second, seconds.astype("timedelta64[s]"), since)
        return utc_times(
            self.calendar.actual(self.calendar.even(self._local(self.origin)) + since), self.zone
        )

    def elapsed(self, numbers: Tensor) -> Tensor:
        """`numbers` as the days that really pass after the origin, whatever the calendar."""
        if self.calendar is None:
            return numbers
        return torch.from_numpy(_days_between(self.origin, self.values(numbers))).to(numbers.device)

    def index(self, values: Any) -> pd.Index:
        """Any numbers or times, flat, as a pandas index in this clock's zone."""
        import pandas as pd

        times, zone = _as_times(values)
        if times is None:
            return pd.Index(as_tensor(values, "x").detach().cpu().numpy().ravel())
        index = pd.Index(_coarse_if_exact(times).ravel())
        return index if zone is None else index.tz_localize("UTC").tz_convert(self.zone)

    def beside(self, other: Clock, numbers: Tensor) -> Tensor:
        """Another clock's `numbers` as this one's."""
        self.days_to(other)
        times = other.index(other.values(numbers))
        times = times if other.zone is None else times.tz_localize("UTC")
        return self.numbers(times, "the new set of windows").view(numbers.shape).to(numbers.device)

    def days_to(self, other: Clock) -> float:
        """How much later another clock of the same kind starts."""
        self._require_kind(other.origin, other.zone, "the new set of windows")
        return 0.0 if self.origin is None else float(_days_between(self.origin, other.origin))

    def is_open(self, other: Clock, numbers: Tensor) -> Tensor:
        """Whether each of another clock's `numbers` falls on a day that this calendar counts."""
        if self.calendar is None:
            return torch.ones_like(numbers, dtype=torch.bool)
        return torch.from_numpy(self.calendar.is_open(self._local(other.values(numbers)))).to(numbers.device)

    def span(self, value: Any, name: str) -> Span:
        """A length of time in any spelling, checked to suit these locations."""
        from .time.spans import Span

        span = Span.parse(value, name)
        if (span.unit == "number") != (self.origin is None):
            wanted = "a number" if self.origin is None else "a duration, such as '1d', 'month' or a timedelta"
            raise InputError(f"{name}={value!r} is not of the same kind as the locations. Give {wanted}.")
        return span

    def length(self, value: Any, name: str) -> float:
        """A positive distance on this clock. A month is the mean one, and a trading week is five days."""
        if self.origin is None and isinstance(value, int | float | Tensor) and 0 < value < np.inf:
            return float(value)
        span = self.span(value, name)
        if self.calendar is None or span.weekmask:
            return span.model_size
        return self.calendar.open_days_in(span.model_size)

    def _local(self, times: np.ndarray) -> np.ndarray:
        from .time.zones import local_times

        return local_times(times, self.zone)

    def _require_kind(self, times: Any, zone: str | None, name: str) -> None:
        given, wanted = (
            "numbers" if each is None else {"M": "times", "m": "durations"}[each.dtype.kind]
            for each in (times, self.origin)
        )
        if given != wanted:
            raise InputError(
                f"{name} holds {given}, but the windows are in {wanted}. Give {wanted} here too."
            )
        if (zone is None) != (self.zone is None):
            raise InputError(
                f"Only one of {name} and the windows has a time zone. Give both one, or neither."
            )


def _days_between(origin: Any, times: Any) -> np.ndarray:
    """Nanoseconds overflow after 292 years, so times that far apart are taken in microseconds."""
    start, ends = (each.astype(f"{each.dtype.kind}8[us]") for each in (origin, times))
    days = np.asarray((ends - start) / _DAY)
    beyond = any(np.any(np.abs(each.astype(np.int64) / 86400e6) > 100_000) for each in (start, ends))
    return days if beyond or np.any(np.abs(days) > 100_000) else np.asarray((times - origin) / _DAY)


def _coarse_if_exact(times: Any) -> Any:
    coarse = times.astype(f"{times.dtype.kind}8[us]")
    return coarse if np.all(coarse == times) else times


def _as_times(values: Any, text: bool = False) -> tuple[np.ndarray | None, str | None]:
    """Times as a numpy array in UTC with the name of their zone, or None for anything else.

    ISO 8601 is read as times, and with `text` so is any other string that numpy can read.
    """
    if isinstance(values, Tensor):
        return None, None
    if hasattr(values, "to_timestamp") and hasattr(values, "ordinal"):  # one pandas Period
        values = values.to_timestamp()
    if hasattr(values, "dims") and values.ndim == 1 and getattr(values.dtype, "tz", None):  # xarray
        values = values.to_index()
    dtype = getattr(values, "dtype", None)
    if str(dtype).startswith("period") and hasattr(getattr(values, "dt", values), "to_timestamp"):
        values = getattr(values, "dt", values).to_timestamp()
    zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
    if zone is not None:
        values = getattr(values, "dt", values).tz_convert(None)
    zone = zone or getattr(dtype, "time_zone", None)  # polars, whose arrays are in UTC already
    try:
        array = np.asarray(values)
        first = array.flat[0] if array.size else None
        if hasattr(first, "to_timestamp"):
            array = np.vectorize(lambda period: period.to_timestamp(), "O")(array)
        elif (
            isinstance(first, str) and _ISO_DATE.match(first) and re.search(r":\d\d(?:\.\d+)? ?[-+Z]", first)
        ):
            array = np.vectorize(datetime.datetime.fromisoformat, "O")(array)
        first = array.flat[0] if array.size else None
        if isinstance(first, datetime.datetime) and (zone := first.tzinfo) is not None:
            array = np.vectorize(lambda t: t.astimezone(datetime.UTC).replace(tzinfo=None), "O")(array)
        if isinstance(first, datetime.date) or (isinstance(first, str) and (text or _ISO_DATE.match(first))):
            array = array.astype("datetime64[us]")
    except (RuntimeError, TypeError, ValueError):
        return None, None  # `as_tensor` says what is wrong
    if array.dtype.kind not in "mM":
        return None, None
    if np.datetime_data(array.dtype)[0] in ("M", "Y"):
        array = array.astype("datetime64[D]")
    if zone is None:
        return array, None
    from .time.zones import zone_name

    return array, zone_name(zone)
