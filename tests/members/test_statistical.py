"""ets, theta and croston against values worked out by hand, and which members a problem gets."""

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.members.planning import planned_jobs
from forecast_platform.models.registry import BASELINES
from made_up import fitted_of, problem_of, ragged, waves

MONTHS = np.arange(78)
PATTERN = np.array([3, 1, 0, -2, -3, -1, 0, 4, 2, -1, -2, -1])[MONTHS % 12]


def monthly(*series):
    stamps = pd.date_range("2010-01-01", periods=max(map(len, series)), freq="MS")
    return pd.concat(
        pd.DataFrame({"unique_id": f"s{i}", "ds": stamps[-len(values) :], "y": np.array(values, float)})
        for i, values in enumerate(series)
    )


def forecast_of(model, *series, **settings):
    forecaster = fp.Forecaster(fitted_of(problem_of(monthly(np.arange(72) % 5)), model, **settings))
    table = monthly(*series).replace({"unique_id": {"s0": "new"}})
    return forecaster.predict(table)["forecast"].to_numpy()[:6]


@pytest.mark.parametrize("values", [(100 + MONTHS) * (1 + PATTERN / 20), 2.0 * MONTHS - 90 + 5 * PATTERN])
def test_ets_carries_on_a_trend_and_a_season_that_multiplies_or_adds(values):
    np.testing.assert_allclose(forecast_of("ets", values[:72]), values[72:], atol=0.7)


def test_theta_carries_on_half_of_a_trend():
    np.testing.assert_allclose(forecast_of("theta", 10 + 2 * MONTHS[:72]), 152 + np.arange(1, 7), atol=0.05)


@pytest.mark.parametrize("model", ["ets", "theta"])
def test_three_years_show_a_season_and_noise_shows_little(model):
    np.testing.assert_allclose(forecast_of(model, 50 + PATTERN[:36]), 50 + PATTERN[36:42], atol=0.1)
    noise = np.random.default_rng(0).normal(50, 1, 72)
    assert np.abs(forecast_of(model, noise) - 50).max() < 0.7


@pytest.mark.parametrize("model", ["ets", "theta"])
def test_one_cycle_shows_a_season_where_the_steps_beyond_it_repeat_it(model):
    values = 50 + PATTERN
    np.testing.assert_allclose(forecast_of(model, values[:17], one_cycle=True), values[17:23], atol=0.1)
    assert np.ptp(forecast_of(model, values[:17])) < 1
    noise = np.random.default_rng(0).normal(50, 1, 21)
    assert np.ptp(forecast_of(model, noise, one_cycle=True)) < np.ptp(noise[9:15]) / 2


def test_two_years_get_members_that_see_the_season_in_validation_too():
    assert ("ets", {"one_cycle": True}) in planned(monthly(50 + PATTERN[:30]))
    assert ("ets", {"one_cycle": True}) not in planned(monthly(50 + PATTERN[:48]))


@pytest.mark.parametrize("model", ["ets", "theta", "croston", "lightgbm", "gaussian_process"])
def test_a_longer_neighbour_changes_nothing_and_zeros_stay_zero(model):
    short, settings = [4, 0, 6, 5, 0, 7, 9], {"trees": 5} if model == "lightgbm" else {}
    alone, beside = (forecast_of(model, short, *other, **settings) for other in ([], [50 + PATTERN]))
    np.testing.assert_allclose(alone, beside, atol=1e-3)
    assert not forecast_of(model, [0] * 30, **settings).any()


@pytest.mark.parametrize(
    ("method", "statistic", "expected"),
    [("classic", "mean", 2.0), ("sba", "mean", 1.5), ("tsb", "mean", 6 / 7), ("classic", "median", 0.0)],
)
def test_croston_on_a_demand_of_six_every_third_step(method, statistic, expected):
    """Two steps after a demand, tsb's chance is (1/8) / (1/2 + 1/4 + 1/8)."""
    forecast = forecast_of("croston", [0, 0, 6] * 10 + [0, 0], method=method, alpha=0.5, statistic=statistic)
    np.testing.assert_allclose(forecast, expected, atol=1e-3)


def planned(table, **task):
    jobs = planned_jobs(problem_of(table, **task))
    return [(job.model, job.settings) for job in jobs if job.model not in BASELINES]


def test_a_problem_gets_the_members_that_suit_it():
    def models(table):
        return [model for model, _ in planned(table)]

    assert models(ragged([100, 80])) == ["lightgbm", "ets", "theta", "gaussian_process"]
    assert models(monthly([0, 0, 6] * 20)) == ["lightgbm", "croston"]
    assert models(waves(1000)) == ["lightgbm"]


def test_a_second_lightgbm_fits_the_mean_under_an_absolute_metric():
    assert planned(waves(1000), metric="mase") == [("lightgbm", {}), ("lightgbm", {"loss": "mse"})]
    assert ("lightgbm", {"loss": "mse"}) not in planned(monthly([0, 0, 6, 0, 3] * 12), metric="mase")
