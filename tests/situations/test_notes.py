"""Known covariates that are missing over the horizon, and series that end early."""

import numpy as np
import pytest

import forecast_platform as fp
from made_up import fitted_of, problem_of, shops, waves


def forecaster_of(table):
    table = table[["unique_id", "ds", "y", "price", "event"]]
    problem = problem_of(table, data={"known": ("price", "event")})
    return fp.Forecaster(fitted_of(problem, "tide", max_steps=2, hidden_size=8))


def test_one_empty_cell_in_training_does_not_excuse_an_empty_horizon():
    table = shops(100, series=1, ahead=6)
    table.loc[[7, *range(100, 106)], "price"] = np.nan
    forecaster = forecaster_of(table)
    with pytest.raises(fp.InputError, match="known covariates price for all 6 steps"):
        forecaster.predict()
    assert len(forecaster.predict(forecaster.example())) == 6


@pytest.mark.parametrize("empty", [[102], [7, 105]])
def test_a_few_empty_cells_pass_with_a_note(empty):
    table = shops(100, series=1, ahead=6)
    table.loc[empty, "price"] = np.nan
    (note,) = forecaster_of(table).predict().attrs["notes"]
    assert "price is empty in 1 of the steps ahead, in 'shop0'" in note


def test_a_list_of_events_may_be_empty():
    table = shops(100, series=1, ahead=6)
    table["event"] = table["event"].where((table["event"] == "sale") & table["y"].notna())
    assert forecaster_of(table).predict().attrs["notes"] == []


def test_a_series_that_lacks_its_covariates_is_named_and_blocks_no_other():
    table = shops(100, ahead=6)
    forecast = forecaster_of(table[(table["unique_id"] != "shop1") | table["y"].notna()]).predict()
    assert set(forecast["unique_id"]) == {"shop0", "shop2"}
    assert "no forecast for 'shop1'" in forecast.attrs["notes"][0]


def test_a_series_that_ends_early_is_named():
    table = waves(200)
    table.loc[150:, "s1"] = np.nan
    (note,) = fp.Forecaster(fitted_of(problem_of(table))).predict().attrs["notes"]
    assert "'s1' ends on 2024-01-07 05:00" in note
