"""The scores of a blend and of the baselines on the same windows, shard by shard."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.errors import InputError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.evaluation.scores import Scores, ScoreSums
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.forecaster.adaptation import for_shard
from forecast_platform.forecaster.backtest import Backtest, PastForecast, Tally, point_sums, tally
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.prediction import Prediction, in_units
from forecast_platform.forecaster.runner import Runner, Work
from forecast_platform.forecaster.scope import Scope
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.workflow.baselines import Baseline

_MOST_ROWS = 20_000_000


@dataclass(frozen=True)
class Assessment:
    backtests: dict[Part, Backtest]
    baselines: dict[str, dict[str, Scores]]
    """By name, then by part."""
    past: pd.DataFrame | None
    """The forecasts of the last part, if they were asked for."""


@dataclass(frozen=True)
class _Shard:
    tallies: dict[Part, Tally]
    baselines: dict[tuple[str, Part], ScoreSums]
    past: list[pd.DataFrame]
    drawn: dict[str, PastForecast] = field(default_factory=dict)


@dataclass(frozen=True)
class Scoring:
    """What is scored, and how."""

    scope: Scope
    calibration: Calibration | SymmetricCalibration
    baselines: Mapping[str, Baseline]
    levels: Sequence[float]
    quantiles: Sequence[float] = ()
    every: int | None = None
    """Also keep the last part's forecasts from every so many origins."""
    drawn: Sequence[float] = ()
    """The intervals of a report, which takes a costly blend's past forecasts from its backtest."""

    def run(self, blend: Blend, problem: Problem, runner: Runner) -> Assessment:
        def work_for(series: Ints) -> Work[_Shard]:
            return replace(self, calibration=for_shard(self.calibration, problem.panel, series)).on_shard

        shards = [shard for _, shard in runner.by_series(blend, problem, work_for, self.scope.series)]
        tallies = {part: Tally.joined([shard.tallies[part] for shard in shards]) for part in self.scope.parts}
        past = [table for shard in shards for table in shard.past]
        backtests = {part: sums.backtest(problem, self.scope.series) for part, sums in tallies.items()}
        last, drawn = self.scope.parts[-1], {key: one for shard in shards for key, one in shard.drawn.items()}
        return Assessment(
            backtests | {last: replace(backtests[last], drawn=drawn)},
            {
                name: {
                    part: ScoreSums.joined([shard.baselines[name, part] for shard in shards]).scores()
                    for part in self.scope.parts
                }
                for name in self.baselines
            },
            pd.concat(past).sort_values(["unique_id", "cutoff"], kind="stable", ignore_index=True)
            if past
            else None,
        )

    def on_shard(self, blend: Blend, dataset: WindowDataset) -> _Shard:
        shard, last = _Shard({}, {}, []), self.scope.parts[-1]
        first = dataset.problem.windows(last).first

        def keep(prediction: Prediction) -> None:
            indices = prediction.indices
            if self.drawn and blend.costly:
                shard.drawn.update(_latest_of(replace(prediction, levels=self.drawn), dataset))
            if self.every and len(
                kept := np.flatnonzero((indices.origins - first[indices.series]) % self.every == 0)
            ):
                shard.past.append(prediction.take(kept).table(dataset, past=True))

        for part, sample in self.scope.samples.items():
            shard.tallies[part] = tally(
                blend,
                dataset,
                part,
                self.calibration,
                self.levels,
                keep if part == last else None,
                self.quantiles,
                sample,
            )
            for name, baseline in self.baselines.items():
                own = baseline.blend.to(dataset.device)
                shard.baselines[name, part] = (
                    tally(own, dataset, part, baseline.calibration, sample=sample).sums
                    if baseline.calibration
                    else point_sums(own, dataset, part, sample)
                )
                own.to(CPU)
        return shard


def _latest_of(prediction: Prediction, dataset: WindowDataset) -> dict[str, PastForecast]:
    """By id, each series' last window among these."""
    rows = np.array(list({series: row for row, series in enumerate(prediction.indices.series)}.values()))
    latest = prediction.take(rows)
    series, origins = latest.indices.series, latest.indices.origins
    columns = {name: in_units(dataset, series, scaled) for name, scaled in latest.columns().items()}
    return {
        dataset.panel.ids[one]: PastForecast(
            int(origins[row]), {name: own[row] for name, own in columns.items()}
        )
        for row, one in enumerate(series)
    }


def scope_of(experiment: Experiment, blend: Blend | None = None) -> Scope:
    """The windows that the experiment's own scores are of. A costly `blend` allows fewer."""
    plan, problem = experiment.plan, experiment.problem
    parts = [part for part in plan.scored_parts if len(problem.windows(part))]
    if blend and blend.most_windows:
        return Scope.in_groups(problem, parts, blend.most_windows, blend.joint)
    return Scope.of(problem, parts, plan.most_windows, plan.joint)


def check_past_rows(problem: Problem, part: Part, every: int | None) -> None:
    """Before the forecasts of `every` so many cutoffs are kept for one file."""
    if every and (rows := len(problem.windows(part)) * problem.horizon) // every > _MOST_ROWS:
        raise InputError(
            f"The past forecasts make {rows // every:,} rows, and a file may have {_MOST_ROWS:,}. "
            f"Write fewer cutoffs, with --every {-(-rows // _MOST_ROWS)}."
        )


def window_counts(problem: Problem, blend: Blend) -> dict[str, int]:
    """Training windows depend on the look-back: these are of the blend's weightiest member."""
    lookback = max(blend.bags, key=lambda bag: bag.weight).shape.lookback
    parts: tuple[Part, ...] = ("validation", "test")
    return {"train": len(problem.training_windows(lookback))} | {p: len(problem.windows(p)) for p in parts}
