"""How errors move together, over steps and between series: a Gaussian copula of variance components.

A value's normal score is a sum of independent terms. Each belongs to a level, which is the series itself or a
grouping whose members all share it, and has one of four kinds of persistence over the steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy

from forecast_platform.data.groups import summed
from forecast_platform.data.panel import Floats, Ints

_OWN_PRIOR = (0.9, 0.4, 0.5, 0.2)
"""A Dirichlet prior on the series' own terms: of one step, of a few steps, a random walk, and a constant."""
_OWN_SUM_PRIOR, _SHARED_PRIOR = 0.5, 0.05
"""Far less is assumed of how much a series has to itself, and of each term that it shares."""
_KINDS = len(_OWN_PRIOR)
_MOST_SUMS = 4096
"""Of one grouping and span. More add time and no precision."""


@dataclass(frozen=True)
class Errors:
    """[series, origins, H], all 0 where nothing was observed."""

    values: Floats
    variances: Floats
    """What the predictive distribution expects of their squares."""
    slopes: Floats
    """How much they rise with their normal scores."""

    @classmethod
    def of(cls, values: Floats, variances: Floats, slopes: Floats) -> Self:
        """`values` are NaN where nothing was observed."""
        seen = ~np.isnan(values)
        return cls(np.nan_to_num(values), variances * seen, slopes * seen)

    def standardised(self) -> Self:
        """So that they say how errors move together, whether or not they were as large as expected."""
        expected, squares = self.variances.sum(), np.square(self.values).sum()
        return replace(self, values=self.values * math.sqrt(expected / squares)) if squares else self

    @classmethod
    def joined(cls, chunks: Sequence["Errors"], kept: np.ndarray) -> Self:
        """From chunks [windows, H] that go origin by origin. `kept` is [origins, series]."""
        arrays = (np.concatenate([getattr(chunk, field.name) for chunk in chunks]) for field in fields(cls))
        return cls(*((array.reshape(*kept.shape, -1) * kept[..., None]).swapaxes(0, 1) for array in arrays))


@dataclass(frozen=True)
class Evidence:
    """Sums of past errors, beside the variance that each term would give them if it stood alone."""

    sums: Floats
    variances: Floats
    """[sums, levels × kinds]"""
    weight: float
    """How many independent sums they count for."""


