"""Scoring a model on every shard, with the sums added up in the driver."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import get_args

import pandas as pd

from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.selection import take
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.evaluation.quantile_scores import QuantileSums
from forecast_platform.evaluation.scores import Scores, ScoreTotals, StepSums
from forecast_platform.forecaster.adaptation import for_shard
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.scope import Scope
from forecast_platform.forecaster.states import state_of
from forecast_platform.forecaster.streaming import NewerRows
from forecast_platform.shards.census import merged_notes
from forecast_platform.shards.output import PartsFolder
from forecast_platform.shards.routing import Rows
from forecast_platform.shards.store import Shards
from forecast_platform.workflow.baselines import Baseline, baselines_for
from forecast_platform.workflow.scoring import Scoring, check_past_rows, window_counts

LISTED_SERIES = 10_000
"""Those with the most error."""


@dataclass(frozen=True)
class ShardProblems:
    """What is scored of each shard: its own split, or else its `newer` rows."""

    shards: Shards | None
    """Of the model's experiment, where that is the model that never saw the test part."""
    newer: NewerRows | None
    spec: DataSpec

    @property
    def numbers(self) -> tuple[int, ...]:
        source = self.newer or self.shards
        assert source
        return source.layout.filled

    def task_for(self, shard: int) -> "_Source":
        return _Source(shard, self.shards, self.newer.of_shard(shard) if self.newer else None, self.spec)


@dataclass(frozen=True)
class _Source:
    shard: int
    shards: Shards | None
    rows: Rows | None
    spec: DataSpec

    def problem(self, model: Fitted) -> tuple[Problem, Fitted, list[str]]:
        """With the model that holds its series' logged errors."""
        if self.shards and self.shard in self.shards.layout.filled:
            own = self.shards.layout.problem(
                self.shards.panel(self.shard), model.task, model.encoding, split=True
            )
            if self.rows is None:
                return own, model, []
            fitted = Fitted.of(own, model.blend, model.calibration)
        else:
            fitted = state_of(model, self.shard)
        assert self.rows
        panel, notes = fitted.read(self.rows(), self.spec)
        return fitted.unseen(panel), fitted, notes


@dataclass
class _PartSums:
    ours: ScoreTotals
    means: ScoreTotals
    steps: StepSums
    intervals: QuantileSums
    baselines: dict[str, ScoreTotals]
    worst: pd.DataFrame
    """By id, the series' scores, with their part of the metric's sum as `share`."""

    def add(self, other: "_PartSums") -> None:
        self.ours, self.means = self.ours + other.ours, self.means + other.means
        self.steps.merge(other.steps)
        self.intervals.merge(other.intervals)
        self.baselines = {name: totals + other.baselines[name] for name, totals in self.baselines.items()}
        self.worst = pd.concat([self.worst, other.worst]).sort_values("share", ascending=False)[
            :LISTED_SERIES
        ]

    def scores(self) -> Scores:
        return self.ours.scores() | {"mean_bias": self.means.scores()["bias"]} | self.intervals.scores()


@dataclass
class ShardScores:
    parts: dict[Part, _PartSums]
    windows: dict[str, int]
    notes: list[str]
    files: list[str]

    def by_series(self, part: Part, metric: str) -> pd.DataFrame:
        sums = self.parts[part]
        return sums.worst.assign(share=sums.worst["share"] / (sums.ours.ratios[metric][0] or 1))


def first_baselines(problems: ShardProblems, model: Fitted, runner: Runner) -> dict[str, Baseline]:
    """Fitted on the first shard."""
    shard = problems.numbers[0]
    (baselines,) = runner.each({shard: partial(_baselines, problems.task_for(shard))}, model)
    return baselines


def _baselines(source: _Source, _: Runner, model: Fitted) -> dict[str, Baseline]:
    return baselines_for(source.problem(model)[0], None)


def score_shards(
    problems: ShardProblems, model: Fitted, scoring: Scoring, out: PartsFolder | None, runner: Runner
) -> ShardScores:
    """Each shard takes its own scope."""
    most = None if out else model.blend.most_windows
    most = most and max(most // len(problems.numbers), 1)
    tasks = {k: partial(_score, problems.task_for(k), scoring, most, out) for k in problems.numbers}
    total = _joined(runner.each(tasks, model))
    if not total.parts:
        raise InputError(
            f"No series has a whole horizon ({model.task.horizon:,} steps) after the rows that this model "
            "was trained and chosen on. Give newer rows with --data."
        )
    if out:
        out.publish(total.files, {"notes": total.notes})
    return total


def _score(
    source: _Source,
    scoring: Scoring,
    most: int | None,
    out: PartsFolder | None,
    runner: Runner,
    model: Fitted,
) -> ShardScores:
    problem, model, notes = source.problem(model)
    panel, windows = problem.panel, window_counts(problem, model.blend)
    if not (parts := [part for part in get_args(Part) if windows[part]]):
        return ShardScores({}, windows, notes, [])
    check_past_rows(problem, parts[-1], scoring.every)
    scope = Scope.in_groups(problem, parts, most) if most else Scope.of(problem, parts)
    scoring = replace(scoring, scope=scope, calibration=for_shard(model.calibration, panel, scope.series))
    found = runner.once(model.blend, take(problem, scope.series), scoring.on_shard)
    sums = {}
    for part, tally in found.tallies.items():
        totals, metric = tally.sums.totals(), problem.task.metric
        table = tally.sums.by_series() | {"share": tally.sums.shares(metric) * totals.ratios[metric][0]}
        worst = pd.DataFrame(table, [panel.ids[series] for series in scope.series])
        baselines = {name: found.baselines[name, part].totals() for name in scoring.baselines}
        sums[part] = _PartSums(totals, tally.means.totals(), tally.steps, tally.intervals, baselines, worst)
    past = pd.concat(found.past).sort_values(["unique_id", "cutoff"], kind="stable") if found.past else None
    return ShardScores(
        sums, windows, notes, [out.write(source.shard, past)] if out and past is not None else []
    )


def _joined(shards: Iterable[ShardScores]) -> ShardScores:
    total, notes = ShardScores({}, {}, [], []), []
    for shard in shards:
        for part, sums in shard.parts.items():
            if total.parts.setdefault(part, sums) is not sums:
                total.parts[part].add(sums)
        total.windows = {part: count + total.windows.get(part, 0) for part, count in shard.windows.items()}
        total.files += shard.files
        notes.append(shard.notes)
    return replace(total, notes=merged_notes(notes))
