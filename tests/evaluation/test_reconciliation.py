"""MinT against its formula, and against `hierarchicalforecast`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecast_platform.data.groups import Grouping, Hierarchy
from forecast_platform.evaluation.paths import whole_numbers
from forecast_platform.evaluation.reconciliation import mint


def crossed(random, series):
    stores, depts = (random.choice(list("abc"), series).astype(object) for _ in range(2))
    columns = ({"store": stores}, {"dept": depts}, {"store": stores, "dept": depts}, {})
    hierarchy = Hierarchy(tuple(Grouping.by(own, series) for own in columns))
    return hierarchy, np.vstack([hierarchy.matrix.toarray(), np.eye(series)])


@given(st.integers(1, 30), st.integers(0, 999))
def test_it_is_the_weighted_least_squares_projection(series, seed):
    random = np.random.default_rng(seed)
    hierarchy, summing = crossed(random, series)
    forecasts, variances = random.normal(10, 5, (len(summing), 1)), random.lognormal(0, 2, (len(summing), 1))
    expected = np.linalg.lstsq(summing / np.sqrt(variances), forecasts / np.sqrt(variances))[0]
    groups = len(hierarchy)
    ours = mint(hierarchy, forecasts[groups:], variances[groups:], forecasts[:groups], variances[:groups])
    np.testing.assert_allclose(ours, expected, atol=1e-5)


@pytest.mark.slow
def test_it_agrees_with_hierarchicalforecast():
    from hierarchicalforecast.methods import MinTrace

    random = np.random.default_rng(0)
    hierarchy, summing = crossed(random, 40)
    forecasts = summing @ random.uniform(5, 20, (40, 6)) * random.uniform(0.8, 1.2, (len(summing), 6))
    errors = random.normal(size=(len(summing), 50)) * random.uniform(1, 5, (len(summing), 1))
    theirs = MinTrace("wls_var").fit_predict(
        S=summing, y_hat=forecasts, y_insample=errors, y_hat_insample=0 * errors
    )["mean"]
    groups, variances = len(hierarchy), (errors**2).mean(1, keepdims=True).repeat(6, 1)
    ours = mint(hierarchy, forecasts[groups:], variances[groups:], forecasts[:groups], variances[:groups])
    np.testing.assert_allclose(summing @ ours, theirs, atol=1e-5)


@given(st.integers(0, 999))
def test_rounding_keeps_zeros_totals_and_rises(seed):
    random = np.random.default_rng(seed)
    paths = random.exponential(1, (20, 50)) * (random.random((20, 50)) < 0.5)
    paths[10:] = paths[10:].cumsum(0)
    series = np.repeat([3, 7], 10)
    whole = whole_numbers(paths, series, random.integers(2**40, size=8)[series], series == 7)
    assert (whole % 1 == 0).all() and (whole >= 0).all() and not whole[paths == 0].any()
    assert (np.abs((whole - paths)[:10].cumsum(0)) < 1).all() and (np.diff(whole[10:], axis=0) >= 0).all()
    assert (whole - paths)[:10].sum(0).mean() == pytest.approx(0, abs=0.2)
