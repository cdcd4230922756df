"""An existing forecast, from a table as it was saved, matched to a panel's series and steps."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from forecast_platform.data.groups import SERIES
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.assembly.positions import place
from forecast_platform.reading.columns.groups import group_rows
from forecast_platform.reading.columns.identifiers import is_identifier
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.formats import Source
from forecast_platform.reading.layout import load_table
from forecast_platform.reading.layout.pivots import unpivot
from forecast_platform.reading.notes import Notes, counted, listed, vocabulary
from forecast_platform.reading.parsing.kinds import date_columns
from forecast_platform.reading.parsing.names import is_total
from forecast_platform.reading.table import Table, as_text, fold, labels, words
from forecast_platform.reading.time import read_time
from forecast_platform.reading.time.clocks import NO_TIME
from forecast_platform.reading.time.timestamps import Times, read_times

_FORECAST = vocabulary(
    "forecast forecasts forecasted fcst fc fcast prediction predictions predicted pred yhat hat plan planned "
    "budget prognose prévision prevision previsión pronóstico"
)
_ABOUT_IT = vocabulary("lo hi low high lower upper min max error accuracy bias version id price lag horizon")
_ACTUAL = vocabulary("actual actuals observed truth ist")
_CUTOFF = re.compile(r"\b(cut ?off|origin|as ?of|made|created|snapshot|issued?|vintage|version|run)\b")


@dataclass(frozen=True)
class ExistingForecast:
    """Each array has an entry for each value."""

    name: str
    series: Ints
    positions: Ints
    """On the panel's calendar."""
    values: Floats
    origins: Ints | None
    """The position of the first step that was not yet known, where the table says when it was made."""


def read_existing(
    source: Source, panel: Panel, spec: DataSpec, column: str | None, notes: Notes
) -> ExistingForecast:
    """Long, wide or with its periods across. `spec` is the panel's, and `column` holds the forecast."""
    heard: Notes = []
    spelling = spec.model_copy(
        update=dict.fromkeys(("time_col", "target", "known", "past", "ignore", "codes"), ())
        | {"keep_codes": True}
    )
    table = load_table(source, spelling, heard, newer=True)
    table = _series_rows(unpivot(table, spelling.model_copy(update={"time_col": ("period",)}), heard))
    cutoff = _cutoff_column(table, spec)
    timed = table.find_present(spec.time_col)
    timed = timed if timed and len(timed) == len(spec.time_col) else table.find_present(["ds"])
    found = read_time(table, timed, {*table.find_present(spec.id_col), cutoff or ""}, spec, panel, heard)
    if (times := found.times) is None or times.dated != panel.calendar.dated:
        kind = "dates" if panel.calendar.dated else "step numbers"
        raise InputError(f"{table.name} (--compare) has no column of {kind}. Add one, named 'ds'.")
    table, numbers = found.table, Numbers(found.table, spelling, newer=True)
    free = [name for name in table.columns if name not in (*found.time_col, cutoff)]
    groups, owners = _owners(table, numbers, free, panel, spec, column, heard)
    origins = _origins(table, cutoff, times, panel, spec) if cutoff else None
    # Each forecast is a group of its own, so that its steps are as far apart as the model's.
    each = groups if origins is None else pd.factorize(origins * (groups.max() + 1) + groups)[0]
    rows, positions = _positions(times, each, panel, spec)
    values = numbers.read(tuple(owners), heard, groups)[:, rows]
    series = np.stack([owner[groups[rows]] for owner in owners.values()])
    notes += [note + " (In the forecast to compare.)" for note in heard if isinstance(note, WarningNote)]
    notes.append(f"The forecast to compare is in {listed(owners)} of {table.name} (--compare-col).")
    kept = (series >= 0) & ~np.isnan(values)
    at = np.nonzero(kept)[1]
    return ExistingForecast(
        table.name, series[kept], positions[at], values[kept], None if origins is None else origins[rows[at]]
    )


