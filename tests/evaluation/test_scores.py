from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from forecast_platform.data.task import POINT_METRICS
from forecast_platform.evaluation.quantile_scores import QuantileErrors, QuantileSums
from forecast_platform.evaluation.scores import (
    Actuals,
    ErrorScales,
    NotFinite,
    ScoreSums,
    StepSums,
    term_weights,
)

STD, NAIVE = np.array([1.0, 4.0, 0.5]), np.array([2.0, 0.0, 0.25])
SCALES = ErrorScales(STD, NAIVE)


def case(seed):
    """Whole numbers, so that zeros occur in both; NaN is a missing actual."""
    random = np.random.default_rng(seed)
    series = np.concatenate([[0, 1, 2], random.integers(3, size=17)])
    actual, forecast = random.integers(-2, 6, (2, 20, 4)).astype(float)
    actual[3:][random.random((17, 4)) < 0.2] = np.nan

    def scaled(values):
        return torch.tensor(np.nan_to_num((values - 1) / STD[series, None]), dtype=torch.float32)

    raw, observed = torch.tensor(np.nan_to_num(actual)).float(), torch.tensor(~np.isnan(actual)).float()
    return series, actual, forecast, Actuals(torch.tensor(series), scaled(actual), raw, observed), scaled


@given(st.integers(0, 10_000))
def test_scores_follow_their_definitions(seed):
    series, actual, forecast, actuals, scaled = case(seed)
    sums, steps = ScoreSums(SCALES), StepSums(SCALES, 4)
    sums.add(actuals, scaled(forecast))
    steps.add(actuals, scaled(forecast))
    error, size = np.abs(forecast - actual), np.abs(actual)
    both = size + np.abs(forecast)
    expected = {
        "scaled_mse": np.nanmean((error / STD[series, None]) ** 2),
        "scaled_mae": np.nanmean(error / STD[series, None]),
        "mae": np.nanmean(error),
        "rmse": np.sqrt(np.nanmean(error**2)),
        "mape": np.mean(error[size > 0] / size[size > 0]),
        "smape": np.mean(2 * error[both > 0] / both[both > 0]),
        "wape": np.nansum(error) / np.nansum(size),
        "mase": np.mean([np.nanmean(error[series == s]) / NAIVE[s] for s in (0, 2)]),
        "mase_left_out": 1,
        "bias": np.nansum(forecast - actual) / np.nansum(size),
    }
    expected |= {
        f"{m}_left_out": n for m, n in (("mape", (size == 0).sum()), ("smape", (both == 0).sum())) if n
    }
    assert sums.scores() == pytest.approx(expected, rel=1e-5, abs=1e-6)
    np.testing.assert_allclose(
        sums.by_series()["mae"], [np.nanmean(error[series == s]) for s in range(3)], 1e-5
    )
    np.testing.assert_allclose(steps.by_step()["rmse"], np.sqrt(np.nanmean(error**2, 0)), 1e-5)


@given(st.integers(0, 10_000))
def test_a_weight_of_two_counts_as_a_series_twice(seed):
    series, _, forecast, actuals, scaled = case(seed)
    weighted, doubled = ScoreSums(SCALES), ScoreSums(SCALES)
    weights = actuals.observed * torch.tensor(1 + (series == 0))[:, None]
    weighted.add(replace(actuals, weights=weights), scaled(forecast))
    doubled.add(actuals, scaled(forecast))
    doubled = doubled.take(np.array([0, 0, 1, 2]))
    for metric in POINT_METRICS:
        assert weighted.score(metric) == pytest.approx(doubled.score(metric), rel=1e-5)
        assert weighted.shares(metric)[0] == pytest.approx(2 * doubled.shares(metric)[0], 1e-5, nan_ok=True)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("metric", [metric for metric in POINT_METRICS if metric != "smape"])
def test_term_weights_are_in_proportion_to_the_metric(metric, weighted):
    _, _, forecast, actuals, scaled = case(1)
    if weighted:
        actuals = replace(actuals, weights=actuals.observed * torch.arange(1.0, 81).view(20, 4))
    weights, power = term_weights(metric, actuals, SCALES)
    ratios = []
    for candidate in (scaled(forecast), scaled(forecast[::-1] * 2)):
        sums = ScoreSums(SCALES, [metric])
        sums.add(actuals, candidate)
        total = float((weights * (candidate - actuals.scaled).abs() ** power).sum())
        ratios.append(sums.score(metric) ** (2 if metric == "rmse" else 1) / total)
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)


@pytest.mark.parametrize("metric", POINT_METRICS)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_forecast_that_is_not_finite_is_an_error(metric, value):
    _, _, forecast, actuals, scaled = case(0)
    broken = scaled(forecast)
    broken[0, 0] = value
    with pytest.raises(NotFinite):
        ScoreSums(SCALES, [metric]).add(actuals, broken)


def test_coverage_and_quantile_loss():
    _, actual, forecast, actuals, scaled = case(2)
    sums = QuantileSums(SCALES, [80.0], [0.9])
    errors = QuantileErrors(actuals, lambda level: scaled(forecast + (1 if level > 0.5 else -2)))
    sums.add(errors, QuantileErrors(actuals, lambda _: scaled(forecast)))

    def loss(level, values):
        return 2 * np.nansum(np.maximum(level * (actual - values), (level - 1) * (actual - values)))

    size, inside = np.nansum(np.abs(actual)), (forecast - 2 <= actual) & (actual <= forecast + 1)
    assert sums.scores() == pytest.approx(
        {
            "coverage_80": inside.sum() / (~np.isnan(actual)).sum(),
            "quantile_loss_80": (loss(0.1, forecast - 2) + loss(0.9, forecast + 1)) / 2 / size,
            "p90_loss": loss(0.9, forecast) / size,
        }
    )
