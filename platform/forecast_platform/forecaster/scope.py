"""Which past windows are scored: all of them or, under a time budget, a sample."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from forecast_platform.data.neighbours import BLOCK, Groups, whole_blocks
from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.selection import sample_series
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.adaptation import stride_for

FOLDS = 16
"""A sample's standard error comes from the spread of the scores of so many disjoint parts of it."""
_LEAST_SERIES = 256
_LEAST_WINDOWS_A_SERIES = 4


@dataclass(frozen=True)
class Sample:
    """Of one part's windows, in any shard."""

    share: float = 1.0
    of_series: bool = False
    """Whether the series are a sample too."""
    joint: bool = False
    """Whether it holds whole origins, for a model that forecasts the series together."""
    chosen: tuple[tuple[str, ...], Ints] | None = None
    """The id and the origin of each window, where they were drawn from the whole panel."""

    @property
    def complete(self) -> bool:
        return self.share == 1 and not self.of_series

    def chunks(self, problem: Problem, part: Part, size: int) -> Iterator[tuple[WindowIndex, Ints]]:
        """The windows, about `size` at a time, each with its fold."""
        windows = problem.windows(part)
        if self.share == 1 or not len(windows):
            yield from ((chunk, chunk.series % FOLDS) for chunk in windows.chunks(size))
            return
        group = windows.group if self.joint else 1
        if self.chosen:
            series = pd.Index(problem.panel.ids).get_indexer(pd.Index(self.chosen[0])).astype(np.int64)
            indices = WindowIndex(series, self.chosen[1])[series >= 0]
            folds = (indices.series + indices.origins) % FOLDS
        else:
            indices = windows.thinned(math.ceil(self.share * len(windows)), self.joint)
            folds = (indices.series if self.of_series else np.arange(len(indices)) // group) % FOLDS
        size = max(1, size // group) * group
        for start in range(0, len(indices), size):
            yield indices[start : start + size], folds[start : start + size]


@dataclass(frozen=True)
class Scope:
    series: Ints
    samples: Mapping[Part, Sample]

    @classmethod
    def of(
        cls, problem: Problem, parts: Sequence[Part], most: int | None = None, joint: bool = False
    ) -> Self:
        """About `most` windows of the last part, and fewer of the other. A `joint` blend needs all series."""
        counts = {part: problem.windows(part).count for part in parts}
        series = np.arange(len(problem.panel))
        if most is None or all(count.sum() <= most for count in counts.values()):
            return cls(series, dict.fromkeys(parts, Sample()))
        # Intervals adapt along the whole test part of every series that is scored, so each has a price.
        scored = np.flatnonzero(sum(counts.values()))
        price = max(_LEAST_WINDOWS_A_SERIES, counts[parts[-1]][scored].mean() / stride_for(problem.horizon))
        wanted = max(_LEAST_SERIES, round(most / price))
        if of_series := wanted < len(scored) and not joint:
            series = sample_series(problem, scored, wanted, seed=1)
        limits = dict.fromkeys(parts, most / 3) | {parts[-1]: most}
        shares = {part: min(1.0, limits[part] / max(counts[part][series].sum(), 1)) for part in parts}
        return cls(series, {part: Sample(share, of_series, joint) for part, share in shares.items()})

    @classmethod
    def in_groups(cls, problem: Problem, parts: Sequence[Part], most: int, joint: bool = False) -> Self:
        """`most` windows of each part, in whole groups of neighbours, and the same however it is sharded."""
        panel, windows = problem.panel, {part: problem.windows(part) for part in parts}
        if all(len(own) <= most for own in windows.values()):
            return cls.of(problem, parts)
        samples, block, scored = {}, len(panel) if joint else BLOCK, []
        for part, own in windows.items():
            scored.append((indices := Groups.of(panel, own, block).thinned(most)).series)
            chosen = tuple(panel.ids[series] for series in indices.series), indices.origins
            samples[part] = Sample(len(indices) / len(own), joint=joint, chosen=chosen)
        return cls(whole_blocks(np.concatenate(scored), len(panel)), samples)

    @property
    def parts(self) -> list[Part]:
        return list(self.samples)

    @property
    def complete(self) -> bool:
        return all(sample.complete for sample in self.samples.values())

    def forecasts(self, problem: Problem) -> int:
        """How many windows a backtest forecasts, with those by which its intervals adapt."""
        counts = {part: problem.windows(part).count[self.series] for part in self.samples}
        adapting = np.ceil(counts["test"] / stride_for(problem.horizon)).sum() if "test" in counts else 0
        return int(adapting + sum(self.samples[part].share * count.sum() for part, count in counts.items()))
