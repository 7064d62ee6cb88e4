"""Time zones by name, and the times that their clocks show."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from gpmm_torch.errors import InputError


def zone_named(name: str) -> datetime.tzinfo:
    """A zone from the tz database, or a fixed offset such as +05:30."""
    if offset := re.fullmatch(r"(?:UTC)?([-+])([01]\d):?([0-5]\d)", name):
        span = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return datetime.timezone(span if offset[1] == "+" else -span)
    try:
        return zoneinfo.ZoneInfo(name.rpartition("zoneinfo/")[2].removesuffix("')"))  # as dateutil prints it
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"The time zone {name[:40]!r} is not known. Try Europe/Paris, UTC or +05:30."
        ) from None


def zone_name(zone: datetime.tzinfo | str) -> str:
    """The inverse of `zone_named`, for the zones of zoneinfo, pytz and dateutil."""
    if isinstance(zone, str):
        return zone
    if (offset := zone.utcoffset(None)) is not None:
        return datetime.timezone(offset).tzname(None)
    return str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]


def in_zone(local: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Clock times as instants. Some zones change their clocks at midnight."""
    return local.tz_localize(zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")


def local_times(utc: np.ndarray, zone: str | None) -> np.ndarray:
    """What the zone's clocks show at instants of any shape."""
    if zone is None:
        return np.asarray(utc)
    times = pd.DatetimeIndex(np.ravel(utc), tz="UTC").tz_convert(zone_named(zone))
    return times.tz_localize(None).to_numpy().reshape(np.shape(utc))


def utc_times(local: np.ndarray, zone: str | None) -> np.ndarray:
    """The inverse of `local_times`."""
    if zone is None:
        return local
    times = in_zone(pd.DatetimeIndex(np.ravel(local)), zone_named(zone))
    return times.tz_convert(None).to_numpy().reshape(np.shape(local))
