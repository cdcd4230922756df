"""The effects of numeric known covariates: a regression of each series' changes on theirs.

On changes, a covariate that only shares a trend or a season with the target gets no credit. Each series'
coefficients are drawn toward the panel's, and those toward 0, by empirical Bayes. Effects add, in
standardised units, or multiply, whichever explains the changes better.

Where effects add, a covariate that moves at nearly every step, as the weather does, is left to the members.
Validation can judge them on it, and they follow an effect that bends or drifts. Its slope then serves only
for a future beyond the range seen.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.adjustment.tables import batches, mean_of, table_of
from forecast_platform.data.gaps import fill_forward
from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges

_MOST_CELLS = 2**22
"""Of a larger panel, only each series' latest steps are evidence."""
_LEAST_STEPS = 120
_CORRELATION = 2.0
"""Differences of noise are correlated, so a coefficient's variance is about this many times the nominal."""
_CHANCE = 4.0
"""The panel's coefficient is 0 where its square is under so many variances."""
_PRICE_RATIO = 4.0
"""A positive covariate that moves within this ratio, as prices do, multiplies by an elasticity."""
_MANY_ZEROS = 0.05
_TIE = 0.02
_RESTLESS = 0.75
_LATELY = 28
_LEAST_LOGGED = -3.0


