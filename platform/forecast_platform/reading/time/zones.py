"""Time zones: naming them, and telling which instant a local time means."""

import re
import zoneinfo

import numpy as np
import pandas as pd

from forecast_platform.data.calendar import wall_clock
from forecast_platform.data.grids import HOUR, MINUTE
from forecast_platform.data.panel import Ints
from forecast_platform.errors import InputError, suggest
from forecast_platform.reading.notes import Notes, moment

NO_OFFSET = NO_INSTANT = np.iinfo(np.int64).min
_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "UT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_CHANGING = {
    **{"CET": "Europe/Berlin", "MEZ": "Europe/Berlin", "GMT": "Europe/London", "WET": "Europe/Lisbon"},
    **{"EET": "Europe/Athens", "EST": "America/New_York", "CST": "America/Chicago"},
    **{"MST": "America/Denver", "PST": "America/Los_Angeles"},
}
"""By the name of their winter time."""
_LIKELY = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Sydney",
    "Australia/Adelaide",
    "Pacific/Auckland",
)


def offset_of(text: str) -> int:
    """Of `+01:00`, `UTC-5` or a well-known abbreviation; else NO_OFFSET."""
    if found := re.fullmatch(r"(?:UTC|GMT)?\s?([-+])(\d\d?):?(\d\d)?", text.upper()):
        offset = int(found[2]) * HOUR + int(found[3] or 0) * MINUTE
        return NO_OFFSET if offset > 18 * HOUR else offset if found[1] == "+" else -offset
    return _HOURS[text.upper()] * HOUR if text.upper() in _HOURS else NO_OFFSET


def zone_named(text: str) -> str:
    known = {name.lower(): name for name in zoneinfo.available_timezones()}
    if text.strip().lower() in known:
        return known[text.strip().lower()]
    if (offset := offset_of(text.strip())) != NO_OFFSET:
        return _fixed(offset)
    cities = [name for name in known.values() if name.lower().endswith("/" + text.lower().replace(" ", "_"))]
    advice = f"Did you mean {cities[0]!r}?" if cities else suggest(text, known.values(), most=0)
    raise InputError(
        f"--timezone {text!r} is not known. "
        + (
            advice
            if advice.startswith("Did")
            else "Give a name such as Europe/Paris, or an offset such as +01:00."
        )
    )


def _fixed(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // MINUTE, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def zone_fitting(instants: Ints, offsets: Ints, notes: Notes, *, changing: bool = False) -> str:
    """A zone whose clocks have these offsets at these UTC instants."""
    if np.ptp(offsets) == 0 and not changing:
        return _fixed(int(offsets[0]))
    distinct, first = np.unique(instants, return_index=True)
    changes = np.flatnonzero(np.diff(offsets[first]))[:200]
    rows = first[np.concatenate([changes, changes + 1, np.linspace(0, len(distinct) - 1, 200).astype(int)])]
    for zone in (*_LIKELY, *sorted(name for name in zoneinfo.available_timezones() if "/" in name)):
        if (wall_clock(instants[rows], zone) - instants[rows] == offsets[rows]).all():
            notes.append(
                f"The stamps' offsets change as they do in {zone}, which was taken as the zone (--timezone)."
            )
            return zone
    notes.append(
        "The stamps' offsets fit no one zone, so times are given in UTC; --timezone chooses another."
    )
    return "UTC"


def zone_in_name(name: str) -> str | None:
    """The zone of a column whose name gives its winter and summer time, as `Time (CET/CEST)` does."""
    found = re.search(r"\b([A-Z]{3}) ?/ ?[A-Z]{3,4}\b", name)
    return _CHANGING.get(found[1]) if found else None


def offsets_at(wall: Ints, zone: str) -> Ints:
    index = pd.DatetimeIndex(wall.astype("M8[us]"))
    return (
        wall - index.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward").asi8
    )


def to_utc(wall: Ints, groups: Ints, zone: str, observed: np.ndarray | bool = True) -> Ints:
    """Local times as UTC. A series' two stamps in the hour that clocks repeat go by their order.

    Some exports keep an empty row for the hour that clocks skip. It gets NO_INSTANT.
    """
    index = pd.DatetimeIndex(wall.astype("M8[us]"))
    newest_first = np.count_nonzero(np.diff(wall) < 0) > np.count_nonzero(np.diff(wall) > 0)
    options, lost = [], []
    # A stamp that marks the end of its step belongs to the moment before.
    for nudge in (0, 1):
        local = index - pd.Timedelta(nudge, "us")
        early, late = (
            local.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT").asi8
            for summer in (True, False)
        )
        skipped, twice = early == NO_INSTANT, np.flatnonzero(early != late)
        rows = pd.DataFrame({"group": groups[twice], "wall": wall[twice]})
        second = twice[rows.duplicated(keep="last" if newest_first else "first").to_numpy()]
        instants = np.where(skipped, NO_INSTANT, early + nudge)
        instants[second] = late[second] + nudge
        if (skipped & observed).any():
            lost.append(wall[skipped & observed][0])
        elif not (nudge or skipped.any() or len(twice)):
            return instants
        else:
            options.append((skipped.any(), -len(second), nudge, instants))
    if options:
        return min(options)[-1]
    raise InputError(
        f"The time {moment(lost[0])} does not exist in {zone}, where clocks skipped it. If the data's "
        "clock never changes, give its offset instead, as in --timezone +01:00, or leave --timezone out."
    )