def _series_rows(table: Table) -> Table:
    """Our own table also has rows for the totals."""
    if "group" not in table.columns:
        return table
    rows = np.flatnonzero(pc.equal(as_text(table.columns["group"]), SERIES).to_numpy(zero_copy_only=False))
    return table.take(rows) if len(rows) else table


def _cutoff_column(table: Table, spec: DataSpec) -> str | None:
    dates = date_columns(table)
    named = [
        name
        for name in table.columns
        if name not in spec.time_col
        and _CUTOFF.search(" ".join(words(name)))
        and (name in dates or name == "cutoff")
    ]
    return (
        named[0] if named and (len(dates) > 1 or named[0] not in dates or "period" in table.columns) else None
    )


def _owners(
    table: Table,
    numbers: Numbers,
    free: list[str],
    panel: Panel,
    spec: DataSpec,
    column: str | None,
    notes: Notes,
) -> tuple[Ints, dict[str, Ints]]:
    """Each row's group; and for each column of forecasts, each group's series, or -1."""
    chosen = table.find([column], "--compare-col")[:1] if column else ()
    parts = {name: panel.keys.get(name, panel.ids) for name in spec.id_col} or {"unique_id": panel.ids}
    if (
        "unique_id" in table.columns
        and (_matches(labels(table.columns["unique_id"])[1], panel.ids) >= 0).any()
    ):
        parts = {"unique_id": panel.ids}
    wide = _matches(free, panel.ids)
    ids: list[str] = []
    for name, known in parts.items():
        others = [other for other in free if other not in (*ids, *chosen) and (wide < 0).all()]
        if found := table.match(name) or _likeliest(table, numbers, others, known):
            ids.append(found)
    if not ids and not chosen and len(panel) > 1 and (wide >= 0).any():
        owners = {name: np.array([series]) for name, series in zip(free, wide, strict=True) if series >= 0}
        return np.zeros(len(table), np.int64), owners
    free = [name for name in free if name not in ids]
    if len(panel) == 1 and not ids:
        value = chosen[0] if chosen else _forecast_column(table, numbers, free, spec)
        return np.zeros(len(table), np.int64), {value: np.zeros(1, np.int64)}
    if len(ids) < len(parts):
        raise InputError(
            f"No column of {table.name} (--compare) names the series, such as {panel.ids[0]!r}. Give it the "
            f"column {listed(parts)}."
        )
    groups = group_rows(table, tuple(ids), notes)
    names, suffixes = groups.names, dict.fromkeys(chosen, "")
    if len(spec.target) > 1 and "unique_id" not in parts:
        suffixes = {table.find([name], "--compare")[0]: f"/{name}" for name in spec.target}
    suffixes = suffixes or {_forecast_column(table, numbers, free, spec): ""}
    owners = {value: _matches([n + suffix for n in names], panel.ids) for value, suffix in suffixes.items()}
    strange = [name for name, *series in zip(names, *owners.values(), strict=True) if max(series) < 0]
    if len(strange) == len(names):
        raise InputError(
            f"No id in {listed(ids)} of {table.name} (--compare), such as {names[0]!r}, is that of a series, "
            f"such as {panel.ids[0]!r}. Give its rows the data's ids."
        )
    if strange := [name for name in strange if not any(map(is_total, name.split("/")))]:
        notes.append(
            WarningNote(f"left out {counted(len(strange), 'series')} that the data lacks: {listed(strange)}.")
        )
    return groups.codes, owners


def _matches(texts: Sequence[str], ids: Sequence[str]) -> Ints:
    """Each text's place among the ids, or -1. A spreadsheet may have dropped their leading zeros."""

    def loose(text: str) -> str:
        return re.sub(r"(^|/)0+(?=\d+(/|$))", r"\1", fold(text))

    exact, forms = {id_: place for place, id_ in enumerate(ids)}, list(map(loose, ids))
    counts = Counter(forms)
    alike = {form: place for place, form in enumerate(forms) if counts[form] == 1}
    return np.array([exact.get(text, alike.get(loose(text), -1)) for text in texts], np.int64)