def fit_regression(
    panel: Panel, ends: Ints, names: Sequence[str], scales: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The arrays that `covariate_effects` reads. `slopes`, `centres` and `logged` are [series, names].

    `ranges` [series, names, 2] are those seen, less the centres, of the covariates that are left; else 0.
    """
    positive = scales["nonnegative"] & ~scales["flat"]
    slopes, centres = np.zeros((2, len(panel), len(names)))
    fitted = {"multiplies": positive, "slopes": slopes, "centres": centres, "logged": slopes > 0}
    fitted["largest_effect"] = np.zeros(len(panel))
    fitted["ranges"] = np.zeros((*slopes.shape, 2))
    numeric = [place for place, name in enumerate(names) if name not in panel.known.categories]
    if not numeric:
        return fitted
    evidence = _Evidence(panel, ends, [names[place] for place in numeric], scales)
    added, multiplied = (_shrunk(*evidence.products(logs)) for logs in (False, True))
    # In a tie, a sum is the safer beyond the range seen; but it would turn zeros into other values.
    sparse, preference = positive & (evidence.zeros >= _MANY_ZEROS), evidence.preference(added, multiplied)
    multiplies = positive & (preference > np.where(sparse, -_TIE, _TIE))
    added[sparse] = 0
    chosen = np.where(multiplies[:, None], multiplied, added) * ~scales["flat"][:, None]
    logged = multiplies[:, None] & evidence.logged
    slopes[:, numeric] = chosen / np.where(logged, 1, evidence.units)
    centres[:, numeric], fitted["logged"][:, numeric] = evidence.centres, logged
    fitted["ranges"][:, numeric] = evidence.ranges * (evidence.restless & ~multiplies[:, None])[..., None]
    fitted["multiplies"] = positive & (multiplies | ~chosen.any(1))
    fitted["largest_effect"] = evidence.largest(multiplied) * multiplies
    return fitted


def covariate_effects(
    panel: Panel, horizon: int, names: Sequence[str], scales: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, NDArray[np.float32]]]:
    """Of each covariate that has any: `lengths + horizon` rows for each series, and 0 where it is unknown."""
    sizes = panel.lengths + panel.ahead
    for place in np.flatnonzero(scales["slopes"].any(0)).tolist():
        values = fill_forward(
            panel.known.values[:, panel.known.names.index(names[place])], panel.known_offsets
        )
        slope, centre, logged = (scales[key][:, place] for key in ("slopes", "centres", "logged"))
        effects = (values - np.repeat(centre, sizes)).astype(np.float32)
        if scales["ranges"][:, place].any():
            _keep_excess(effects, panel, scales["ranges"][:, place])
        if logged.any():
            effects /= np.repeat(np.where(logged, centre, 1).astype(np.float32), sizes)
            _log_in_place(effects, np.repeat(logged, sizes))
        effects *= np.repeat(slope.astype(np.float32), sizes)
        effects[np.isnan(effects)] = 0
        if (panel.ahead != horizon).any():
            given, whole = np.minimum(sizes, panel.lengths + horizon), offsets_of(panel.lengths + horizon)
            effects, known = np.zeros(whole[-1], np.float32), effects
            effects[ranges(whole[:-1], given)] = known[ranges(panel.known_offsets[:-1], given)]
        yield names[place], effects


def _keep_excess(departures: np.ndarray, panel: Panel, seen: Floats) -> None:
    """In the series that have a range `seen`, keep only what `held_future` cuts off."""
    left = np.repeat(seen.any(1), panel.lengths + panel.ahead)
    np.subtract(departures, held_future(departures, panel, *seen.T), out=departures, where=left)


def held_future(values: np.ndarray, panel: Panel, low: Floats | float, high: Floats | float) -> np.ndarray:
    """A known covariate, with its future kept within a range or what the latest steps have shown."""
    ends, steps = panel.known_offsets[:-1] + panel.lengths, np.minimum(panel.lengths, _LATELY)
    lately, starts = values[ranges(ends - steps, steps)], offsets_of(steps)[:-1]
    lows, highs = (
        np.fmin(np.fmin.reduceat(lately, starts), low),
        np.fmax(np.fmax.reduceat(lately, starts), high),
    )
    held, future = values.copy(), ranges(ends, panel.ahead)
    held[future] = np.clip(values[future], np.repeat(lows, panel.ahead), np.repeat(highs, panel.ahead))
    return held


def _log_in_place(shares: np.ndarray, where: np.ndarray) -> None:
    """Of 1 plus each share, but not far below 0: a price of 0 has a large effect, not an endless one."""
    if where.any():
        np.copyto(shares, np.log1p(np.maximum(shares, math.expm1(_LEAST_LOGGED))), where=where)


@dataclass
class _Batch:
    """Some series with one lag. `target` is [series, steps], and `known` is [series, steps, covariates]."""

    series: Ints
    target: Floats
    known: Floats
    lag: int
    persistence: Floats

    def pairs(self, values: Floats) -> tuple[Floats, Floats]:
        return values[:, self.lag :], values[:, : -self.lag]

    def whitened(self, changes: Floats) -> Floats:
        """Less the share of the last change that persists, after Cochrane and Orcutt."""
        if not self.persistence.any():
            return changes
        return changes[:, 1:] - self.persistence.reshape(-1, *[1] * (changes.ndim - 1)) * changes[:, :-1]


class _Evidence:
    def __init__(
        self, panel: Panel, ends: Ints, names: Sequence[str], scales: Mapping[str, np.ndarray]
    ) -> None:
        self._scales, shape = scales, (len(panel), len(names))
        steps = np.minimum(ends, max(_LEAST_STEPS, _MOST_CELLS // (len(panel) * (1 + len(names)))))
        lags = np.where(steps >= 3 * scales["period"], scales["period"], 1)
        columns = [panel.known.names.index(name) for name in names]
        self._batches: list[_Batch] = []
        for lag in np.unique(lags):
            for series in batches(steps * (lags == lag) * (steps > lag + 1), len(panel.known.names)):
                first, length = (ends - steps)[series], steps[series]
                target = table_of(panel.values, panel.offsets[series] + first, length)
                known = table_of(panel.known.values, panel.known_offsets[series] + first, length)[
                    ..., columns
                ]
                self._batches.append(
                    _Batch(series, target, known, lag, scales["persistence"][series] * (lag > 1))
                )

        self.zeros = np.zeros(len(panel))
        centres, deviations, lows, highs = np.full((4, *shape), np.nan)
        flags, (moves, pairs) = np.ones(len(names), bool), np.zeros((2, len(names)))
        for batch in self._batches:
            series, known = batch.series, batch.known
            self.zeros[series] = (batch.target == 0).sum(1) / steps[series]
            centres[series] = mean_of(known, 1)
            deviations[series] = np.sqrt(mean_of((known - centres[series, None]) ** 2, 1))
            lows[series], highs[series] = np.fmin.reduce(known, 1), np.fmax.reduce(known, 1)
            flags &= ((known == 0) | (known == 1) | np.isnan(known)).all((0, 1))
            changes = np.abs(np.diff(known, axis=1))
            moves, pairs = moves + (changes > 0).sum((0, 1)), pairs + (changes >= 0).sum((0, 1))
        self.restless = ~flags & (moves > _RESTLESS * pairs)
        # A series that never saw a covariate move takes the others' measure of it.
        deviations[~(highs > lows)] = np.nan
        self.centres = np.nan_to_num(np.where(np.isnan(centres), mean_of(centres, 0), centres))
        deviations = np.where(np.isnan(deviations), mean_of(deviations, 0), deviations)
        self.units = np.where(flags | np.isnan(deviations), 1, deviations)
        extremes = (
            np.fmin.reduce((lows - self.centres) / self.units),
            np.fmax.reduce((highs - self.centres) / self.units),
        )
        self.ranges = self.units[..., None] * np.nan_to_num(np.stack(extremes, 1))
        prices = (lows > 0) & (highs <= _PRICE_RATIO * lows)
        self.logged = ~flags & ~(lows <= 0).any(0) & (2 * prices.sum(0) > (lows > 0).sum(0))

    def products(self, logs: bool) -> tuple[Floats, Floats]:
        """Each series' XᵀX and Xᵀy, over the variance of its noise."""
        count = self.units.shape[1]
        gram, cross = np.zeros((len(self.units), count, count)), np.zeros(self.units.shape)
        for batch in self._batches:
            target = batch.target / self._scales["std"][batch.series, None]
            if logs:
                target = np.log(
                    np.where((target > 0) & self._scales["nonnegative"][batch.series, None], target, np.nan)
                )
            y, x = (
                batch.whitened(np.subtract(*batch.pairs(one))) for one in (target, self._columns(batch, logs))
            )
            seen = y == y
            y, x = np.where(seen, y, 0), np.where(seen[..., None] & (x == x), x, 0)
            own_gram, own_cross, total = x.mT @ x, (y[:, None] @ x)[:, 0], (y * y).sum(1)
            fit = np.linalg.solve(_steadied(own_gram), own_cross[..., None])[..., 0]
            spare = seen.sum(1) - np.count_nonzero(own_gram.diagonal(0, 1, 2), 1)
            noise = np.maximum(total - (fit * own_cross).sum(1), 1e-4 * total) / np.maximum(spare, 1)
            weight = np.divide(
                1 / _CORRELATION, noise, out=np.zeros_like(noise), where=(noise > 0) & (spare >= 5)
            )
            gram[batch.series], cross[batch.series] = (
                own_gram * weight[:, None, None],
                own_cross * weight[:, None],
            )
        return gram, cross

    def preference(self, added: Floats, multiplied: Floats) -> float:
        """By what share factors leave less unexplained than sums, times the root of the series' count."""
        balance = 0.0
        for batch in self._batches:
            series = batch.series
            now, before = batch.pairs(batch.target / self._scales["std"][series, None])
            term, exponent = (
                np.subtract(
                    *batch.pairs(
                        (np.nan_to_num(self._columns(batch, logs)) @ slopes[series, :, None])[..., 0]
                    )
                )
                for logs, slopes in ((False, added), (True, multiplied))
            )
            # Under a factor, the pair's sum divides in that ratio.
            errors = now - before - term, now - before - (now + before) * np.tanh(exponent / 2)
            by_sum, by_factor = (mean_of(np.abs(batch.whitened(one))) + 1e-12 for one in errors)
            balance += np.nansum(np.log(by_sum / by_factor)[self._scales["nonnegative"][series]])
        return balance / np.sqrt(max(self._scales["nonnegative"].sum(), 1))

    def largest(self, multiplied: Floats) -> Floats:
        """[series] The logarithm of the largest factor in training."""
        largest = np.zeros(len(multiplied))
        for batch in self._batches:
            effects = np.nan_to_num(self._columns(batch, True)) @ multiplied[batch.series, :, None]
            largest[batch.series] = effects.max((1, 2))
        return largest

    def _columns(self, batch: _Batch, logs: bool) -> Floats:
        centres, logged = self.centres[batch.series, None], self.logged & logs
        columns = (batch.known - centres) / np.where(logged, centres, self.units[batch.series, None])
        _log_in_place(columns, logged)
        return columns


def _steadied(gram: Floats) -> Floats:
    return gram + (1e-8 * gram.diagonal(0, -2, -1)[..., None] + 1e-12) * np.eye(gram.shape[-1])


def _shrunk(gram: Floats, cross: Floats) -> Floats:
    """[series, covariates] The posterior means."""
    total, kept = gram.sum(0), np.flatnonzero(gram.sum(0).diagonal() > 0)
    pooled = np.zeros(cross.shape[1])
    # Backward elimination, so that of two covariates that say the same, one stays.
    while len(kept):
        covariance = np.linalg.inv(_steadied(total[np.ix_(kept, kept)]))
        estimate = covariance @ cross.sum(0)[kept]
        strength = estimate**2 / covariance.diagonal()
        if strength.min() > _CHANCE:
            precision = np.diag(1 / (estimate**2 - _CHANCE * covariance.diagonal()))
            pooled[kept] = np.linalg.solve(
                _steadied(total[np.ix_(kept, kept)]) + precision, cross.sum(0)[kept]
            )
            break
        kept = np.delete(kept, strength.argmin())
    left, information = cross - gram @ pooled, gram.diagonal(0, 1, 2)
    informed = np.count_nonzero(information, 0)
    # How far the series' coefficients differ, beyond what chance could show in so many series.
    chance = 1 + _CHANCE * np.sqrt(2 / np.maximum(informed, 1))
    variance = np.maximum((left**2 - chance * information).sum(0), 0) / np.maximum(
        (information**2).sum(0), 1e-300
    )
    variance *= informed > 1
    own = np.linalg.solve(variance[:, None] * gram + np.eye(len(pooled)), (variance * left)[..., None])
    return pooled + own[..., 0]
