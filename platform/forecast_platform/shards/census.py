"""The counts that a shard reports of its series, and what follows from those of all the shards."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from forecast_platform.data.encoding import ROLES
from forecast_platform.data.ends import common_end_of, longest_delay
from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.history import with_unstarted
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import fingerprint
from forecast_platform.errors import InputError
from forecast_platform.folder import Folder
from forecast_platform.notes import stored_note
from forecast_platform.reading.table import fold
from forecast_platform.shards import archive
from forecast_platform.shards.layout import Layout, shards_of

Categories = dict[str, dict[str, tuple[str, ...]]]
"""By role, then by column."""
_PARTICULARS = re.compile(r"""(?:'[^']*'|"[^"]*"|\d[\d,.:%-]*)(?:, | and [\d,]+ more)?|s\b""")


@dataclass(frozen=True)
class Census:
    starts: Ints
    lengths: Ints
    volumes: Floats
    """[series] The mean size of each one's values."""
    groups: Ints
    """A hash of each of its groups."""
    span: Sequence[int]
    """See `Extent`."""
    calendar: dict[str, Any]
    categories: Categories
    observed: int
    total: float
    fingerprint: str
    notes: Sequence[str]

    @classmethod
    def of(cls, panel: Panel, spec: DataSpec, span: Sequence[int], notes: Sequence[str]) -> Self:
        seen, firsts = ~np.isnan(panel.values), panel.offsets[:-1]
        values = np.where(seen, panel.values, 0)
        sizes, counts = (np.add.reduceat(one, firsts, dtype=np.float64) for one in (np.abs(values), seen))
        whole = with_unstarted(panel)
        return cls(
            panel.starts,
            panel.lengths,
            sizes / np.maximum(counts, 1),
            shards_of(Hierarchy.of(whole, spec).ids, 2**32),
            span,
            replace(panel.calendar, phases={}).to_json(),
            {role: getattr(panel, role).categories for role in ROLES},
            int(counts.sum()),
            float(values.sum()),
            fingerprint(panel),
            notes,
        )

    def write(self, folder: Folder, shard: int) -> None:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: own.pop(name) for name in ("starts", "lengths", "volumes", "groups")}
        archive.write(folder, archive.name_of(shard, "census"), own, arrays)

    @classmethod
    def read(cls, folder: Folder, shard: int) -> Self:
        description, arrays = archive.read(folder, archive.name_of(shard, "census"))
        description.update(arrays, notes=list(map(stored_note, description["notes"])))
        return cls(**description)


@dataclass(frozen=True)
class Censuses:
    by_shard: Mapping[int, Census]

    def __post_init__(self) -> None:
        first, *others = self.by_shard.values()
        if first.calendar["listed"] or any(one.calendar != first.calendar for one in others):
            raise InputError(
                "Data that is too large for one machine needs one regular calendar for all its series. Give "
                "a --freq such as D or h, which skips no holidays, and not rows."
            )

    def of_series(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(census, name) for census in self.by_shard.values()])

    @property
    def span(self) -> tuple[int, int]:
        firsts, lasts = zip(*(census.span for census in self.by_shard.values()), strict=True)
        return min(firsts), max(lasts)

    def layout(self, count: int, like: Panel, spec: DataSpec, horizon: int) -> Layout:
        """`like` has the calendar."""
        lengths, delay = self.of_series("lengths"), longest_delay(like, horizon)
        ends = self.of_series("starts") + lengths
        if spec.absent_rows == "zero" or not len(ends):
            ends = np.full(max(len(ends), 1), self.span[1] + 1)
        end = common_end_of(ends, delay)
        return Layout(
            count=count,
            filled=tuple(sorted(self.by_shard)),
            series=len(lengths),
            live=int((ends >= end - delay).sum()),
            groups=len(np.unique(self.of_series("groups"))),
            values=int(lengths.sum()),
            common_end=end,
        )

    def categories(self) -> Categories:
        """Those of any shard. Of spellings that differ only in case or blanks, the first stands."""
        found: dict[str, dict[str, dict[str, str]]] = {role: defaultdict(dict) for role in ROLES}
        for _, census in sorted(self.by_shard.items()):
            for role, columns in census.categories.items():
                for name, labels in columns.items():
                    spellings = found[role][name]
                    for label in labels:
                        spellings.setdefault(fold(label), label)
        return {role: {name: tuple(own.values()) for name, own in found[role].items()} for role in ROLES}

    @property
    def fingerprint(self) -> str:
        text = "".join(census.fingerprint for _, census in sorted(self.by_shard.items()))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def notes_after(self, settling: Iterable[str]) -> list[str]:
        """Those of the shards, after any of another kind that came of `settling` the conventions."""
        by_shard = [census.notes for census in self.by_shard.values()]
        kinds = {_PARTICULARS.sub("", note) for notes in by_shard for note in notes}
        return [
            *(note for note in settling if _PARTICULARS.sub("", note) not in kinds),
            *merged_notes(by_shard),
        ]


def merged_notes(by_shard: Iterable[Iterable[str]]) -> list[str]:
    """One of each kind, where the shards' differ only in their numbers and names."""
    kinds: dict[tuple[str, int], list[str]] = defaultdict(list)
    shards = 0
    for notes in by_shard:
        shards += 1
        seen: list[str] = []
        for note in dict.fromkeys(notes):
            seen.append(kind := _PARTICULARS.sub("", note))
            kinds[kind, seen.count(kind)].append(note)

    def merged(alike: list[str]) -> str:
        if len(alike) == shards and len(set(alike)) == 1:
            return alike[0]
        others = f", and {len(alike) - 1:,} more have the like" * (len(alike) > 1)
        return alike[0] + f" (That is in one of {shards:,} shards{others}.)"

    return list(map(merged, kinds.values()))
