"""Some of a problem's series as a problem of their own: a sample to train or score on, or a shard."""

import math
from dataclasses import replace

import numpy as np

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.history import select
from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Problem
from forecast_platform.data.split import Parts

SHARD_VALUES = 2_500_000
"""A panel of up to so many values is worked on whole."""


def take(problem: Problem, series: Ints) -> Problem:
    """`series` ascend. Each keeps its split and its scaling, so a model forecasts it as in the whole."""
    if len(series) == len(problem.panel):
        return problem
    parts, whole = problem.parts, problem.whole_encoding
    taken = replace(
        problem,
        panel=select(problem.panel, series),
        parts=Parts(parts.train[series], parts.validation[series], parts.test[series]),
        encoding=_rows(problem.encoding, series),
        whole_encoding=whole and _rows(whole, series),
    )
    return _with_wild_rows(taken, problem, series)


def trained_on(problem: Problem, series: Ints) -> Problem:
    """For models that train on these series alone: an embedding takes the others as new."""
    index = np.full(len(problem.panel), -1)
    index[series] = np.arange(len(series))
    encoding = replace(problem.encoding, series=problem.encoding.series | {"index": index})
    return _with_wild_rows(replace(problem, encoding=encoding), problem, np.arange(len(problem.panel)))


def _with_wild_rows(taken: Problem, problem: Problem, series: Ints) -> Problem:
    """Those of the `problem`, if it has found them already. That is slow, and each series' are its own."""
    if "wild_rows" in vars(problem):
        owners, steps = problem.panel.locate(problem.wild_rows)
        kept = np.isin(owners, series)
        vars(taken)["wild_rows"] = taken.panel.offsets[np.searchsorted(series, owners[kept])] + steps[kept]
    return taken


def sample_series(problem: Problem, among: Ints, count: int, seed: int = 0) -> Ints:
    """One series from each of `count` equal strata of volume, ascending, and the same on every call."""
    if count >= len(among):
        return among
    return stratified(among[np.argsort(problem.encoding.series["mean"][among], kind="stable")], count, seed)


def stratified(ranked: Ints, count: int, seed: int = 0) -> Ints:
    """One from each of `count` equal runs of the `ranked` series, ascending."""
    edges = np.arange(count + 1) * len(ranked) // count
    return np.sort(ranked[np.random.default_rng(seed).integers(edges[:-1], edges[1:])])


def series_within(problem: Problem, values: float = SHARD_VALUES) -> Ints:
    """All the series if they hold about so many values at most, or else a sample of the validated ones."""
    lengths = problem.panel.lengths
    validated = np.flatnonzero(problem.windows("validation").count)
    if lengths.sum() <= values or not len(validated):
        return np.arange(len(lengths))
    return sample_series(problem, validated, math.ceil(values / lengths[validated].mean()))


def shards(problem: Problem, series: Ints, workers: int, block: int = 1) -> list[Ints]:
    """Runs of whole `block`s of the series with about as many values each, and as many for each worker."""
    ends = np.cumsum(problem.panel.lengths[series])
    count = workers * math.ceil(ends[-1] / (SHARD_VALUES * workers))
    cuts = np.searchsorted(ends, np.arange(1, count) * ends[-1] / count, side="right")
    return [shard for shard in np.split(series, (cuts + block // 2) // block * block) if len(shard)]


def _rows(encoding: Encoding, series: Ints) -> Encoding:
    return replace(encoding, series={name: array[series] for name, array in encoding.series.items()})
