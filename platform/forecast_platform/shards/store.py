"""An experiment's stored shards, and samples of their series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forecast_platform.data.encoding import ROLES, Encoding
from forecast_platform.data.history import joined, recoded, select, unstarted_apart, with_unstarted
from forecast_platform.data.panel import Covariates, Ints, Panel
from forecast_platform.data.problem import Problem
from forecast_platform.data.selection import stratified
from forecast_platform.data.store import panel_contents, panel_from
from forecast_platform.data.task import Task
from forecast_platform.folder import Folder
from forecast_platform.reading.table import fold
from forecast_platform.shards import archive
from forecast_platform.shards.census import Categories, Censuses
from forecast_platform.shards.layout import Layout

_LENGTH_CLASSES = 8
_CANDIDATES = 8
"""A sample is drawn from so many times its size. Each shard is a random sample already."""


def write_panel(folder: Folder, shard: int, panel: Panel) -> None:
    archive.write(folder, archive.name_of(shard), *panel_contents(panel))


@dataclass(frozen=True)
class Shards:
    """It is small, and travels to the workers, which read the shards themselves."""

    folder: Folder
    layout: Layout
    categories: Categories

    @classmethod
    def beside(cls, sample: Panel, folder: Folder, layout: Layout) -> "Shards":
        return cls(folder, layout, {role: getattr(sample, role).categories for role in ROLES})

    def panel(self, shard: int) -> Panel:
        """With the common end and the category codes of all."""
        panel = with_unstarted(panel_from(*archive.read(self.folder, archive.name_of(shard))))
        tables: dict[str, Any] = {
            role: _recoded(getattr(panel, role), self.categories[role]) for role in ROLES
        }
        return unstarted_apart(replace(panel, common_end=self.layout.common_end, **tables))

    def sample(self, censuses: Censuses, values: float) -> Panel:
        """Series with about so many values, drawn evenly by length and by volume."""
        layout = self.layout
        shards = layout.filled[: math.ceil(_CANDIDATES * len(layout.filled) * values / layout.values)]
        among = Censuses({shard: censuses.by_shard[shard] for shard in shards})
        drawn = by_length_and_volume(among.of_series("lengths"), among.of_series("volumes"), values)
        owners = np.repeat(shards, [len(census.lengths) for census in among.by_shard.values()])
        places = np.arange(len(owners)) - np.searchsorted(owners, owners)
        return joined(
            [
                # Or a run of series would keep its whole shard in memory.
                joined([select(self.panel(shard), places[drawn[owners[drawn] == shard]])])
                for shard in np.unique(owners[drawn]).tolist()
            ]
        )

    def offered_to(self, sample: Problem) -> Problem:
        """The sample's problem, with the means for a member to learn from other shards."""
        encodings = (one and replace(one, series={}) for one in (sample.encoding, sample.whole_encoding))
        split = len(sample.windows("validation")) > 0
        return replace(sample, of_shards=_Supply(self, sample.task, split, *encodings))


@dataclass(frozen=True)
class _Supply:
    shards: Shards
    task: Task
    split: bool
    like: Encoding | None
    whole_like: Encoding | None

    def __call__(self, numbers: Sequence[int]) -> Problem:
        assert self.like
        panel, layout = joined(list(map(self.shards.panel, numbers))), self.shards.layout
        problem = layout.problem(panel, self.task, self.like, split=self.split)
        whole = self.whole_like and layout.problem(panel, self.task, self.whole_like, split=False)
        return replace(problem, whole_encoding=whole.encoding if whole else None)


def by_length_and_volume(lengths: Ints, volumes: np.ndarray, values: float) -> Ints:
    """One series from each of equal strata, of volume within classes of length. They ascend."""
    count = int(np.clip(math.ceil(values / lengths.mean()), 1, len(lengths)))
    bounds = np.quantile(lengths, np.arange(1, _LENGTH_CLASSES) / _LENGTH_CLASSES)
    return stratified(np.lexsort((volumes, np.searchsorted(bounds, lengths))), count)


def _recoded(table: Covariates, categories: dict[str, tuple[str, ...]]) -> Covariates:
    """Shards may differ in how they spell a category."""
    spelt = {}
    for name, labels in categories.items():
        spellings = {fold(label): label for label in labels}
        spelt[name] = tuple(spellings[fold(label)] for label in table.categories[name])
    return (
        recoded(replace(table, categories=spelt), replace(table, categories=categories)) if spelt else table
    )
