"""Time zones: placing clock times in one, and finding the zone behind offsets that change."""

import datetime
import zoneinfo

import pandas as pd

from gpmm_torch.io.tables.source import Source
from gpmm_torch.time.zones import zone_named

# Hours ahead of UTC. CST, IST and BST each name several zones, and are left out.
ZONE_NAMES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
ZONE_NAMES |= {"edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_FAMILIAR = ["Europe/Berlin", "Europe/London", "Europe/Athens", "Australia/Sydney"]
_FAMILIAR += [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")]


def place_in_zone(
    local: pd.Series, offsets: pd.Series | None, timezone: str | None, source: Source
) -> pd.DatetimeIndex:
    """Clock times, with their minutes ahead of UTC if the file gives them, as an index in one zone."""
    times = pd.DatetimeIndex(local)
    if offsets is not None:
        utc = (times - pd.to_timedelta(offsets.to_numpy(), unit="min")).tz_localize("UTC")
        return utc.tz_convert(zone_named(timezone) if timezone else _zone_behind(utc, times, offsets, source))
    if timezone is None:
        return times
    zone = zone_named(timezone)
    if times.tz is not None:
        return times.tz_convert(zone)
    # When the clocks go back an hour repeats, and the earlier of the two is summer time.
    newest_first = times[0] > times[-1]
    placed = times.tz_localize(
        zone, ambiguous=~times.duplicated("last" if newest_first else "first"), nonexistent="NaT"
    )
    if placed.hasnans:
        at = placed.isna().argmax()
        message = f"{times[at]} did not exist in {timezone}: the clocks went forward. Check --timezone."
        raise source.error(message, local.index[at], str(local.name))
    return placed


def _zone_behind(
    utc: pd.DatetimeIndex, local: pd.DatetimeIndex, offsets: pd.Series, source: Source
) -> datetime.tzinfo:
    """A zone that shows every time as the file does, so that days and months stay the user's own."""
    if offsets.nunique() == 1:
        return datetime.timezone(datetime.timedelta(minutes=int(offsets.iloc[0])))
    few = slice(None, None, len(utc) // 50 + 1)
    for name in _FAMILIAR + sorted(zoneinfo.available_timezones()):
        if all(
            (utc[rows].tz_convert(name).tz_localize(None) == local[rows]).all() for rows in (few, slice(None))
        ):
            source.notes.append(f"offsets as in {name}")
            return zoneinfo.ZoneInfo(name)
    source.warn("its offsets follow no one time zone, so times are given in UTC. Choose with --timezone.")
    return datetime.UTC
