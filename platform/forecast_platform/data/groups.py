"""Groupings of a panel's series, from its id and static columns."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from forecast_platform.data.ends import forecast_together
from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of
from forecast_platform.data.spec import TOTAL, DataSpec
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError, suggest

SERIES = "series"
"""In the table's `group` column, what is no total."""
_BLANK = "(blank)"


@dataclass(frozen=True)
class Grouping:
    """A way to part the series. With no columns it is the grand total."""

    codes: Ints
    """[series] Each one's group."""
    labels: dict[str, np.ndarray]
    """By column, each group's value."""

    @classmethod
    def by(cls, columns: dict[str, np.ndarray], series: int) -> Self:
        """`columns` hold text for each series. The groups are sorted by it."""
        codes = np.zeros(series, np.int64)
        for texts in columns.values():
            codes = pd.factorize(codes * series + pd.factorize(texts, sort=True)[0], sort=True)[0]
        first = np.unique(codes, return_index=True)[1]
        return cls(codes, {name: texts[first] for name, texts in columns.items()})

    @property
    def name(self) -> str:
        return ",".join(self.labels) or TOTAL

    @property
    def ids(self) -> tuple[str, ...]:
        """Such as `store=3,dept=toys`."""
        pairs = ([f"{name}={text}" for text in texts] for name, texts in self.labels.items())
        return tuple(map(",".join, zip(*pairs, strict=True))) or (TOTAL,)


@dataclass(frozen=True)
class Hierarchy:
    """Groupings, nested or crossed, with their groups numbered one after another."""

    groupings: tuple[Grouping, ...]

    @classmethod
    def of(cls, panel: Panel, spec: DataSpec) -> Self:
        """Without `--group`, it holds the grand total alone."""
        return cls(tuple(groupings_of(panel, spec)) or (Grouping.by({}, len(panel)),))

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, series: Ints) -> Self:
        """The same groups, with only these members."""
        return type(self)(tuple(Grouping(one.codes[series], one.labels) for one in self.groupings))

    @cached_property
    def ids(self) -> tuple[str, ...]:
        return tuple(itertools.chain(*(grouping.ids for grouping in self.groupings)))

    @cached_property
    def offsets(self) -> Ints:
        return offsets_of(np.array([len(grouping.ids) for grouping in self.groupings]))

    @cached_property
    def rows(self) -> Ints:
        """[groupings, series] The numbers of each series' groups."""
        return np.stack([grouping.codes for grouping in self.groupings]) + self.offsets[:-1, None]

    @cached_property
    def matrix(self) -> Any:
        """[groups, series] The sparse summing matrix."""
        return _summing_matrix(self.rows, len(self))

    def sums(self, values: Floats) -> Floats:
        """[groups, ...] from [series, ...]"""
        return (self.matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def spread(self, values: Floats) -> Floats:
        """[series, ...] For each, the sum of its groups' values."""
        return (self.matrix.T @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def summed(codes: Ints, values: Floats) -> Floats:
    """The sums of the rows that have each code, from 0 up."""
    matrix = _summing_matrix(codes[None], int(codes.max()) + 1)
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _summing_matrix(rows: Ints, groups: int) -> Any:
    places = (rows.ravel(), np.tile(np.arange(rows.shape[1]), len(rows)))
    return scipy.sparse.csc_array((np.ones(rows.size), places), shape=(groups, rows.shape[1]))


def groupings_of(panel: Panel, spec: DataSpec) -> list[Grouping]:
    """One for each `--group`, and last the grand total. None without that flag."""
    if not spec.group:
        return []
    ids = panel.keys or dict.fromkeys(spec.id_col[:1], panel.ids)
    found: dict[frozenset[str], Grouping] = {}
    for entry in spec.group:
        if (names := _columns(entry, [*ids, *panel.static.names])) and frozenset(names) not in found:
            texts = {n: np.array(ids[n], object) if n in ids else _static_texts(panel, n) for n in names}
            found[frozenset(names)] = Grouping.by(texts, len(panel))
    return [*found.values(), Grouping.by({}, len(panel))]


def check_groups(panel: Panel, task: Task) -> None:
    """Refuses groupings whose totals would mean nothing."""
    spec = task.data
    if not groupings_of(panel, spec):
        return
    if spec.id_col and len(spec.target) > 1:
        raise InputError(
            f"--group would add up different measures: {', '.join(spec.target)}. Give one --target at a time."
        )
    if np.ptp(panel.ends) and not forecast_together(panel, task):
        raise InputError(
            "--group adds up series over the same dates, and these end far apart. If a missing row means "
            "zero, as with sales, give --absent-rows zero."
        )


def _columns(entry: str, known: list[str]) -> list[str]:
    spelt = {name.strip().casefold(): name for name in known}
    words = [entry] if entry.strip().casefold() in spelt else [w for w in entry.split(",") if w.strip()]
    if words == [TOTAL]:
        return []
    names = []
    for word in words:
        if (name := word if word in known else spelt.get(word.strip().casefold())) is None:
            advice = suggest(word, known) if known else "Give the data such columns, or a --static-file."
            raise InputError(f"--group names {word.strip()!r}, which is no id or static column. {advice}")
        if name in (SERIES, TOTAL):
            raise InputError(
                f"--group cannot take a column named {name!r}, which marks other rows of the forecast table. "
                "Rename the column."
            )
        names.append(name)
    return list(dict.fromkeys(names))


def _static_texts(panel: Panel, name: str) -> np.ndarray:
    values = panel.static.values[:, panel.static.names.index(name)]
    codes, distinct = pd.factorize(values)
    labels = panel.static.categories.get(name)
    texts = [f"{value:.15g}" if labels is None else labels[int(value)] for value in distinct]
    return np.array([*texts, _BLANK], object)[codes]
