"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.selection import take
from forecast_platform.experiment.history import Point
from forecast_platform.forecaster.backtest import Backtest
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.training.dataset import WindowDataset

Scores = Mapping[str, float | None]


@dataclass(frozen=True)
class MemberSummary:
    """One member of the blend."""

    model: str
    weight: float
    replicas: int
    trial: int | None
    lookback: int | None = None


@dataclass(frozen=True)
class Content:
    name: str
    command: str
    source: str
    """What the data is called."""
    created: float
    """Seconds since 1970."""
    problem: Problem
    scored: Fitted
    """The model that never saw the test part."""
    refit: bool
    levels: Sequence[float]
    forecast: pd.DataFrame | None
    """The delivered table, with the intervals of `fan_levels`; None for lack of known covariates."""
    part: Part
    """The last part that was scored."""
    backtest: Backtest
    """Of that part."""
    scores: Mapping[str, Scores]
    """By part."""
    baselines: Mapping[str, Mapping[str, Scores]]
    """By name, then by part."""
    members: Sequence[MemberSummary]
    by_replicas: Mapping[str, Mapping[int, float]]
    ranking: Sequence[Mapping[str, Any]]
    importances: Mapping[str, Mapping[str, float]]
    notes: Sequence[str]
    """Warnings, and what bears on the result."""
    routine: Sequence[str]
    """How the data was read."""
    search_gain: str = ""
    """What the search gained on the defaults, in a sentence."""
    default_score: float | None = None
    groups: Mapping[str, Mapping[str, Scores]] | None = None
    """The scores of the totals, by grouping and then by part."""
    reconciliation: str | None = None
    error_by_compute: Sequence[Point] = ()
    ending: str = ""
    """Why training ended, in a sentence."""

    @property
    def metric(self) -> str:
        return self.problem.task.metric

    @property
    def errors(self) -> Floats:
        """Each series' metric on `part`; NaN where it has none."""
        return self.backtest.by_series[self.metric]

    @property
    def shares(self) -> Floats:
        """Each series' share of the metric, by which the worst are ranked; NaN where it has none."""
        return self.backtest.by_series["share"]

    @property
    def weighted(self) -> str:
        """To follow the name of a score."""
        return f", weighted by {weight}" if (weight := self.problem.task.data.weight) else ""

    @property
    def scored_series(self) -> NDArray[np.bool_]:
        """Those with a window that was scored: under a time budget, a sample."""
        windows = self.problem.windows(self.part)
        return (
            windows.count > 0
            if self.backtest.windows == len(windows)
            else self.backtest.by_series["observed"] > 0
        )

    def dataset_of(self, series: Ints) -> tuple[WindowDataset, Ints]:
        """A dataset that holds these series, and their places in it. A joint model needs them all."""
        held = np.arange(len(self.problem.panel)) if self.scored.blend.joint else np.unique(series)
        return WindowDataset(take(self.problem, held)), np.searchsorted(held, series)

    @property
    def sealed(self) -> bool:
        """Whether there is a test part that was not scored, and so must not be seen."""
        return self.part != "test" and len(self.problem.windows("test")) > 0

    @property
    def label(self) -> str:
        """What was scored, in a few words."""
        first = self.members[0]
        if len(self.members) > 1:
            return "The blend"
        return first.model if first.replicas < 2 else f"{first.model} × {first.replicas}"
