"""Dates and their time zones."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.factors import look_up
from gamformula.design.values import Dates, Factor
from gamformula.errors import GamformulaError

DAY = np.timedelta64(1, "D")
_OFFSET = re.compile(r"(\d[ T]\d\d?:?\d\d[\d:.]*)\s*(Z|[-+]\d\d(:?\d\d)?)\s*$")


def days_of(moments: Any) -> Floats:
    """Count NumPy's datetimes in days since 1970."""
    return np.asarray((moments - np.datetime64("1970-01-01")) / DAY)


def utc_days(moments: Any, **options: Any) -> Floats:
    """Days since 1970 in UTC; NaN for a missing date."""
    return days_of(pd.to_datetime(moments, utc=True, **options).tz_convert(None).to_numpy())


def dates_of(moments: pd.DatetimeIndex) -> Dates:
    """Read pandas' datetimes, with or without a zone."""
    local = days_of(moments.tz_localize(None).to_numpy())
    return Dates(utc_days(moments), local) if moments.tz else Dates(local)


def dates_of_objects(items: Sequence[Any]) -> Dates:
    """Read Python's dates and datetimes, each of which may have its own zone."""
    if not any(getattr(item, "tzinfo", None) for item in items):
        return Dates(utc_days(items))
    clocks = [x.replace(tzinfo=None) if getattr(x, "tzinfo", None) else x for x in items]
    return Dates(utc_days(items), utc_days(clocks))


def zone_of(column: Any) -> str:
    """A name that pandas knows for the zone of a column's first date, or else its offset."""
    first = next(iter(pd.Series(column).dropna()), None)
    if first is None or (zone := getattr(first, "tzinfo", None)) is None:
        return ""
    # zoneinfo and pytz keep the name; dateutil shows only the path of the zone's file.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    path = re.search(r"zoneinfo/(.+)'", repr(zone))
    return str(name or (path[1] if path else first.isoformat()[-6:]))


def parse_dates(factor: Factor, pattern: str = "ISO8601", zone: str = "") -> Dates:
    """Read text as dates. Text with no offset of its own is a clock time in `zone`, or in UTC."""
    levels = list(factor.levels)
    days = utc_days(levels, format=pattern, errors="coerce")
    if (unread := np.isnan(look_up(days, factor.codes, 0.0))).any():
        level = levels[factor.codes[unread][0]]
        raise GamformulaError(f"{level!r} is not a date like 2020-12-31, or as format= describes.")
    clocks = [_OFFSET.sub(r"\1", level) for level in levels]
    if clocks == levels and not zone:
        return Dates(look_up(days, factor.codes, np.nan))
    local = pd.to_datetime(clocks, format=pattern.removesuffix("%z").strip(), errors="coerce")
    if zone:
        # The hour that a change of the clocks repeats is taken as the first; one it skips, as over.
        first = np.ones(len(local), dtype=bool)
        placed = local.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
        days = np.where(np.array(clocks) == np.array(levels), utc_days(placed), days)
        local = pd.to_datetime(np.round(days * 86_400e3), unit="ms", utc=True).tz_convert(zone)
    calendar = dates_of(local).calendar
    return Dates(look_up(days, factor.codes, np.nan), look_up(calendar, factor.codes, np.nan))