@dataclass(frozen=True)
class Dependence:
    shares: Floats
    """[levels, kinds] Of a normal score's variance. The series come first, and the grand total last."""

    @classmethod
    def fit(cls, evidence: Sequence[Evidence], levels: int) -> Self:
        """So that each sum's mean absolute size is as expected, which one wild sum does not upset."""
        prior = np.append(_OWN_PRIOR, np.full(_KINDS * (levels - 1), _SHARED_PRIOR))
        sizes = np.abs(np.concatenate([[], *(one.sums for one in evidence)])) * math.sqrt(math.pi / 2)
        terms = np.concatenate([np.empty((0, len(prior))), *(one.variances for one in evidence)])
        weights = np.concatenate([[], *(np.full(len(e.sums), e.weight / len(e.sums)) for e in evidence)])

        def loss(logits: Floats) -> tuple[float, Floats]:
            shares = scipy.special.softmax(logits)
            variances = terms @ shares
            ratios = sizes / np.sqrt(variances)
            slopes = terms.T @ (weights * (1 - ratios) / (2 * variances)) - prior / shares
            value = weights @ (ratios + np.log(variances) / 2) - prior @ np.log(shares)
            own, relief = shares[:_KINDS].sum(), sum(_OWN_PRIOR) - _OWN_SUM_PRIOR
            slopes[:_KINDS] += relief / own
            return value + relief * math.log(own), shares * (slopes - slopes @ shares)

        bounds = [(-20, 20)] * len(prior)
        best = scipy.optimize.minimize(loss, np.log(prior), jac=True, method="L-BFGS-B", bounds=bounds)
        return cls(scipy.special.softmax(best.x).reshape(levels, _KINDS))

    def draw(self, level: int, count: int, horizon: int, random: np.random.Generator) -> np.ndarray:
        """[count, H] Paths of one level's terms. Each step holds its distribution's exact quantiles."""
        *moving, constant = np.sqrt(self.shares[level])
        half = constant * random.standard_normal((count // 2, 1))
        for size, memory in zip(moving, _memories(horizon), strict=True):
            shocks = random.standard_normal((count // 2, horizon))
            half = half + size * _moving_sums(shocks, memory) / _spreads(horizon, memory)
        scores = scipy.special.ndtri((np.arange(count) + 0.5) / count) * math.sqrt(self.shares[level].sum())
        paths = np.empty((count, horizon), np.float32)
        np.put_along_axis(paths, np.concatenate([half, -half]).argsort(0), scores[:, None], 0)
        return paths


def evidence_of(errors: Errors, levels: Sequence[Ints], level: int, steps: int) -> Iterator[Evidence]:
    """From the sums of one level's groups, over spans of steps. The origins' horizons cover `steps`.

    Each of `levels` gives every series' group.
    """
    groups, (series, origins, horizon) = pd.factorize(levels[level])[0], errors.values.shape
    if level and groups.max() + 1 == series:
        return
    # The members of a group that lie in one group of another level share that level's terms.
    cells = [pd.factorize(groups * (other.max() + 1) + other)[0] for other in levels]
    slopes = [(groups[np.unique(one, return_index=True)[1]], summed(one, errors.slopes)) for one in cells]
    values = summed(groups, errors.values)
    rest = summed(groups, np.maximum(errors.variances - errors.slopes**2, 0))

    def evidence(sums: Floats, rest: Floats, terms: list[Floats], count: float) -> Iterator[Evidence]:
        variances = (np.concatenate(terms, -1) + rest[..., None]).reshape(sums.size, -1)
        kept = np.flatnonzero(variances.min(1) > 0)
        if len(kept):
            # Sums of the same dates share their shocks, so they count for far fewer than they are.
            weight = math.sqrt(count * len(values) * len(kept) / sums.size)
            kept = np.random.default_rng(0).permutation(kept)[:_MOST_SUMS]
            yield Evidence(sums.ravel()[kept], variances[kept], weight)

    if len(values) < series:
        terms = [summed(owners, own**2)[..., None].repeat(_KINDS, -1) for owners, own in slopes]
        yield from evidence(values, rest, terms, steps / math.sqrt(horizon))
    lengths = sorted({round(horizon**power) for power in (1 / 3, 2 / 3, 1)} - {1})
    spans = {(first, first + length) for length in lengths for first in (0, horizon - length)}
    for first, end in sorted(spans):
        inside = np.isin(np.arange(horizon), range(first, end))
        terms = [summed(owners, _variances_of_sums(own * inside)) for owners, own in slopes]
        count = min(steps / (end - first), origins) / len(spans)
        yield from evidence(values @ inside, rest @ inside, terms, count)


def _memories(horizon: int) -> tuple[int, int, int]:
    """For how many steps a shock lasts, in each kind of term but the constant."""
    return 1, max(2, round(math.sqrt(horizon))), horizon


def _spreads(horizon: int, memory: int) -> Floats:
    return np.sqrt(np.minimum(np.arange(1, horizon + 1), memory))


def _moving_sums(values: Floats, memory: int) -> Floats:
    sums = values.cumsum(-1)
    sums[..., memory:] -= sums[..., :-memory].copy()
    return sums


def _variances_of_sums(weights: Floats) -> Floats:
    """[..., kinds] The variance of a term's sum with these weights [..., H]."""
    horizon = weights.shape[-1]
    effects = [_moving_sums((weights / _spreads(horizon, m))[..., ::-1], m) for m in _memories(horizon)]
    return np.stack([*((effect**2).sum(-1) for effect in effects), weights.sum(-1) ** 2], -1)
