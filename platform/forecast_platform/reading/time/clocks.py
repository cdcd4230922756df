"""The time of day: within a stamp, in a column of its own, or as a numbered hour or period."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.grids import DAY, HOUR, MINUTE, SECOND
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.notes import Notes, moment
from forecast_platform.reading.parsing import dates
from forecast_platform.reading.parsing.kinds import looks_like_clock, mostly
from forecast_platform.reading.table import Table, as_text, encode
from forecast_platform.reading.time.zones import (
    NO_OFFSET,
    offset_of,
    offsets_at,
    zone_named,
)

NO_TIME = dates.NO_DAY
_CLOCK_RANGE = r"([ T]\d\d?:\d\d)-(\d\d?:\d\d)$"


def midnight_offsets(days: Ints, clock: Ints, name: str, spec: DataSpec, like: Panel | None) -> Ints | None:
    """For hours or periods numbered through each day, so that a day has fewer or more when clocks change."""
    valid = (days != NO_TIME) & (clock != NO_TIME)
    last = pd.Series(clock[valid]).groupby(days[valid]).max()
    if len(last) < 2:
        return None
    usual = last[last <= DAY].max()
    zone = like.calendar.zone if like else spec.timezone and zone_named(spec.timezone)
    if not zone:
        if like is None and (long := last[(last == usual + HOUR) & (last > DAY)]).size:
            raise InputError(
                f"{name!r} counts an hour more than a day has on {moment(long.index[0])}, as when clocks go "
                "back. Give the zone with --timezone, such as Europe/London."
            )
        return None
    midnights = last.index.to_numpy()
    offsets = offsets_at(midnights, zone)
    change = offsets - offsets_at(midnights + DAY, zone)
    if not change.any() or (last.to_numpy() - change != last[change == 0].max())[change != 0].any():
        return None
    return offsets[last.index.get_indexer(days)]


def is_clock(table: Table, name: str, part: str | None) -> bool:
    cells = table.columns[name]
    if part in ("hour", "minute", "second") or looks_like_clock(cells):
        return True
    numeric = all(re.fullmatch(r"\d{1,4}|0?\.\d+|", cell) for cell in as_text(cells[:20]).to_pylist())
    return part is None and numeric and re.search(r"time|period|interval|zeit", name, re.I) is not None


def add_clock(wall: Ints, clock: Ints) -> Ints:
    return np.where((wall == NO_TIME) | (clock == NO_TIME), NO_TIME, wall + clock)


def clock_part(table: Table, name: str, part: str | None, like: Panel | None, notes: Notes) -> Ints:
    codes, texts = encode(table.columns[name])
    texts = pc.replace_substring_regex(texts, r"(?i)^(?:he|h|hr|hour)[ _]?", "")
    numbers = as_floats(texts)
    top = np.nanmax(numbers, initial=0)
    step = like.calendar.grid.step if like else None
    if part in ("minute", "second"):
        clock = numbers * (MINUTE if part == "minute" else SECOND)
    elif top <= 1 and (numbers % 1 > 0).any():
        clock = np.rint(numbers * 86400) * SECOND
    elif re.search("period|interval", name, re.I):
        step = step or (
            HOUR if top <= 25 else 30 * MINUTE if top <= 50 else 15 * MINUTE if top <= 100 else 5 * MINUTE
        )
        clock = (numbers - (not (numbers == 0).any())) * step
        notes.append(
            f"Read {name!r} as the {step // MINUTE}-minute periods of the day, each dated by its start."
        )
    elif top <= 25 and (part == "hour" or (not mostly(texts, r"^\d{3}", 1) and (step or HOUR) >= HOUR)):
        clock = numbers * HOUR
        if top >= 24:
            notes.append(f"Hour 24 in {name!r} is the midnight that ends its day.")
    else:
        clock = np.where(numbers % 100 < 60, numbers // 100 * HOUR + numbers % 100 * MINUTE, np.nan)
    return as_whole(clock)[codes]


def as_floats(texts: pa.Array) -> Floats:
    numeric = pc.match_substring_regex(texts, dates.PLAIN_NUMBER)
    plain = pc.if_else(numeric, pc.replace_substring(texts, ",", "."), None)
    return plain.cast(pa.float64()).to_numpy(zero_copy_only=False)


def as_whole(numbers: Floats) -> Ints:
    usable = abs(numbers) < 2.5e17
    return np.where(usable, np.rint(np.where(usable, numbers, 0)).astype(np.int64), NO_TIME)


def _ends_intervals(sample: list[str]) -> bool:
    """Whether the -01:00 in `00:00-01:00` is the end of an interval: unlike an offset, it keeps changing."""
    ends = [found[2] for cell in sample if (found := re.search(_CLOCK_RANGE, cell))]
    return len(set(ends)) > 4 and not any(re.search(r"\+\d\d:\d\d$|Z$", cell) for cell in sample)


def split_clock(texts: pa.Array) -> tuple[pa.Array, Ints, Ints | None]:
    """The text of the date, the time of day, and the offsets if there are any."""
    sample = texts.take(np.linspace(0, len(texts) - 1, 200).astype(int)).to_pylist()
    if _ends_intervals(sample):
        texts = pc.replace_substring_regex(texts, _CLOCK_RANGE, r"\1")
    # The hour that clocks repeat may be written 2A:00 and 2B:00. Its rows go by their order.
    texts = pc.replace_substring_regex(texts, r"(\d)[AB](:\d\d)|(:\d\d) ?[AB]\b($| -)", r"\1\2\3\4")
    for pattern, replacement in dates.REWRITES:
        if any(re.match(pattern, cell[:100]) for cell in sample):
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    found = pc.extract_regex(texts, dates.CLOCK)
    part = {key.name: pc.struct_field(found, key.name).fill_null("") for key in found.type}
    hour, minute, second = (np.nan_to_num(as_floats(part[key])) for key in ("hour", "minute", "second"))
    half = pc.utf8_lower(pc.binary_join_element_wise(part["half"], part["alone"], ""))
    morning, evening = (pc.starts_with(half, letter).to_numpy(zero_copy_only=False) for letter in "ap")
    hour = np.where(morning, hour % 12, np.where(evening, hour % 12 + 12, hour))
    clock = as_whole(hour * HOUR + minute * MINUTE + second * SECOND)
    clock[(clock > DAY) | (minute > 59) | (second >= 61)] = NO_TIME
    rest = pc.utf8_trim_whitespace(pc.binary_join_element_wise(part["date"], part["rest"], " "))
    codes, zones = encode(part["zone"])
    offsets = np.array([offset_of(zone) for zone in zones.to_pylist()], np.int64)
    return (
        pc.if_else(found.is_valid(), rest, texts),
        clock,
        offsets[codes] if (offsets != NO_OFFSET).any() else None,
    )
