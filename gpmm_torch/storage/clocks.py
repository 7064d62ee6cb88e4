"""How the mapping from dates to numbers is stored."""

from __future__ import annotations

import copy
from dataclasses import astuple
from typing import Any

import numpy as np

from ..errors import FileFormatError
from ..inputs import Clock
from ..windows import Windows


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
