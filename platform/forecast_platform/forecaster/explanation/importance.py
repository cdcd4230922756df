"""Permutation importance: how much a blend's error grows when one covariate is shuffled."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from forecast_platform.data.encoding import Role
from forecast_platform.data.panel import Ints, ranges
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.selection import series_within, take
from forecast_platform.data.task import point_metric
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.scores import ScoreSums
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.explanation.covariates import Covariate, covariates_of
from forecast_platform.training.dataset import WindowDataset

_FORECASTS = 2**17
"""Of one window by one replica, over all the shuffles; fewer where a window is longer than `_STEPS`."""
_STEPS = 256
_COSTLY_FORECAST = 512
"""A costly member's forecast counts as so many."""
_LEAST_WINDOWS, _LEAST_COSTLY_WINDOWS, _MOST_WINDOWS = 128, 16, 4096
_MOST_SHUFFLES = 5


@dataclass(frozen=True)
class Effort:
    """The windows, and the shuffles of each covariate, that keep to a fixed number of forecasts."""

    windows: int
    shuffles: int
    bounded: bool
    """False if even the fewest windows that tell anything take more, or a member is costly."""

    @classmethod
    def of(cls, blend: Blend, problem: Problem, part: Part) -> Self:
        covariates, horizon = covariates_of(problem.encoding, problem.task), problem.horizon
        adjusts = problem.encoding.has_covariate_effects(problem.panel)
        cost = sum(
            bag.replicas
            * max(1, (bag.shape.lookback + horizon) / _STEPS)
            * (_COSTLY_FORECAST if bag.member.costly else 1)
            * (1 + sum(adjusts or covariate.reaches(bag.shape) for covariate in covariates))
            for bag in blend.bags
        )
        costly, affordable = blend.costly, int(_FORECASTS / cost)
        least = max(_LEAST_COSTLY_WINDOWS if costly else _LEAST_WINDOWS, len(problem.panel) * blend.joint)
        windows = min(max(least, min(affordable, _MOST_WINDOWS)), len(problem.windows(part)))
        shuffles = int(np.clip(affordable // windows, 1, _MOST_SHUFFLES))
        return cls(windows, shuffles, windows <= affordable and not costly)


@dataclass(frozen=True)
class Importance:
    table: pd.DataFrame
    """`covariate` and `importance`, the most important first."""
    score: float
    """With nothing shuffled."""
    windows: int


@torch.no_grad()
def importance_of(blend: Blend, problem: Problem, part: Part, seed: int = 0) -> Importance:
    """In the task's metric, or in that of its median where it scores quantiles."""
    problem = problem if blend.joint or part != "validation" else take(problem, series_within(problem))
    dataset, effort = _ShuffledDataset(problem), Effort.of(blend, problem, part)
    random, metric = np.random.default_rng(seed), point_metric(problem.task.metric)
    indices = _sample(problem, part, effort.windows, blend.joint)
    chunks = list(indices.chunks(len(indices) if blend.joint else blend.chunk_size(dataset)))
    actuals = [dataset.actuals(chunk) for chunk in chunks]

    def share(bag: Bag, seen: WindowDataset) -> Tensor:
        alone = Blend((bag,), blend.combine)
        return torch.cat([alone.forecast(alone.members(seen, chunk)) for chunk in chunks])

    def score(shares: Sequence[Tensor]) -> float:
        sums = ScoreSums(dataset.error_scales(part), [metric])
        forecasts = sum(shares[1:], shares[0]).split([len(chunk) for chunk in chunks])
        for actual, forecast in zip(actuals, forecasts, strict=True):
            sums.add(actual, forecast)
        return sums.score(metric)

    shares = [share(bag, dataset) for bag in blend.bags]
    unshuffled, covariates = score(shares), covariates_of(problem.encoding, problem.task)
    growth = np.zeros((effort.shuffles, len(covariates)))
    reach = max(bag.shape.lookback for bag in blend.bags)
    for row in growth:
        moves = {
            role: dataset.permutation(role, part, np.unique(indices.series), reach, random)
            for role in dict.fromkeys(covariate.role for covariate in covariates)
        }
        for place, covariate in enumerate(covariates):
            with dataset.shuffled(covariate, *moves[covariate.role]) as other:
                pairs, all_see = zip(blend.bags, shares, strict=True), other is not dataset
                row[place] = score(
                    [share(b, other) if all_see or covariate.reaches(b.shape) else s for b, s in pairs]
                )
    table = importance_table(covariates, (growth - unshuffled).mean(0))
    return Importance(table, unshuffled, len(indices))


def importance_table(covariates: Sequence[Covariate], values: np.ndarray | float) -> pd.DataFrame:
    table = pd.DataFrame({"covariate": [covariate.name for covariate in covariates], "importance": values})
    return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)


def _sample(problem: Problem, part: Part, most: int, joint: bool) -> WindowIndex:
    """Spread over the part; on validation, over the series that chose the model."""
    windows = problem.windows(part)
    # Windows come by whole origins, which only a joint model needs.
    wanted = most if joint or windows.group == 1 else max(most * min(windows.group, 32), windows.group)
    indices = problem.steady_windows(wanted) if part == "validation" else windows.thinned(wanted)
    if joint or len(indices) <= most:
        return indices
    return indices[np.sort(np.random.default_rng(0).choice(len(indices), most, replace=False))]


class _ShuffledDataset(WindowDataset):
    """Shuffles its encoded covariates in place, as encoding a large panel anew for each would be slow."""

    @cached_property
    def _sources(self) -> set[str]:
        return {name for name, _ in self.adjusted.sources()} if self.adjusted else set()

    def permutation(
        self, role: Role, part: Part, series: Ints, reach: int, random: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """Rows of a role's table, and the row that each takes its values from.

        A static covariate moves between the series. The others move within a series, among the steps that
        the part's windows read, and so never come from a later part.
        """
        if role == "static":
            # A cycle leaves no series its own value, as a permutation of a few series often would.
            rows = random.permutation(len(self.panel))
            return rows, np.roll(rows, 1)
        windows, ends = self.problem.windows(part), getattr(self.problem.parts, part)
        first = np.maximum(windows.first - reach, 0)[series]
        counts = (ends if role == "known" else windows.first + windows.count - 1)[series] - first
        offsets = self._known[1] if role == "known" else self.panel.offsets
        rows = ranges(offsets[series] + first, counts)
        return rows, rows[np.argsort(np.repeat(series, counts) + random.random(len(rows)))]

    @contextmanager
    def shuffled(self, covariate: Covariate, rows: Ints, sources: Ints) -> Iterator[WindowDataset]:
        """Gives itself or, if the covariate has an effect in the pre-adjustment, a copy with that moved."""
        role = covariate.role
        table = self._known[0] if role == "known" else self._past if role == "past" else self._static
        start = table.shape[1] - self.problem.width(role) + covariate.start
        columns, places = table[:, start : start + len(covariate.columns)], self.tensor(rows)
        original = columns[places]
        columns[places] = columns[self.tensor(sources)]

        def moved(name: str, effects: np.ndarray) -> np.ndarray:
            if name == covariate.source:
                effects[rows] = effects[sources]
            return effects

        try:
            adjusts = self.adjusted and covariate.source in self._sources
            yield self.under(replace(self.adjusted, altered=moved)) if self.adjusted and adjusts else self
        finally:
            columns[places] = original
