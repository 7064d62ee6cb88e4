"""How the mapping from dates to numbers is stored."""

from __future__ import annotations

import copy
from dataclasses import astuple
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import FileFormatError
from ..inputs import Clock
from ..windows import Windows

_MOST_EVENED = 4  # days by which a calendar moves a date


def clock_fields(clock: Clock) -> dict[str, Any]:
    """A checkpoint is recognised by a hash of these, so a clock of version 1 must give just its two."""
    fields = {"origin": clock.origin, "zone": clock.zone}
    return fields if clock.calendar is None else fields | {"calendar": astuple(clock.calendar)}


def clock_from(fields: dict[str, Any]) -> Clock:
    if "calendar" not in fields:
        return Clock(**fields)
    from ..time.calendars import Calendar

    return Clock(fields["origin"], fields["zone"], Calendar(*fields["calendar"]))


def with_version1_calendar(windows: Windows, metadata: dict[str, Any]) -> Windows:
    """In version 1 the command line evened out its dates itself, and kept how in the metadata."""
    axis, clock = metadata.get("time_axis"), windows.clock
    if not isinstance(axis, dict) or axis.get("kind") not in ("days", "months") or clock.calendar is not None:
        return windows
    from ..time.calendars import Calendar
    from ..time.zones import utc_times

    try:
        calendar = Calendar("month", axis["origin"]) if axis["kind"] == "months" else Calendar("day", "2000")
        local = calendar.actual(np.asarray(clock.origin - np.datetime64(calendar.anchor, "us")))
        origin = np.asarray(utc_times(local, axis["zone"]))[()]
    except (KeyError, TypeError, ValueError) as error:
        raise FileFormatError(f"The file's time_axis is damaged: {error}. Save the fit again.") from None
    windows = copy.copy(windows)
    windows.clock = Clock(origin, axis["zone"], calendar)
    return windows


def as_version1_had(old: Windows, new: Windows) -> Windows | None:
    """`old`, on a clock that takes the same dates as `new`'s, if release 0.1.0 made it from the same rows.

    Its command centred every window and evened out dates itself, and its library knew no calendar.
    """
    if old.count != new.count or old.dims != new.dims or (new.align and old.size != new.size):
        return None
    if (old.clock.origin is None) != (new.clock.origin is None):
        return None
    calendar, shifts = new.clock.calendar, new.middles - old.middles
    widths = [(each.points[:, -1] - each.points[:, 0]).abs() for each in (old, new)]
    if _is_constant(shifts) and _is_constant(widths[0] - widths[1], at=0.0):
        origin = new.clock.values(shifts[0, 0])[()]
        moved = abs(
            origin if new.clock.origin is None else (origin - old.clock.origin) / np.timedelta64(1, "D")
        )
        if moved > (_MOST_EVENED if calendar else 1e-9):
            return None
        old = copy.copy(old)
        old.clock = old.clock if calendar is None else Clock(origin, new.clock.zone, calendar)
        return old
    if calendar is None or old.clock.zone != new.clock.zone:
        return None
    shifts = new.clock.elapsed(new.anchors) + old.clock.days_to(new.clock) - old.anchors
    return old if _is_constant(shifts) and shifts.abs().max() <= widths[0].max() else None


def _is_constant(values: Tensor, at: float | None = None) -> bool:
    return bool((values - (values[0] if at is None else at)).abs().max() < 1e-9)
