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
    table = shops(100, series=1, ahead=6).assign(price=np.linspace(1, 2, 106))
    table.loc[empty, "price"] = np.nan
    (note,) = forecaster_of(table).predict().attrs["notes"]
    assert "price is empty in 1 of the steps ahead, in 'shop0'" in note


def promoted(on):
    """The second column is 1 on the days `on`, where it adds 30."""
    table = shops(100, series=2, ahead=8).assign(price=np.tile(np.isin(np.arange(108), on), 2) * 1.0)
    return table.assign(y=table["y"] + 30 * table["price"])


@pytest.mark.parametrize("on", [[5, 20, 33, 60, 101], [*range(20, 50), 101], [101]])
def test_a_promotion_is_not_carried_into_a_day_that_lacks_a_value(on):
    table = promoted(on)
    forecaster = forecaster_of(table.dropna(subset="y"))
    future = table[table["y"].isna()][["unique_id", "ds", "price", "event"]]
    with pytest.raises(fp.InputError, match="price has no value at 2023-04-13"):
        forecaster.predict(future=future[future["ds"] != "2023-04-13"])
    future.loc[102, "price"] = np.nan
    assert set(forecaster.predict(future=future)["unique_id"]) == {"shop1"}


def test_a_category_that_was_never_empty_may_not_be():
    table = shops(100, series=1, ahead=6)
    table.loc[102, "event"] = None
    with pytest.raises(fp.InputError, match="event has no value at 2023-04-13"):
        forecaster_of(table).predict()


def test_values_unlike_trainings_are_named_in_the_future_and_in_newer_rows():
    table = shops(110, series=2, ahead=6)[["unique_id", "ds", "y", "price", "event"]]
    table["price"] = table["price"].round()
    forecaster = forecaster_of(table[table["ds"] < "2023-04-11"])
    assert not [note for note in forecaster.predict(table).attrs["notes"] if "Warning" in note]
    for row, column, value, words in [
        (112, "price", 150, "price reaches 150, and training saw it only from 1 to 2"),
        (105, "price", 0.015, "price reaches 0.015"),
        (112, "event", "fair", "event holds 'fair', which training never saw"),
    ]:
        odd = table.copy()
        odd.loc[row, column] = value
        assert f"Warning: in 'shop0', the covariate {words}" in " ".join(
            forecaster.predict(odd).attrs["notes"]
        )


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
