"""Which series each row belongs to, and what the series are called."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.columns.roles import Roles
from forecast_platform.reading.notes import Notes, counted
from forecast_platform.reading.table import Table, fold, is_text, labels

BLANK = "(blank)"


@dataclass(frozen=True)
class Groups:
    """The rows that share their ids. Each group holds one series for each target."""

    codes: Ints
    """[rows]"""
    parts: dict[str, list[str]]
    """By id column, each group's label."""

    @property
    def names(self) -> list[str]:
        return ["/".join(parts) for parts in zip(*self.parts.values(), strict=True)]


def group_rows(table: Table, columns: tuple[str, ...], notes: Notes) -> Groups:
    """Groups are sorted by their labels, so that the order of the rows does not matter."""
    found = {name: _filled(table, name, notes) for name in columns}
    if len(found) == 1:
        return Groups(found[columns[0]][0], {columns[0]: found[columns[0]][1]})
    codes = np.zeros(len(table), np.int64)
    for more, texts in found.values():
        codes = pd.factorize(codes * len(texts) + more, sort=True)[0]
    rows = np.zeros(codes.max() + 1, np.int64)
    rows[codes] = np.arange(len(codes))
    return Groups(
        codes, {name: [texts[code] for code in more[rows]] for name, (more, texts) in found.items()}
    )


def _filled(table: Table, name: str, notes: Notes) -> tuple[Ints, list[str]]:
    codes, texts = labels(table.columns[name])
    if len(alike := {fold(text): text for text in texts}) < len(texts):
        first = next(text for text in texts if alike[fold(text)] != text)
        notes.append(
            WarningNote(f"{first!r} and {alike[fold(first)]!r} in {name!r} are taken as different series.")
        )
    if texts[0]:
        return codes, texts
    blank = codes == 0
    if (
        not blank[0]
        and blank.mean() > 0.3
        and not (~blank[1:] & (np.diff(codes) == 0) & (np.diff(table.lines) > 0)).any()
    ):
        notes.append(f"Empty cells in {name!r} were filled from above, as in a pivot table.")
        return codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))] - 1, texts[1:]
    notes.append(WarningNote(f"{name!r} is empty in {counted(blank.sum(), 'row')}, which are named {BLANK}."))
    return codes, [BLANK, *texts[1:]]


def subtotal_rows(table: Table, roles: Roles, notes: Notes) -> np.ndarray:
    """The rows labelled as a total in a column that --total sums over, which would count the others twice."""
    found = np.zeros(len(table), bool)
    for name in roles.ignore:
        if is_text(cells := table.columns[name]):
            totals = pc.match_substring_regex(
                cells, r"^((grand |sub-?)?totals?|(ins)?gesamt|summe):?$", ignore_case=True
            )
            if 0 < pc.sum(totals).as_py() < len(table):
                notes.append(
                    f"Left out of the sums {counted(pc.sum(totals).as_py(), 'row')} with a total in {name!r}."
                )
                found |= totals.to_numpy(zero_copy_only=False)
    return found


def name_series(
    groups: Groups, targets: tuple[str, ...], spec: DataSpec, like: Panel | None
) -> tuple[list[str], dict[str, list[str]]]:
    """The id of each group's series for each target, and the parts of those ids."""
    if like is not None:
        spelt = {fold(name): name for name in spec.target}
        exact = set(spec.target)
        targets = tuple(name if name in exact else spelt.get(fold(name), name) for name in targets)
    if not groups.parts:
        if like is not None and spec.id_col and targets == spec.target:
            return list(like.ids), {name: list(parts) for name, parts in like.keys.items()}
        return list(targets), {}
    columns = spec.id_col if like is not None and len(spec.id_col) == len(groups.parts) else groups.parts
    keys = {
        name: [part for part in parts for _ in targets]
        for name, parts in zip(columns, groups.parts.values(), strict=True)
    }
    if len(targets) > 1:
        keys["target" if "target" not in keys else "target (2)"] = list(targets) * len(groups.names)
    ids = ["/".join(parts) for parts in zip(*keys.values(), strict=True)]
    if len(set(ids)) < len(ids):
        raise InputError(
            f"Two series would both be named {Counter(ids).most_common(1)[0][0]!r}, as ids are joined "
            "with '/'. "
            "Replace that sign in the ids."
        )
    return ids, keys if len(keys) > 1 else {}
