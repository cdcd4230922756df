"""The totals at past origins: how they are best reconciled, what their errors share, and their scores."""

from collections.abc import Iterator, Sequence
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
from forecast_platform.evaluation.dependence import Dependence, Errors, Evidence, evidence_of
from forecast_platform.evaluation.distribution import bounds_of
from forecast_platform.evaluation.paths import Sampler, quantiles_at
from forecast_platform.evaluation.reconciliation import moved, reconciled
from forecast_platform.evaluation.scores import Scores
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Totals
from forecast_platform.forecaster.past_errors import observed, sample_evidence, shared_origins, unadapted
from forecast_platform.forecaster.prediction import Prediction, in_chunks
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.sums import Cells, Draws, GroupSums, paths_for
from forecast_platform.forecaster.totals import fit_totals, forecast_totals, totals_problem
from forecast_platform.training.dataset import WindowDataset

_MOST_ORIGINS, _MOST_VALUES = 8, 2**18
_MOST_PATHS = 256
_DISTRUST = (24, 16, 12, 8, 6, 4, 3, 2)
"""Factors on the totals' variances, whose errors are not independent of the others', as MinT takes them."""
_LEAST_GAIN, _ENOUGH_OF_GAIN = 0.01, 0.75
"""The totals' members were chosen on validation, which flatters MinT there."""


@dataclass(frozen=True)
class GroupScores:
    totals: Totals | None
    """None where bottom-up did as well."""
    dependence: Dependence
    scores: dict[str, dict[str, Scores]]
    """By grouping, then by part."""


@dataclass(frozen=True)
class _Past:
    """One part's forecasts. Arrays are [series or groups, origins, H]."""

    hierarchy: Hierarchy
    cells: Cells
    actual: Floats
    steps: int
    """How many the origins' horizons cover."""
    paths: Floats | None
    """[groups × origins, paths, H] Summed over the series that were observed."""
    totals: Floats | None
    """What the totals' own model forecast."""
    naive_errors: Floats
    """[groups]"""

    def sums(self, values: Floats) -> Floats:
        """Over the observed values, so that a gap in one series does not cost its groups their scores."""
        sums = self.hierarchy.sums(np.where(np.isnan(self.actual), 0, values))
        return np.where(self.hierarchy.sums(1.0 * ~np.isnan(self.actual)) > 0, sums, np.nan)

    def means(self, ratios: Floats | None) -> Floats:
        """The series', reconciled with these ratios; bottom-up with none."""
        cells = self.cells
        if ratios is None or self.totals is None:
            return cells.mean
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

    def evidence(self, means: Floats) -> Iterator[Evidence]:
        errors = Errors.of(self.actual - means, self.cells.variance, self.cells.slope)
        levels = [np.arange(len(means)), *self.hierarchy.rows]
        for level in range(1, len(levels)):
            yield from evidence_of(errors, levels, level, self.steps)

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
        if self.paths is not None:
            rows = (self.sums(self.cells.expected), forecast, self.hierarchy.sums(self.cells.floor))
            paths = moved(self.paths, *(one.reshape(len(self.paths), -1) for one in rows))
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
    light: Blend | None = None,
) -> GroupScores:
    """Every series is forecast from a few origins of each part.

    The first part chooses the reconciliation. The next is scored with paths that knew only the first.
    A `light` blend may stand in for how each series' errors carry over from step to step.
    """
    hierarchy = Hierarchy.of(problem.panel, problem.task.data)
    of_totals = totals_problem(problem, hierarchy)
    # MinT needs all the series at once, and these may be a sample of sharded ones.
    reconciles = len(of_totals.windows("validation")) and not problem.of_shards
    model = fit_totals(of_totals) if reconciles else None
    of_series = sample_evidence(light or blend, problem, calibration, parts, runner, groups=False)
    scores: dict[str, dict[str, Scores]] = {grouping.name: {} for grouping in hierarchy.groupings}
    evidence: list[Evidence] = []
    ratios: Floats | None = None
    dependence: Dependence | None = None
    for part, positions, own in zip(parts, _origins(problem, parts), of_series, strict=True):
        draws = Draws.of(dependence, problem.panel, hierarchy, 0) if dependence else None
        past = _Past(
            hierarchy,
            *_forecasts(blend, problem, unadapted(calibration), hierarchy, positions, draws, runner),
            forecast_totals(model.blend, of_totals, positions) if model else None,
            of_totals.naive_error(of_totals.start(part)),
        )
        if model and part == parts[0]:
            ratios = _chosen(past)
        means = past.means(ratios)
        for by_part, found in zip(scores.values(), past.scores(means, levels), strict=True):
            by_part[part] = found
        evidence += [*own, *past.evidence(means)]
        dependence = Dependence.fit(evidence, 1 + len(scores))
    assert dependence
    return GroupScores(Totals(model, ratios) if model and ratios is not None else None, dependence, scores)


