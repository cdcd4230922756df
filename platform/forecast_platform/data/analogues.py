"""What established series say about a new one with like static values: its level, pattern and noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecast_platform.data.panel import Floats, Ints

_SWEEPS = 3
_NEAREST = 30
"""So many series of about its level lend a new item their noise."""
_LEAST_PATTERN = 0.05
_LEAST_SPREAD = 0.05
_SURPRISE = 0.02
"""The prior chance that an item's level is nothing like that of its analogues."""
_GRID = 400


def additive_fit(codes: Ints, table: Floats, weights: Floats | None = None) -> Floats:
    """[items, columns] A mean plus an effect of each static value, fitted to `table` by backfitting.

    `codes` is [items, statics], with -1 for none; `table` has a row for each of the first items. Each effect
    is a random one: it is drawn toward 0, as far as the variance within values exceeds that between them.
    """
    count = len(table)
    weights = np.ones(count) if weights is None else weights / weights.mean()
    mean = weights @ table / count
    residuals, effects = table - mean, [np.zeros((top + 2, table.shape[1])) for top in codes.max(0)]
    members = [pd.Series(own).groupby(own).indices for own in codes[:count].T]
    for _ in range(_SWEEPS):
        for own, effect, rows in zip(codes[:count].T, effects, members, strict=True):
            if not 1 < len(values := list(rows)) < count:
                continue
            sizes = np.array([[weights[some].sum()] for some in rows.values()])
            means = np.stack([weights[some] @ residuals[some] for some in rows.values()]) / sizes
            squares = weights @ np.einsum("ij,ij->i", residuals, residuals) - (sizes * means**2).sum()
            within, before = max(squares, 0) / (count - len(values)), effect.copy()
            means += effect[values]
            between = max((sizes * means**2).sum() - (len(values) - 1) * within, 0) / count
            effect[values] = means * sizes * between / (sizes * between + within + 1e-300)
            effect[-1] = 0
            residuals -= (effect - before)[own]
    return mean + sum(effect[own] for own, effect in zip(codes.T, effects, strict=True))


class History(NamedTuple):
    mean: Floats
    drawn: Floats
    """It allows for the doubt about the level."""
    median_over_mean: float
    level_share: float
    """The share of that doubt in the variance of a value's log."""


@dataclass(frozen=True)
class Analogues:
    """A value is a level times a pattern over the steps times noise."""

    codes: Ints
    """[established + new, statics]"""
    table: Floats
    """[established, steps] With no gaps, never negative, and not 0 throughout a row."""

    def history(self, item: int, own: Floats, random: np.random.Generator) -> History:
        """For a new item whose last values are `own`."""
        pattern = self._patterns[len(self.table) + item]
        log_level, variance = self._posterior(len(self.table) + item, own, pattern[len(pattern) - len(own) :])
        # As much is added to the level as makes the fitted ones add up to the established ones.
        smearing = self._levels.sum() / np.exp(self._log_levels[: len(self.table)]).sum()
        level = np.exp(log_level) * smearing ** min(variance / self._spread**2, 1)
        distances = np.abs(np.log(self._levels / level))
        nearest = np.sort(np.argpartition(distances, min(_NEAREST, len(distances) - 1))[:_NEAREST])
        noise = self._noise[nearest] * random.lognormal(
            -variance / 2, variance**0.5, (len(nearest), len(pattern))
        )
        drawn = noise[random.integers(len(nearest), size=len(pattern)), np.arange(len(pattern))]
        share = variance / (variance + np.log1p(self._noise[nearest].var()) + 1e-12)
        return History(level * pattern, level * pattern * drawn, float(np.median(noise)), float(share))

    def _posterior(self, row: int, own: Floats, pattern: Floats) -> tuple[float, float]:
        """The mean and variance of the log of a level, under a Tweedie likelihood, which allows zeros."""
        prior, spread, seen = self._log_levels[row], self._spread, ~np.isnan(own)
        if not seen.any():
            return prior, spread**2
        ratio = max(own[seen].sum(), 0) / pattern[seen].sum()
        shown = np.log(ratio) if ratio else prior
        grid = np.linspace(min(prior - 4 * spread, shown - 1), max(prior + 4 * spread, shown + 1), _GRID)
        density = np.exp(-(((grid - prior) / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
        dispersion, power = self._variance_of_means(int(seen.sum()))
        likelihood = ratio * np.exp(grid * (1 - power)) / (1 - power) - np.exp(grid * (2 - power)) / (
            2 - power
        )
        logs = np.log(density + _SURPRISE / np.ptp(grid)) + likelihood / dispersion
        chances = np.exp(logs - logs.max())
        mean = float(np.average(grid, weights=chances))
        return mean, float(np.average((grid - mean) ** 2, weights=chances))

    def _variance_of_means(self, steps: int) -> tuple[float, float]:
        """Of the mean of so many steps, as dispersion × level^power."""
        if steps not in self._variances:
            blocks = self.table.shape[1] // steps
            values, patterns = (
                table[: len(self.table), -blocks * steps :].reshape(-1, blocks, steps).sum(2)
                for table in (self.table, self._patterns)
            )
            variances = (np.diff(values / patterns) ** 2).mean(1) / 2 + (1e-3 * self._levels) ** 2
            logs = np.log(self._levels) - np.log(self._levels).mean()
            power = float(np.clip(logs @ np.log(variances) / (logs @ logs + 1e-9), 1.05, 1.95))
            self._variances[steps] = float(np.mean(variances / self._levels**power)), power
        return self._variances[steps]

    @cached_property
    def _variances(self) -> dict[int, tuple[float, float]]:
        return {}

    @cached_property
    def _levels(self) -> Floats:
        return self.table.mean(1)

    @cached_property
    def _log_levels(self) -> Floats:
        """Of every item, from its static values alone."""
        return additive_fit(self.codes, np.log(self._levels)[:, None])[:, 0]

    @cached_property
    def _spread(self) -> float:
        return max(float(np.std(np.log(self._levels) - self._log_levels[: len(self.table)])), _LEAST_SPREAD)

    @cached_property
    def _patterns(self) -> Floats:
        """Of every item. A slow seller says little of a pattern, and counts for less."""
        relative = self.table / self._levels[:, None]
        variances = relative.var(1)
        weights = 1 / (variances + np.median(variances) + 1e-9)
        return np.maximum(additive_fit(self.codes, relative, weights), _LEAST_PATTERN)

    @cached_property
    def _noise(self) -> Floats:
        noise = self.table / self._patterns[: len(self.table)]
        return noise / noise.mean(1, keepdims=True)
