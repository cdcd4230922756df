"""The Monash archive's `.tsf`: declarations, then a line for each series."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.grids import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    WEEK,
    Months,
    alias_of,
    first_day_of,
    month_of,
)
from forecast_platform.data.panel import Ints, ranges
from forecast_platform.errors import InputError
from forecast_platform.reading import limits
from forecast_platform.reading.notes import Notes, shown
from forecast_platform.reading.table import PADDING, Table, unique_names

_STEPS = {"second": SECOND, "minute": MINUTE, "hour": HOUR, "day": DAY, "week": WEEK}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_ALIASES = {"daily": "day", "half_hourly": "30_minutes", "annual": "year"}
_STAMP = r"(\d{4}-\d\d-\d\d)(?:[ T](\d\d)[-:](\d\d)[-:](\d\d))?"


def is_tsf(content: bytes) -> bool:
    top = content[:200_000]
    return b"@" in top and all(re.search(rb"(?im)^@%s\b" % tag, top) for tag in (b"attribute", b"data"))


def read_tsf(content: bytes, name: str, notes: Notes) -> Table:
    """A long table: the attributes, `timestamp` or `step`, and `series_value`."""
    head, body = re.split(r"(?im)^@data\b", content.decode(), maxsplit=1)
    attributes = re.findall(r"(?im)^@attribute\s+(\S+)[ \t]+(\S+)", head)
    declared = {tag.lower(): value for tag, value in re.findall(r"(?m)^@(\w+)[ \t]+(\S+)", head)}
    fields = re.compile(
        "".join(r"([^:]+(?::\d\d:\d\d(?=:))?):" if kind == "date" else "([^:]*):" for _, kind in attributes)
    )
    rows, lines = [], []
    for number, line in enumerate(body.split("\n"), head.count("\n") + 1):
        if line.strip() and not line.startswith("#"):
            if not (found := fields.match(line)) or ":" in line[found.end() :]:
                raise InputError(
                    f"Line {number:,} of {name} does not have the {len(attributes)} attributes that the file "
                    "declares, each followed by a colon, and then the values. Mend it."
                )
            rows.append([*(cell.strip() for cell in found.groups()), line[found.end() :]])
            lines.append(number)
    if not rows:
        raise InputError(f"{name} has no series after @data. Give a file with at least one.")
    *given, texts = (pa.array(column, pa.string()) for column in zip(*rows, strict=True))
    lengths = pc.count_substring(texts, ",").to_numpy().astype(np.int64) + 1
    limits.check_shape(int(lengths.sum()), len(attributes) + 1, name)
    series, steps = np.repeat(np.arange(len(rows)), lengths), ranges(np.zeros_like(lengths), lengths)
    columns = dict(zip(unique_names([key for key, _ in attributes], notes), given, strict=True))
    start = next((key for key, kind in attributes if kind == "date"), None)
    starts = columns.pop(start) if start else None
    if len(pc.unique(columns.get("series_name", pa.array([])))) < len(rows):
        columns = {"unique_id": pa.array([f"T{index + 1}" for index in range(len(rows))])} | columns
    columns = {key: cells.take(series) for key, cells in columns.items()}
    months, step = _frequency(declared.get("frequency"), name)
    if starts is None or not (months or step):
        columns["step"] = pa.array(steps)
    else:
        first = np.array(
            [_instant(text, line, name) for text, line in zip(starts.to_pylist(), lines, strict=True)]
        )
        instants = _months_on(first, series, steps * months) if months else first[series] + steps * step
        columns["timestamp"] = pa.array(instants, pa.timestamp("us"))
    columns["series_value"] = pc.utf8_trim(pc.split_pattern(texts, ",").flatten(), PADDING)
    if "horizon" in declared:
        notes.append(f"The file suggests a horizon of {declared['horizon']} (--horizon).")
    freq = f"{months}MS" if months else alias_of(step) if step else None
    return Table(name, columns, np.array(lines)[series], ",", freq=freq)


def _frequency(text: str | None, name: str) -> tuple[int, int]:
    """The step in months, or else in microseconds."""
    if text is None:
        return 0, 0
    found = re.fullmatch(r"(?:([1-9]\d{0,3})_)?([a-z]+?)(?:ly|s)?", _ALIASES.get(text.lower(), text.lower()))
    if not found or found[2] not in _STEPS | _MONTHS:
        raise InputError(
            f"{name} declares the @frequency {shown(text)}, which is not known. Write one such as hourly, "
            "monthly or 10_minutes."
        )
    count = int(found[1] or 1)
    return count * _MONTHS.get(found[2], 0), count * _STEPS.get(found[2], 0)


def _instant(text: str, line: int, name: str) -> int:
    try:
        day, *clock = re.findall(f"^{_STAMP}$", text)[0]
        return int(np.datetime64(f"{day}T{':'.join(part or '00' for part in clock)}", "us").astype(np.int64))
    except (IndexError, ValueError):
        raise InputError(
            f"{shown(text)} at line {line:,} of {name} is not a start time. Write it as 2024-01-31 00-00-00."
        ) from None


def _months_on(first: Ints, series: Ints, months: Ints) -> Ints:
    """Each series keeps its day of the month, or the month's end."""
    month = month_of(first)
    day = np.where(month_of(first + DAY) > month, 31, first // DAY - first_day_of(month) + 1)
    return Months(0).at(month[series] + months, day[series]) + (first % DAY)[series]