def windows_for_groups(problem: Problem, parts: Sequence[Part]) -> int:
    return len(problem.panel) * sum(map(len, _origins(problem, parts))) if problem.task.data.group else 0


def _origins(problem: Problem, parts: Sequence[Part]) -> list[Ints]:
    most = int(np.clip(_MOST_VALUES // (len(problem.panel) * problem.horizon), 1, _MOST_ORIGINS))
    end = common_end(problem.panel, problem.horizon)
    return [np.minimum(shared_origins(problem, part, most), end - 1) for part in parts]


def _chosen(validation: _Past) -> Floats | None:
    """MinT's ratios, or None for bottom-up. Of those that gain most of what any does, the most cautious."""
    candidates = [None, *(distrust * validation.ratios() for distrust in _DISTRUST)]
    errors = np.array([np.nansum(validation.mase(validation.means(one))) for one in candidates])
    gains = errors[0] - errors
    if gains.max() <= _LEAST_GAIN * errors[0]:
        return None
    return candidates[int(np.argmax(gains >= _ENOUGH_OF_GAIN * gains.max()))]


def _forecasts(
    blend: Blend,
    problem: Problem,
    calibration: Calibration,
    hierarchy: Hierarchy,
    positions: Ints,
    draws: Draws | None,
    runner: Runner,
) -> tuple[Cells, Floats, int, Floats | None]:
    """The fields of `_Past` that come from the series."""
    count = min(_MOST_PATHS, paths_for(len(hierarchy), len(problem.panel), len(positions) * problem.horizon))
    work = partial(_on_shard, calibration, positions, count)
    shards = runner.by_series(
        blend, problem, lambda series: partial(work, draws.take(series) if draws else None)
    )
    cells, actual, sums = [], [], []
    for origin in zip(*(shard for _, shard in shards), strict=True):
        cells.append(Cells.joined([shard[0] for shard in origin]))
        actual.append(np.concatenate([shard[1] for shard in origin]))
        if draws:
            sums.append(GroupSums.joined((shard[2] for shard in origin), len(hierarchy)))
    paths = np.stack(sums, 1).reshape(-1, count, problem.horizon) if draws else None
    return Cells.stacked(cells), np.stack(actual, 1), int(np.ptp(positions)) + problem.horizon, paths


@torch.no_grad()
def _on_shard(
    calibration: Calibration,
    positions: Ints,
    count: int,
    draws: Draws | None,
    blend: Blend,
    dataset: WindowDataset,
) -> list[tuple[Cells, Floats, GroupSums | None]]:
    """For each origin: every series' cells and actual values, and the sums of the observed ones' paths."""
    panel, horizon, found = dataset.panel, dataset.problem.horizon, []
    sampler = Sampler(draws.dependence, horizon, count, draws.seed) if draws else None
    for position in positions:
        cells, sums = Cells.blank(len(panel), horizon), GroupSums(draws, count, horizon) if draws else None
        actual = np.full((len(panel), horizon), np.nan)
        series = np.flatnonzero((panel.starts < position) & (position < panel.ends))
        for chunk in in_chunks(blend, WindowIndex(series, position - panel.starts[series])):
            prediction = Prediction.of(blend, dataset, chunk, calibration, ())
            marginals, actual[chunk.series] = prediction.marginals(dataset), observed(dataset, chunk)
            cells.put(chunk.series, Cells.of(prediction, marginals, dataset))
            if not (draws and sampler and sums):
                continue
            seen = ~np.isnan(actual[chunk.series])
            for windows, paths in sampler.paths(marginals, draws.keys[:, chunk.series]):
                paths *= torch.from_numpy(seen[windows, None])
                sums.add(chunk.series[windows], paths, marginals.base[windows] * seen[windows])
        found.append((cells, actual, sums))
    return found
