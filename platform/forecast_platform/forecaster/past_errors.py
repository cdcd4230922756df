"""Learning how errors move together, from the forecasts of a sample of the series at shared origins."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.selection import sample_series, take
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.dependence import Dependence, Errors, Evidence, evidence_of
from forecast_platform.evaluation.error_log import ErrorLog
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.prediction import Prediction
from forecast_platform.forecaster.runner import Runner
from forecast_platform.training.dataset import WindowDataset

_MOST_SERIES, _MOST_WINDOWS, _MOST_VALUES = 256, 1536, 2**16
"""Of a part."""
_LEAST_ORIGINS, _MOST_ORIGINS = 4, 64


def learn_dependence(
    blend: Blend, problem: Problem, calibration: Calibration, parts: Sequence[Part], runner: Runner
) -> Dependence:
    evidence = [one for own in sample_evidence(blend, problem, calibration, parts, runner) for one in own]
    return Dependence.fit(evidence, 1 + len(Hierarchy.of(problem.panel, problem.task.data).groupings))


def sample_evidence(
    blend: Blend,
    problem: Problem,
    calibration: Calibration,
    parts: Sequence[Part],
    runner: Runner,
    *,
    groups: bool = True,
) -> list[list[Evidence]]:
    """For each part, that of each series' own sums, and perhaps that of the groups'."""
    series, origins = _sample(problem, parts, blend.joint)
    levels = [np.arange(len(series)), *Hierarchy.of(problem.panel, problem.task.data).rows[:, series]]
    work = partial(_evidence, unadapted(calibration), parts, levels, origins, groups)
    return runner.once(blend, take(problem, series), work)


def windows_for_dependence(problem: Problem, parts: Sequence[Part]) -> int:
    series, most = _sample(problem, parts, joint=False)
    return len(series) * sum(len(shared_origins(problem, part, most)) for part in parts)


def _sample(problem: Problem, parts: Sequence[Part], joint: bool) -> tuple[Ints, int]:
    """The series, and the most origins of a part."""
    series, windows = (
        np.arange(len(problem.panel)),
        int(np.clip(_MOST_VALUES // problem.horizon, 16, _MOST_WINDOWS)),
    )
    if not joint:
        scored = np.flatnonzero(sum(problem.windows(part).count for part in parts))
        series = sample_series(problem, scored, min(_MOST_SERIES, windows // _LEAST_ORIGINS))
    return series, int(np.clip(windows // len(series), 1, _MOST_ORIGINS))


def unadapted(calibration: Calibration) -> Calibration:
    return replace(calibration, errors=ErrorLog())


def shared_origins(problem: Problem, part: Part, most: int) -> Ints:
    """Calendar positions, spread over a typical series' windows of the part, and ending with its last."""
    windows, horizon = problem.windows(part), problem.horizon
    firsts = (problem.panel.starts + windows.first)[windows.count > 0]
    lasts = firsts + windows.count[windows.count > 0] - 1
    first, last = (int(np.quantile(ends, 0.5, method="higher")) for ends in (firsts, lasts))
    # Origins close together have nearly the same errors.
    count = min(most, 1 + (last - first) // max(1, horizon // 6))
    return np.linspace(last, first, count).round().astype(np.int64)[::-1]


def observed(dataset: WindowDataset, indices: WindowIndex) -> Floats:
    """[windows, H] The values that are scored, in the data's units, and NaN for the others."""
    panel, seen = dataset.panel, dataset.actuals(indices).observed.cpu().numpy() > 0
    rows = (panel.offsets[indices.series] + indices.origins)[:, None] + np.arange(dataset.problem.horizon)
    return np.where(seen, panel.values[rows * seen], np.nan)


@torch.no_grad()
def _evidence(
    calibration: Calibration,
    parts: Sequence[Part],
    levels: list[Ints],
    most: int,
    groups: bool,
    blend: Blend,
    dataset: WindowDataset,
) -> list[list[Evidence]]:
    problem = dataset.problem
    found: list[list[Evidence]] = []
    for part in parts:
        windows = problem.windows(part)
        if not len(series := np.flatnonzero(windows.count)):
            found.append([])
            continue
        positions = shared_origins(problem, part, most)
        first, count = windows.first[series], windows.count[series]
        # A series that has no window at a shared origin takes one of its own, and joins no group's sum.
        origins = positions[:, None] - problem.panel.starts[series]
        shared = (origins >= first) & (origins < first + count)
        origins = np.where(
            shared, origins, first + np.linspace(0, count - 1, len(positions)).astype(np.int64)
        )
        indices = WindowIndex(np.tile(series, len(positions)), origins.ravel())
        scores, errors = [], []
        for chunk in indices.chunks(max(1, blend.chunk_size(dataset) // len(series)) * len(series)):
            marginals = Prediction.of(blend, dataset, chunk, calibration, ()).marginals(dataset)
            actual = observed(dataset, chunk)
            scores.append(marginals.scores(actual))
            errors.append(Errors.of(actual - marginals.expected, *marginals.spread))
        own, steps = [one[series] for one in levels], int(np.ptp(positions)) + problem.horizon
        # One series' sum may be far from normal, so it is taken of normal scores.
        evidence = list(
            evidence_of(Errors.joined(scores, np.ones_like(shared)).standardised(), own, 0, steps)
        )
        for level in range(1, len(own)) if groups else ():
            evidence += evidence_of(Errors.joined(errors, shared), own, level, steps)
        found.append(evidence)
    return found
