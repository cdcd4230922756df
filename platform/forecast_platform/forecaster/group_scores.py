"""Scoring the totals at past origins, and choosing on validation how they are reconciled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from forecast_platform.data.ends import common_end
from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.distribution import bounds_of
from forecast_platform.evaluation.paths import Sampler, quantiles_at
from forecast_platform.evaluation.reconciliation import moved, reconciled
from forecast_platform.evaluation.scores import Scores
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Totals
from forecast_platform.forecaster.past_errors import observed, shared_origins, unadapted
from forecast_platform.forecaster.prediction import Prediction, in_chunks
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.sums import Cells, Draws, GroupSums, paths_for
from forecast_platform.forecaster.totals import fit_totals, forecast_totals, totals_problem
from forecast_platform.training.dataset import WindowDataset

_MOST_ORIGINS, _MOST_VALUES = 8, 2**18
_MOST_PATHS = 256
_DISTRUST = (16, 8, 4, 2)
"""Factors on the totals' variances, whose errors are not independent of the others', as MinT takes them."""
_LEAST_GAIN = 0.01
"""The totals' members were chosen on validation, which flatters MinT there."""


@dataclass(frozen=True)
class GroupScores:
    totals: Totals | None
    """None where bottom-up did as well."""
    scores: dict[str, dict[str, Scores]]
    """By grouping, then by part."""


@dataclass(frozen=True)
class _Past:
    """One part's forecasts. Arrays are [series or groups, origins, H]."""

    hierarchy: Hierarchy
    cells: Cells
    actual: Floats
    paths: Floats
    """[groups × origins, paths, H] Summed over the series that were observed."""
    totals: Floats | None
    """What the totals' own model forecast."""
    naive_errors: Floats
    """[groups]"""

    def sums(self, values: Floats) -> Floats:
        """Over the observed values, so that a gap in one series does not cost its groups their scores."""
        sums = self.hierarchy.sums(np.where(np.isnan(self.actual), 0, values))
        return np.where(self.hierarchy.sums(1.0 * ~np.isnan(self.actual)) > 0, sums, np.nan)

    def reconciled(self, ratios: Floats) -> Floats:
        assert self.totals is not None
        cells = self.cells
        return reconciled(self.hierarchy, cells.mean, cells.variance, cells.floor, self.totals, ratios)

    def by_grouping(self, values: Floats) -> Floats:
        """The mean of the finite values of each grouping; NaN with none."""
        kept, starts = np.isfinite(values), self.hierarchy.offsets[:-1]
        sums, counts = (np.add.reduceat(one.sum((1, 2)), starts) for one in (np.where(kept, values, 0), kept))
        return sums / np.where(counts, counts, np.nan)

    def scaled(self, errors: Floats) -> Floats:
        return errors / np.where(self.naive_errors > 0, self.naive_errors, np.nan)[:, None, None]

    def mase(self, means: Floats) -> Floats:
        return self.by_grouping(np.abs(self.scaled(self.sums(means - self.actual))))

    def ratios(self) -> Floats:
        """For each grouping, the squared errors of the totals' model over those of the series' sums."""
        assert self.totals is not None
        errors = self.sums(self.cells.mean - self.actual)
        own = errors + self.totals - self.hierarchy.sums(self.cells.mean)
        above, below = (self.by_grouping(self.scaled(one) ** 2) + 1e-12 for one in (own, errors))
        return np.nan_to_num(above / below, nan=1.0)

    def scores(self, means: Floats, levels: Sequence[float]) -> list[Scores]:
        actual, forecast = self.sums(self.actual), self.sums(means)
        size = self.by_grouping(np.abs(actual))
        size[size == 0] = np.nan
        columns = {
            "mase": self.mase(means),
            "bottom_up_mase": self.mase(self.cells.mean),
            "wape": self.by_grouping(np.abs(forecast - actual)) / size,
            "bias": self.by_grouping(forecast - actual) / size,
        }
        expected, mean = (
            one.reshape(len(self.paths), -1) for one in (self.sums(self.cells.expected), forecast)
        )
        floors = self.hierarchy.sums(self.cells.floor).reshape(len(self.paths), -1)
        paths = moved(self.paths, expected, mean, floors)
        for level in levels:
            low, high = quantiles_at(paths, bounds_of(level)).reshape(2, *actual.shape)
            slack = 1e-6 * (high - low + np.abs(actual))
            inside = (actual >= low - slack) & (actual <= high + slack)
            columns[f"coverage_{level:g}"] = self.by_grouping(np.where(np.isnan(actual), np.nan, inside))
        return [
            {
                name: None if np.isnan(value) else float(value)
                for name, value in zip(columns, row, strict=True)
            }
            for row in zip(*columns.values(), strict=True)
        ]


