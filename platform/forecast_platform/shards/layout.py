"""What is settled once for all the shards, and which shard a series lies in."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from pydantic import BaseModel, ConfigDict

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.history import with_unstarted
from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.problem import Problem, encoding_of
from forecast_platform.data.selection import SHARD_VALUES, trained_on
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.split import Cuts, Parts, split_by_length
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError

SHARD_ROWS = "PLATFORM_SHARD_ROWS"


class Layout(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    count: int
    """The number of shards, of which some may have no series."""
    filled: tuple[int, ...]
    series: int
    live: int
    """The series that have not retired."""
    groups: int
    """Of all the groupings, with the grand total."""
    values: int
    common_end: int
    cuts: Cuts | None = None
    """None splits each series by its own length."""
    scarce: bool = False
    least_validated: int | None = None

    def split_as(self, sample: Problem) -> "Layout":
        cuts = Cuts.of(sample.panel, sample.parts, sample.task.split)
        return self.model_copy(
            update={"cuts": cuts, "scarce": sample.scarce, "least_validated": sample.least_validated}
        )

    def parts(self, panel: Panel, task: Task) -> Parts:
        return (
            self.cuts.parts(panel)
            if self.cuts
            else split_by_length(panel.lengths, task.split, task.horizon)[0]
        )

    def problem(self, panel: Panel, task: Task, like: Encoding, *, split: bool) -> Problem:
        """Of some shards' series, with the columns of the sample's encoding, `like`."""
        parts = self.parts(panel, task) if split else Parts(panel.lengths, panel.lengths, panel.lengths)
        # In a small shard, every series may begin too late for the training part.
        scaled = parts if parts.train.any() else replace(parts, train=panel.lengths)
        encoding, least = encoding_of(panel, scaled, task, like), self.least_validated if split else None
        return anonymous(Problem(panel, task, parts, encoding, scarce=self.scarce, least_validated=least))


def anonymous(problem: Problem) -> Problem:
    """Members learn from different shards, so none learns an embedding of a series."""
    return trained_on(problem, np.zeros(0, np.int64))


def forced_rows() -> int | None:
    """The user's size of a shard, which also shards any Parquet that has more rows."""
    if not (text := os.environ.get(SHARD_ROWS)):
        return None
    if not text.isdecimal() or not int(text):
        raise InputError(f"Cannot read {SHARD_ROWS}={text!r}. Give a number of rows, such as 1000000.")
    return int(text)


def shard_rows() -> int:
    return forced_rows() or SHARD_VALUES


def shards_of(names: Iterable[str], count: int) -> Ints:
    """By a hash, so that newer rows need no index, and each shard is a random sample of the series.

    Stored shards depend on it, so it must never change.
    """
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=4).digest() for name in names)
    return np.frombuffer(digests, "<u4").astype(np.int64) % count


def names_of(panel: Panel, spec: DataSpec) -> Sequence[str]:
    """Each series' id less its target, since one row holds all the targets. The `unstarted` come last."""
    panel = with_unstarted(panel)
    if not panel.keys:
        return panel.ids
    return ["/".join(parts) for parts in zip(*(panel.keys[name] for name in spec.id_col), strict=True)]
