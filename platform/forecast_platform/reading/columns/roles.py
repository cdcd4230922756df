"""Which column plays which role, where the flags leave that open."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.spec import TOTAL, DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.columns.identifiers import is_identifier
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.parsing import names
from forecast_platform.reading.parsing.kinds import date_columns, looks_like_clock
from forecast_platform.reading.table import COUNT, SECTION, Table, encode, fold, is_text, words
from forecast_platform.reading.time.frequency import takes_rows
from forecast_platform.reading.time.timestamps import Times

_MOST_CANDIDATES = 30
_BOTH = {("id_col", "static"), ("time_col", "known")} | {(r, "weight") for r in ("known", "past", "static")}
"""An id, or a part of the time such as the month, can be a covariate too; a covariate can be the weight."""


@dataclass(frozen=True)
class Roles:
    """Each field is named as in `DataSpec`, and holds columns as the table spells them."""

    time_col: tuple[str, ...]
    id_col: tuple[str, ...]
    target: tuple[str, ...]
    known: tuple[str, ...]
    past: tuple[str, ...]
    static: tuple[str, ...]
    ignore: tuple[str, ...]
    weight: tuple[str, ...]
    exclude: tuple[str, ...]

    @property
    def taken(self) -> set[str]:
        return {name for columns in vars(self).values() for name in columns}


def given_roles(table: Table, spec: DataSpec, like: Panel | None) -> Roles:
    """What the flags say. Newer data need not repeat the layout of the data that a model was fitted on."""

    def find(role: str, *, optional: bool) -> tuple[str, ...]:
        entries = getattr(spec, role) or ()
        entries = (entries,) if isinstance(entries, str) else entries
        if optional:
            return table.find_present(entries)
        return table.find(entries, f"--{role.replace('_', '-')}")

    newer = like is not None
    weight = find("weight", optional=newer or spec.static_file is not None)
    exclude = find("exclude", optional=newer)
    for flag, columns in (("--weight", weight), ("--exclude", exclude)):
        if len(columns) > 1:
            raise InputError(
                f"{flag} takes one column, and was given {listed(columns)}. Combine them in one."
            )
    roles = Roles(
        time_col=find("time_col", optional=newer and not find("time_col", optional=True)),
        id_col=find("id_col", optional=newer and not find("id_col", optional=True)),
        target=find("target", optional=newer),
        known=find("known", optional=False),
        past=find("past", optional=False),
        static=find("static", optional=newer or spec.static_file is not None),
        ignore=tuple(n for n in find("ignore", optional=newer) if not (newer and n in weight + exclude)),
        weight=weight,
        exclude=exclude,
    )
    seen: dict[str, str] = {}
    for role, columns in vars(roles).items():
        for name in columns:
            if name in seen and (seen[name], role) not in _BOTH:
                first, second = (each.replace("_", "-") for each in (seen[name], role))
                raise InputError(
                    f"The column {name!r} is given as both --{first} and --{second}. Give it one role."
                )
            seen[name] = role
    return roles if newer else replace(roles, static=(*roles.static, *_grouping(table, spec, seen)))


def _grouping(table: Table, spec: DataSpec, roles: dict[str, str]) -> list[str]:
    """The columns of --group that have no role yet. They are read as static."""
    entries = [entry for entry in spec.group if entry != TOTAL]
    columns = table.find_present(entries) if spec.static_file else table.find(entries, "--group")
    for name in columns:
        if roles.get(name, "static") not in ("id_col", "static"):
            raise InputError(
                f"--group takes id and static columns, and {name!r} is given as "
                f"--{roles[name].replace('_', '-')}. Give it one role."
            )
    return [name for name in columns if name not in roles]


def complete_roles(
    table: Table,
    numbers: Numbers,
    times: Times | None,
    roles: Roles,
    spec: DataSpec,
    like: Panel | None,
    notes: Notes,
) -> Roles:
    if spec.total and (times is None or spec.duplicates not in (None, "sum") or takes_rows(spec)):
        raise InputError(
            "--total sums the rows of each period, so it needs a time column (--time-col), and goes with "
            "neither --freq rows nor another rule for --duplicates."
        )
    given = roles.id_col
    if not given and not spec.total:
        roles = replace(roles, id_col=_guess_ids(table, numbers, times, roles, like))
    if SECTION in table.columns and SECTION not in roles.taken and not spec.total:
        roles = replace(roles, id_col=(SECTION, *roles.id_col))
    if roles.id_col != given:
        only_ids = set(roles.id_col) - set(table.find_present(spec.static))
        roles = replace(roles, static=tuple(name for name in roles.static if name not in only_ids))
        notes.append(f"The series are named in {listed(roles.id_col)} (--id-col).")
    taken = roles.taken
    free = [name for name in table.columns if name not in taken and name != COUNT]
    if like is not None:
        roles = replace(roles, target=_newer_targets(table, numbers, roles, free, spec, like, notes))
    elif not roles.target:
        roles = replace(roles, target=_guess_targets(table, numbers, roles, free, spec.total))
        notes.append(
            "No column measures anything, so the rows of each period are counted; --target sums a column."
            if roles.target == (COUNT,)
            else f"Forecasting {listed(roles.target)} (--target)."
        )
    targets = set(roles.target)
    if unused := [name for name in free if name not in targets]:
        notes.append(
            f"Left out {listed(unused)}; --target, --known, --past or --static gives a column a role."
        )
    return replace(roles, ignore=(*roles.ignore, *unused))


def _guess_ids(
    table: Table, numbers: Numbers, times: Times | None, roles: Roles, like: Panel | None
) -> tuple[str, ...]:
    taken = roles.taken - set(roles.static)
    free = [name for name in table.columns if name not in taken]
    by_name = {fold(name): name for name in reversed(free)}
    conventional = [by_name[name] for name in names.CONVENTIONAL_IDS if name in by_name]
    conventional = [
        name
        for name in conventional
        if fold(name) == "unique_id"
        or like is not None
        or pc.count_distinct(table.columns[name]).as_py() <= len(table) / 2
    ]
    if conventional and fold(conventional[0]) == "unique_id":
        return (conventional[0],)
    if times is None:
        return tuple(conventional[:1])
    moments = pd.factorize(times.wall if times.offsets is None else times.wall - times.offsets)[0]
    if moments.max() + 1 > 0.9 * len(table):
        return tuple(conventional[:1])
    dates = set(date_columns(table))
    free = [name for name in free if name not in dates and fold(name) not in names.CONVENTIONAL_TARGETS]
    labels = [
        name
        for name in free
        if names.is_id_name(name) or not numbers.is_numeric(name) or name in table.categorical
    ]
    labels = [name for name in labels if not looks_like_clock(table.columns[name])][:_MOST_CANDIDATES]
    whole = [name for name in free[:_MOST_CANDIDATES] if name not in labels and numbers.is_measure(name)]
    if not roles.target and not set(by_name) & set(names.CONVENTIONAL_TARGETS):
        whole = whole[:-1]
    whole = [
        name for name in whole if (numbers.rough(name)[:1000] % 1 == 0).all() and not names.part_of(name)
    ]
    for candidates, density in ((conventional, 0.0), (labels, 0.0), (labels + whole, 0.5)):
        if found := _distinguishing(table, candidates, moments, density):
            return found
    return tuple(conventional[:1])


def _combine(codes: Ints, more: Ints) -> tuple[Ints, int]:
    """Codes for the pairs, and how many distinct ones there are."""
    combined, distinct = pd.factorize(codes * (more.max() + 1) + more)
    return combined, len(distinct)


def _count(codes: Ints, more: Ints) -> int:
    """How many distinct pairs there are."""
    pairs = codes * (more.max() + 1) + more
    if pairs.max() > 16 * len(pairs):
        return len(pd.unique(pairs))
    seen = np.zeros(pairs.max() + 1, bool)
    seen[pairs] = True
    return int(np.count_nonzero(seen))


def _distinguishing(table: Table, candidates: list[str], moments: Ints, density: float) -> tuple[str, ...]:
    """The fewest columns that, with the time, tell the rows apart into series of at least this density."""
    codes = {name: encode(table.columns[name])[0] for name in candidates}
    steps, rows = moments.max() + 1, len(table)
    most = rows / max(density * steps, min(2, steps))
    chosen: list[str] = []
    series, told = np.zeros(rows, np.int64), steps
    while told < rows:
        options: list[tuple[int, int, int, str]] = []
        for name in (name for name in candidates if name not in chosen):
            grouped, count = _combine(series, codes[name])
            if count <= most:
                options.append((_count(grouped, moments), -count, -len(options), name))
        best = max(options, default=(0, 0, 0, ""))
        # Once nearly all rows are told apart, a further column would only split off repeats.
        if best[0] <= told or (told > 0.95 * rows and -best[1] > 1.1 * (series.max() + 1)):
            break
        told, series = best[0], _combine(series, codes[best[3]])[0]
        chosen.append(best[3])
    if told <= 0.95 * rows and not (chosen and _only_copies(table, series, moments, told)):
        return ()
    for name in chosen[:-1]:
        others = np.zeros(rows, np.int64)
        for other in (other for other in chosen if other != name):
            others = _combine(others, codes[other])[0]
        if _count(others, moments) == told:
            chosen.remove(name)
    return tuple(name for name in table.columns if name in chosen)


def _only_copies(table: Table, series: Ints, moments: Ints, told: int) -> bool:
    """Whether the rows that share a series and a time are the same in every column."""
    rows = _combine(series, moments)[0]
    return all(_count(rows, encode(cells)[0]) == told for cells in table.columns.values())


def _measures(
    table: Table, numbers: Numbers, roles: Roles, free: list[str], *, total: bool = False
) -> list[str]:
    """The columns of numbers that measure something, unlike row numbers, codes and parts of the date."""
    numeric, found = [], []
    for name in free:
        if not numbers.is_measure(name) or np.isnan(values := numbers.rough(name)).all():
            continue
        numeric.append(name)
        dating = (names.part_of(name) and not (values % 1 > 0).any()) or "date" in words(name)[-1:]
        if not (roles.time_col and dating) and not is_identifier(name, values, transactions=total):
            found.append(name)
    return found if found or total else numeric


def _guess_targets(
    table: Table, numbers: Numbers, roles: Roles, free: list[str], total: bool
) -> tuple[str, ...]:
    by_name = {fold(name): name for name in reversed(free)}
    if roles.id_col or total:
        conventional = [by_name[name] for name in names.CONVENTIONAL_TARGETS if name in by_name]
    else:
        conventional = [by_name["y"]] if "y" in by_name and list(map(fold, roles.time_col)) == ["ds"] else []
    if conventional:
        return (conventional[0],)
    measures = _measures(table, numbers, roles, free, total=total)
    if total and not measures:
        return (COUNT,)
    if not measures:
        texts = [name for name in free if is_text(table.columns[name])]
        filled = {name: list(filter(None, table.columns[name][:50].to_pylist()))[:2] for name in texts[-1:]}
        example = "".join(f": {name!r} holds {listed(cells) or 'nothing'}" for name, cells in filled.items())
        raise InputError(
            f"{table.name} has no column of numbers to forecast{example}. Check --separator, "
            "--header-row and "
            "--missing-value, or name the column with --target."
        )
    if roles.id_col or total:
        measures = [name for name in measures if numbers.is_numeric(name)] or measures
    if (roles.id_col or total) and len(measures) > 1:
        each = f"a series for each {listed(roles.id_col)}, and " if roles.id_col else ""
        raise InputError(
            f"{table.name} has {each}several columns of numbers: {listed(measures, 12)}. "
            "Say which to forecast with --target."
        )
    return tuple(measures)


def _newer_targets(
    table: Table, numbers: Numbers, roles: Roles, free: list[str], spec: DataSpec, like: Panel, notes: Notes
) -> tuple[str, ...]:
    if spec.total and not spec.id_col:
        return table.find(spec.target, "--target")
    if roles.id_col and not roles.target and (len(spec.target) == 1 or not spec.id_col):
        found = [name for name in free if fold(name) in names.CONVENTIONAL_TARGETS]
        return tuple(found[:1]) or table.find(spec.target, "--target")
    if roles.id_col:
        return table.find(spec.target, "--target") if spec.id_col else roles.target
    if spec.id_col and roles.target:
        if len(like) > len(spec.target):
            table.find(spec.id_col, "--id-col")
        return table.find(spec.target, "--target")
    unseen = _measures(table, numbers, roles, free) if not roles.target or len(spec.target) > 1 else []
    if not roles.target and not unseen:
        table.find(spec.target, "--target")
    if spec.id_col and not set(unseen) & set(like.ids):
        table.find((*spec.id_col, *spec.target), "--id-col and --target")
    seen = set(like.ids)
    if fresh := [name for name in unseen if name not in seen]:
        notes.append(f"Took {listed(fresh)} as further series.")
    return (*roles.target, *unseen)
