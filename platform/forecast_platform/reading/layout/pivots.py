"""Tables whose periods run across the columns, turned so that they run down the rows."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from forecast_platform.data.spec import DataSpec
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.parsing.dates import (
    SERIAL,
    YEAR_MONTH_DAY,
    looks_like_date,
    month_named,
    unmarked,
)
from forecast_platform.reading.parsing.kinds import date_columns
from forecast_platform.reading.parsing.names import is_time_name, is_total, part_of
from forecast_platform.reading.parsing.numbers import looks_like_number
from forecast_platform.reading.table import Table, as_text, is_text

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?(\s*[ap]m|\s*-\s*\d\d?:\d\d)?", re.I)
_HOUR = re.compile(r"(he?|hr|hour)[ _]?\d\d?", re.I)
_NUMBERED = re.compile(r"(d|day|w|week|t|v|m|month|period|step)[ _-]?\d+", re.I)


def unpivot(table: Table, spec: DataSpec, notes: Notes) -> Table:
    """The same table if its periods are already in rows; else one with the columns `period` and `value`."""
    found = _across(table, again=bool({"period", "month", "quarter", "hour"} & set(spec.time_col)))
    if found is None:
        return table
    part, across = found
    timed = table.split(spec.time_col)
    named = set(table.split(spec.target + spec.known + spec.past + spec.ignore))
    if named & set(across) or (timed and set(timed) <= set(table.columns)):
        return table
    if part == "period" and date_columns(table):
        return table
    melted = set(across)
    rest = [name for name in table.columns if name not in melted]
    sums = [name for name in rest if is_total(name) or (part != "period" and _holds_numbers(table, name))]
    sums = [
        name
        for name in sums
        if name not in table.split(spec.id_col + spec.static + spec.group + spec.marks)
        and not is_time_name(name)
    ]
    values = [table.columns[name] for name in across]
    if len({cells.type for cells in values}) > 1:
        values = [
            as_text(cells) if any(map(is_text, values)) else cells.cast(pa.float64()) for cells in values
        ]
    kept = replace(table, columns={name: table.columns[name] for name in rest if name not in sums})
    long = kept.take(np.tile(np.arange(len(table)), len(across)))
    groups, periods = zip(*map(_parted, across), strict=True)
    source = np.repeat(np.arange(len(across)), len(table))
    made = {"(group)": pa.array(groups).take(source)} if any(groups) else {}
    made |= {
        part: pa.array(map(unmarked, periods), pa.string()).take(source),
        "value": pa.concat_arrays(values),
    }
    notes.append(
        f"The periods run across the columns, from {across[0]!r} to {across[-1]!r}, and were turned into the "
        f"columns {part!r} and 'value'." + (f" Left out {listed(sums)}." if sums else "")
    )
    others = {
        f"{name} (1)" if name in (part, "value") else name: cells for name, cells in long.columns.items()
    }
    return replace(long, columns=others | made)


def _holds_numbers(table: Table, name: str) -> bool:
    """Whether a column beside the periods is a summary of them, rather than a label."""
    names = list(table.columns)
    sample = as_text(table.columns[name][:5]).to_pylist()
    return names.index(name) > len(names) / 2 and any(map(looks_like_number, sample))


def _across(table: Table, again: bool) -> tuple[str, list[str]] | None:
    """The part of the time that the headers hold, and those headers."""
    names = list(table.columns)
    if any(part_of(name) == "year" for name in names[:8]):
        if len(months := [name for name in names if month_named(name)]) >= 10:
            return "month", months
        if len(quarters := [name for name in names if re.fullmatch(r"(?i)q(tr)? ?[1-4]", name)]) == 4:
            return "quarter", quarters
    for pattern in (_CLOCK, _HOUR):
        hours = [name for name in names if pattern.fullmatch(name)]
        if len(hours) >= 8 and (pattern is _CLOCK or len(hours) in (24, 25)) and date_columns(table):
            return "hour", hours
    if not any(_is_period(_parted(name)[1]) for name in names[-5:]) and not any(
        map(_NUMBERED.fullmatch, names[-5:])
    ):
        return None
    periods = [name for name in names if _is_period(_parted(name)[1])]
    if len({_parted(name)[1] for name in periods}) == 1 < len(periods) and not again:
        return None
    if len(periods) >= 3 and not any(map(looks_like_number, periods)):
        periods = sorted({*periods, *(name for name in names if re.fullmatch(SERIAL, name))}, key=names.index)
    if len(periods) >= (1 if again else 3) and not any(
        is_time_name(name) for name in names[:1] if name in ("ds", "t")
    ):
        return "period", periods
    numbered = [name for name in names if _NUMBERED.fullmatch(name)]
    labels = as_text(table.columns[names[0]][:50]).to_pylist()
    if len(numbered) >= 8 and not is_time_name(names[0]) and not any(map(looks_like_number, labels)):
        return "period", [name for name in numbered if name != names[0]]
    return None


def _is_period(name: str) -> bool:
    return (
        re.fullmatch(YEAR_MONTH_DAY, unmarked(name)) is not None
        if looks_like_number(name)
        else looks_like_date(name)
    )


def _parted(name: str) -> tuple[str, str]:
    """The group and the period in a name joined from two header rows, such as `Ontario/Jan 2021`."""
    if "/" in name and not _is_period(name):
        for group, _, period in (name.partition("/"), name.rpartition("/"), name.rpartition("/")[::-1]):
            if _is_period(period):
                return group, period
    return "", name
