"""From the arrays and times that users have to float64 tensors."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import InputError

_DAY = np.timedelta64(1, "D")
_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}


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

    @classmethod
    def of(cls, values: Any) -> Clock:
        """The clock that suits `values`, starting at the first of them."""
        times, zone = _as_times(values)
        return cls() if times is None or times.size == 0 else cls(times.flat[0], zone)

    def numbers(self, values: Any, name: str) -> Tensor:
        """Locations as numbers, checked to be finite and of this clock's kind."""
        times, zone = _as_times(values, text=self.origin is not None)
        self._require_kind(times, zone, name)
        numbers = as_tensor(values if times is None else (times - self.origin) / _DAY, name)
        require_finite(numbers, name, "Every location must be known; mark a missing observation in y.")
        return numbers

    def days_to(self, other: Clock) -> float:
        """How much later another clock of the same kind starts."""
        self._require_kind(other.origin, other.zone, "the new set of windows")
        return 0.0 if self.origin is None else float((other.origin - self.origin) / _DAY)

    def _require_kind(self, times: Any, zone: str | None, name: str) -> None:
        if (times is None) != (self.origin is None):
            given, wanted = ("numbers", "times") if times is None else ("times", "numbers")
            raise InputError(
                f"{name} holds {given}, but the windows are in {wanted}. Give {wanted} here too."
            )
        if (zone is None) != (self.zone is None):
            raise InputError(
                f"Only one of {name} and the windows has a time zone. Give both one, or neither."
            )

    def length(self, value: Any, name: str) -> float:
        """A positive distance: a number, or with times a timedelta or text such as "1d" or "15min"."""
        if isinstance(value, str) and (text := re.fullmatch(r"([\d.]*)\s*([a-z]+)", value.strip().lower())):
            if text[2] not in _UNITS:
                raise InputError(f"{name}={value!r} has an unknown unit. Use one of {', '.join(_UNITS)}.")
            value = np.timedelta64(round(float(text[1] or 1) * _UNITS[text[2]] * 1e9), "ns")
        if isinstance(value, datetime.timedelta):
            value = value.to_timedelta64() if hasattr(value, "to_timedelta64") else np.timedelta64(value)
        if isinstance(value, np.timedelta64) != (self.origin is not None):
            wanted = "a number" if self.origin is None else "a duration, such as '1d' or a timedelta"
            raise InputError(f"{name}={value!r} is not of the same kind as the locations. Give {wanted}.")
        if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("M", "Y"):
            raise InputError(f"{name} is in months or years, which vary in length. Use Windows.intervals.")
        length = float(value if self.origin is None else value / _DAY)
        if not 0 < length < np.inf:
            raise InputError(f"{name} is {value}, but must be positive and finite.")
        return length

    def values(self, numbers: Tensor) -> np.ndarray:
        """The inverse of `numbers`. Times come back in UTC, to the microsecond."""
        array = numbers.detach().cpu().numpy()
        if self.origin is None:
            return array
        return self.origin + np.round(array * 86400e6).astype("timedelta64[us]")


def _as_times(values: Any, text: bool = False) -> tuple[np.ndarray | None, str | None]:
    """Times as a numpy array in UTC with the name of their zone, or None for anything else."""
    if isinstance(values, Tensor):
        return None, None
    if str(getattr(values, "dtype", "")).startswith("period"):
        values = getattr(values, "dt", values).to_timestamp()
    zone = getattr(getattr(values, "dtype", None), "tz", None)
    if zone is not None:
        values = getattr(values, "dt", values).tz_convert(None)
    try:
        array = np.asarray(values)
        first = array.flat[0] if array.size else None
        if isinstance(first, datetime.datetime) and (zone := first.tzinfo) is not None:
            array = np.vectorize(lambda t: t.astimezone(datetime.UTC).replace(tzinfo=None), "O")(array)
        if isinstance(first, datetime.date) or (text and isinstance(first, str)):
            array = array.astype("datetime64[us]")
    except (RuntimeError, TypeError, ValueError):
        return None, None  # `as_tensor` says what is wrong
    if array.dtype.kind not in "mM":
        return None, None
    if np.datetime_data(array.dtype)[0] in ("M", "Y"):
        array = array.astype("datetime64[D]")
    return array, None if zone is None else str(zone)