def score_groups(
    blend: Blend,
    problem: Problem,
    calibration: Calibration,
    parts: Sequence[Part],
    levels: Sequence[float],
    runner: Runner,
) -> GroupScores:
    """Every series is forecast from a few origins of each part. The first part chooses."""
    assert calibration.dependence
    hierarchy, horizon = Hierarchy.of(problem.panel, problem.task.data), problem.horizon
    of_totals = totals_problem(problem, hierarchy)
    model = fit_totals(of_totals) if len(of_totals.windows("validation")) else None
    origins = _origins(problem, parts)
    positions, draws = np.concatenate(origins), Draws.of(calibration.dependence, problem.panel, hierarchy, 0)
    count = min(_MOST_PATHS, paths_for(hierarchy, len(positions) * horizon))
    work = partial(_on_shard, unadapted(calibration), positions, count)
    shards = [one for _, one in runner.by_series(blend, problem, lambda s: partial(work, draws.take(s)))]

    pasts, first = [], 0
    for part, own in zip(parts, origins, strict=True):
        places, first = range(first, first + len(own)), first + len(own)
        sums = [GroupSums.joined((shard[place][2] for shard in shards), len(hierarchy)) for place in places]
        pasts.append(
            _Past(
                hierarchy,
                Cells.stacked([Cells.joined([shard[place][0] for shard in shards]) for place in places]),
                np.stack([np.concatenate([shard[place][1] for shard in shards]) for place in places], 1),
                np.stack(sums, 1).reshape(-1, count, horizon),
                forecast_totals(model.blend, of_totals, own) if model else None,
                of_totals.naive_error(of_totals.start(part)),
            )
        )
    totals = Totals(model, ratios) if model and (ratios := _chosen(pasts[0])) is not None else None
    by_part = [
        past.scores(past.reconciled(totals.ratios) if totals else past.cells.mean, levels) for past in pasts
    ]
    names = (grouping.name for grouping in hierarchy.groupings)
    return GroupScores(
        totals, {name: dict(zip(parts, own, strict=True)) for name, *own in zip(names, *by_part, strict=True)}
    )


def windows_for_groups(problem: Problem, parts: Sequence[Part]) -> int:
    return len(problem.panel) * sum(map(len, _origins(problem, parts))) if problem.task.data.group else 0


def _origins(problem: Problem, parts: Sequence[Part]) -> list[Ints]:
    most = int(np.clip(_MOST_VALUES // (len(problem.panel) * problem.horizon), 1, _MOST_ORIGINS))
    end = common_end(problem.panel, problem.horizon)
    return [np.minimum(shared_origins(problem, part, most), end - 1) for part in parts]


def _chosen(validation: _Past) -> Floats | None:
    """MinT's ratios, or None for bottom-up. Of those near the best, the nearest to bottom-up is taken."""
    candidates = [None, *(distrust * validation.ratios() for distrust in _DISTRUST)]
    means = (validation.cells.mean if one is None else validation.reconciled(one) for one in candidates)
    errors = np.array([np.nansum(validation.mase(one)) for one in means])
    return candidates[int(np.argmax(errors <= (1 + _LEAST_GAIN) * errors.min()))]


@torch.no_grad()
def _on_shard(
    calibration: Calibration, positions: Ints, count: int, draws: Draws, blend: Blend, dataset: WindowDataset
) -> list[tuple[Cells, Floats, GroupSums]]:
    """For each origin: every series' cells and actual values, and the sums of the observed ones' paths."""
    panel, horizon, found = dataset.panel, dataset.problem.horizon, []
    sampler = Sampler(draws.dependence, horizon, count, draws.seed)
    for position in positions:
        cells, sums = Cells.blank(len(panel), horizon), GroupSums(draws, count, horizon)
        actual = np.full((len(panel), horizon), np.nan)
        series = np.flatnonzero((panel.starts < position) & (position < panel.ends))
        for chunk in (
            in_chunks(blend, WindowIndex(series, position - panel.starts[series])) if len(series) else ()
        ):
            prediction = Prediction.of(blend, dataset, chunk, calibration, ())
            marginals, actual[chunk.series] = prediction.marginals(dataset), observed(dataset, chunk)
            cells.put(chunk.series, Cells.of(prediction, marginals, dataset))
            seen = ~np.isnan(actual[chunk.series])
            for windows, paths in sampler.paths(marginals, draws.keys[:, chunk.series]):
                paths *= torch.from_numpy(seen[windows, None])
                sums.add(chunk.series[windows], paths, marginals.base[windows] * seen[windows])
        found.append((cells, actual, sums))
    return found
