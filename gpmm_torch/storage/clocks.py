"""How the mapping from dates to numbers is stored."""

from __future__ import annotations

from typing import Any

from ..inputs import Clock
from ..windows import Windows


def clock_fields(clock: Clock) -> dict[str, Any]:
    """A checkpoint is recognised by a hash of these, so a clock of version 1 must give just its two."""
    return {"origin": clock.origin, "zone": clock.zone}


def clock_from(fields: dict[str, Any]) -> Clock:
    return Clock(**fields)


def with_version1_calendar(windows: Windows, metadata: dict[str, Any]) -> Windows:
    """In version 1 the command line counted its dates itself, and kept how in the metadata."""
    return windows
