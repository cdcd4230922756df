"""Making the forecasts of series and of their totals agree: MinT with a diagonal covariance."""

import numpy as np
import scipy

from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.panel import Floats


def mint(
    hierarchy: Hierarchy, series: Floats, variances: Floats, totals: Floats, total_variances: Floats
) -> Floats:
    """The series' forecasts [series, ...], moved so that their sums come nearest to `totals` [groups, ...].

    Each forecast gives way in proportion to the variance of its errors. The unknowns are one multiplier for
    each group, found by conjugate gradients, so time and memory follow the number of series.
    """
    diagonal = hierarchy.sums(variances) + total_variances
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)

    def product(flat: Floats) -> Floats:
        multipliers = scale * flat.reshape(totals.shape)
        moves = hierarchy.sums(variances * hierarchy.spread(multipliers))
        return (scale * (moves + total_variances * multipliers)).ravel()

    system = scipy.sparse.linalg.LinearOperator((totals.size, totals.size), product, dtype=np.float64)
    gaps = scale * (totals - hierarchy.sums(series))
    solution, _ = scipy.sparse.linalg.cg(system, gaps.ravel(), rtol=1e-10)
    return series + variances * hierarchy.spread(scale * solution.reshape(totals.shape))


def reconciled(
    hierarchy: Hierarchy, series: Floats, variances: Floats, floors: Floats, totals: Floats, ratios: Floats
) -> Floats:
    """By `mint`, and no lower than `floors`.

    A diagonal covariance understates the errors of a sum of series. So that a total is not distrusted for
    that, its variance is that of the sum times its grouping's ratio of the two forecasts' squared errors.
    """
    by_group = np.repeat(ratios, np.diff(hierarchy.offsets)).reshape(-1, *[1] * (totals.ndim - 1))
    return np.maximum(
        mint(hierarchy, series, variances, totals, by_group * hierarchy.sums(variances)), floors
    )


def moved(paths: np.ndarray, expected: Floats, mean: Floats, floors: Floats) -> Floats:
    """Paths [rows, paths, H] whose mean was `expected` [rows, H]. Those with a floor keep their zeros."""
    scaled = (floors == 0) & (expected > 0)
    factor = np.divide(mean, expected, out=np.ones_like(mean), where=scaled)
    return paths * factor[:, None] + np.where(scaled, 0, mean - expected)[:, None]