def _likeliest(table: Table, numbers: Numbers, columns: Sequence[str], known: Sequence[str]) -> str | None:
    """The column, under another name, whose cells are these labels."""
    distinct, shares = list(dict.fromkeys(known)), {}
    for name in columns:
        fractions = numbers.is_measure(name) and (numbers.rough(name) % 1 > 0).any()
        if not fractions and _FORECAST.isdisjoint(words(name)):
            texts = labels(table.columns[name])[1]
            if 2 * (found := int((_matches(texts, distinct) >= 0).sum())) >= len(texts):
                shares[name] = found / (len(texts) + len(distinct) - found)
    return max(shares, key=shares.__getitem__, default=None)


def _forecast_column(table: Table, numbers: Numbers, free: Sequence[str], spec: DataSpec) -> str:
    """By its name, or else the only column of numbers that is neither a covariate nor the actual value."""
    roles = set(map(fold, spec.known + spec.past + spec.static + spec.marks))
    measures = [
        name
        for name in free
        if numbers.is_measure(name)
        and not np.isnan(values := numbers.rough(name)).all()
        and not is_identifier(name, values, transactions=False)
        and fold(name) not in roles
    ]
    likely = [name for name in measures if (_ABOUT_IT | _ACTUAL).isdisjoint(words(name))]
    for names in (
        [name for name in likely if fold(name) == "forecast"],
        [name for name in likely if not _FORECAST.isdisjoint(words(name))],
        likely,
    ):
        if len(names) == 1:
            return names[0]
    found = f"several columns of numbers: {listed(measures, 12)}" if len(measures) > 1 else "no forecast"
    raise InputError(f"{table.name} (--compare) has {found}. Say which is the forecast with --compare-col.")


def _positions(times: Times, groups: Ints, panel: Panel, spec: DataSpec) -> tuple[Ints, Ints]:
    """The rows that fall on a step of the calendar, and those steps."""
    if panel.calendar.dated and not panel.calendar.listed:
        exact = spec.model_copy(update={"freq": None, "total": False})
        placed = place(
            times, groups, np.ones(len(groups), bool), exact, panel, [], declared=panel.calendar.freq
        )
        return placed.rows, placed.positions
    first, last = _next_steps(times, panel, "left"), _next_steps(times, panel, "right")
    rows = np.flatnonzero(last > first)
    return rows, first[rows]


def _origins(table: Table, cutoff: str, times: Times, panel: Panel, spec: DataSpec) -> Ints:
    """A cutoff is the last stamp that was known, unless the table also forecasts that very stamp."""
    made = read_times(table, (cutoff,), spec, panel, [])
    if (made.wall == NO_TIME).any():
        raise InputError(
            f"The column {cutoff!r} has no time at {table.where(int(np.argmax(made.wall == NO_TIME)))} "
            "(--compare). Say for every row when its forecast was made, or leave the column out."
        )
    return _next_steps(made, panel, "left" if (made.wall == times.wall).mean() > 1e-3 else "right")


def _next_steps(times: Times, panel: Panel, side: Literal["left", "right"]) -> Ints:
    """The position of the first step at ("left") or after ("right") each time."""
    first = int(panel.starts.min())
    stamps, wall = panel.calendar.stamps(np.arange(first, panel.ends.max())), times.wall
    if isinstance(stamps, pd.DatetimeIndex):
        if stamps.tz is None or times.offsets is None:
            stamps = stamps.tz_localize(None)
        else:
            wall = wall - times.offsets
        stamps = pd.Index(stamps.as_unit("us").asi8)
    return first + np.searchsorted(stamps.to_numpy(), wall, side=side)
