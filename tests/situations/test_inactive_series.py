"""Series that are all zero, constant, retired or launched late."""

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.forecaster.backtest import scores_of
from forecast_platform.training.dataset import WindowDataset
from made_up import fitted_of, problem_of

DAYS = np.arange(300)
WEEK = np.array([1.0, 0.9, 0.8, 1.0, 1.2, 1.5, 0.6])[DAYS % 7]
NETWORK = {"model": "dlinear", "max_steps": 40}


def sales(**others):
    random = np.random.default_rng(1)
    live = {name: 50 * WEEK + random.normal(0, 2, len(DAYS)) for name in ("x", "y")}
    return pd.DataFrame({"day": pd.date_range("2022-03-07", periods=len(DAYS)), **live, **others})


def forecasts(table, **settings):
    table = fp.Forecaster(fitted_of(problem_of(table, 7), **settings)).predict()
    return table.pivot(index="ds", columns="unique_id", values="forecast")


@pytest.mark.parametrize(
    "settings", [{}, NETWORK, {"model": "lightgbm", "trees": 5}, {"model": "ets"}], ids=str
)
def test_series_that_never_moved_in_training_change_no_other_forecast(settings):
    late = np.where(DAYS >= 225, 9000 * WEEK, 0)
    alone = forecasts(sales(), **settings)
    beside = forecasts(sales(zero=0.0, fee=0.0125, late=late), **settings)
    np.testing.assert_allclose(beside[["x", "y"]], alone, rtol=1e-3)
    assert (beside["zero"] == 0).all()
    assert (beside["fee"] == 0.0125).all()


@pytest.mark.parametrize("launch", [60, 195, 208, 225, 280])
def test_a_launch_at_any_time_leaves_the_others_alone_and_is_forecast_from_its_own_rows(launch):
    beside = forecasts(sales(late=np.where(launch <= DAYS, 9000 * WEEK, 0)))
    np.testing.assert_allclose(beside[["x", "y"]], forecasts(sales()), atol=1.5)
    np.testing.assert_allclose(beside["late"], 9000 * WEEK[-7:], rtol=0.1)


@pytest.mark.parametrize("end", [100, 215, 260])
def test_a_retired_series_leaves_the_others_alone_and_stays_at_zero(end):
    beside = forecasts(sales(old=np.where(end > DAYS, 700 * WEEK, 0)))
    np.testing.assert_allclose(beside[["x", "y"]], forecasts(sales()), atol=1.5)
    assert (beside["old"] == 0).all()


def test_intermittent_demand_is_neither_launched_nor_retired():
    demand = (DAYS % 25 == 20) * 3.0 * (DAYS < 280)
    problem = problem_of(sales(part=demand), 7)
    assert problem.steady.all()
    assert [bound[2] for bound in problem.active] == [0, 210]
    assert not WindowDataset(problem).idle(problem.windows("test").thinned(1000)).any()


def test_scaled_scores_leave_out_a_series_with_no_scale():
    def scores(table):
        problem = problem_of(table, 7)
        return scores_of(fitted_of(problem).blend, WindowDataset(problem), "test")

    beside = scores(sales(late=np.where(DAYS >= 250, 9000 * WEEK, 0)))
    assert beside["scaled_mse"] == pytest.approx(scores(sales())["scaled_mse"], rel=1e-3)
    assert beside["scaled_mse_left_out"] == 54 * 7


def test_a_panel_of_constants_is_forecast():
    assert (forecasts(sales().assign(x=0.0, y=4.5)).to_numpy() == [0, 4.5]).all()
