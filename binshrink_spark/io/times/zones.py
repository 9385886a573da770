"""Time zones: their names, and their offsets from UTC. Times are microseconds since 1970 unless said."""

import re
from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array

HOUR = 3600e6
DAY = 24 * HOUR
UTC_NAMES = ("UTC", "Etc/UTC")
# Hours ahead of UTC. The American ones are those of RFC 5322.
ABBREVIATIONS = {
    **dict.fromkeys(["z", "ut", "utc", "gmt", "wet"], 0),
    **{"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8},
    **{"jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
_PANDAS_LIMIT = 100_000 * DAY


@cache
def zone_names() -> dict[str, str]:
    """The names of the IANA database, by their lower case."""
    return {name.lower(): name for name in available_timezones()}


@cache
def abbreviations(zone: str) -> dict[str, float]:
    """Those of `zone` come first, since CST is also China's, and IST both India's and Israel's."""
    if "/" not in zone:
        return dict(ABBREVIATIONS)
    seasons = (datetime(2025, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    own = {
        f"{day:%Z}".lower(): offset.total_seconds() / 3600 for day in seasons if (offset := day.utcoffset())
    }
    return {**ABBREVIATIONS, **{name: hours for name, hours in own.items() if name.isalpha()}}


def offset_at(instants: Array, zone: str) -> Array:
    """How far a zone's clock is ahead of UTC. The zone may be spelt as a Spark session's is."""
    if zone in UTC_NAMES:
        return np.zeros(len(instants))
    seconds = np.nan_to_num(instants).clip(-_PANDAS_LIMIT, _PANDAS_LIMIT) // 1e6
    utc = pd.DatetimeIndex(seconds.astype(np.int64).astype("datetime64[s]"))
    clock = utc.tz_localize("UTC").tz_convert(re.sub(r"^(GMT|UTC|UT)(?=[+-])|^Z$", "UTC", zone))
    return np.asarray((clock.tz_localize(None) - utc).total_seconds()) * 1e6


def offset_of_clock(clock: Array, zone: str) -> Array:
    """The offset at which a zone's clock shows these times; the earlier, in an hour that comes twice."""
    before, after = offset_at(clock - DAY, zone), offset_at(clock + DAY, zone)
    return np.where(offset_at(clock - before, zone) == before, before, after)


def on_clock(days: Array, zone: str) -> Array:
    """Days since 1970 in UTC, as the clock of a zone shows them."""
    instants = np.round(days * DAY)
    return np.asarray((instants + offset_at(instants, zone)) / DAY)
