import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.gaps import fill_forward
from forecast_platform.data.history import continued, recent
from forecast_platform.reading import read_panel
from made_up import COVARIATES, problem_of, ragged, shops, waves

nan = np.nan


def test_gaps_are_filled_from_the_past_of_their_own_series():
    filled = fill_forward(np.array([1, nan, nan, 4, nan, nan, 7, nan]), np.array([0, 4, 8]))
    np.testing.assert_array_equal(filled, [1, 1, 1, 4, nan, nan, 7, 7])


def test_scales_come_from_the_training_part_and_a_flat_series_is_scaled_by_its_value():
    table = waves(200).assign(s2=0.1)
    table.loc[5, "s0"] = nan
    scales, training = problem_of(table).encoding.series, table.iloc[:140, 1:]
    np.testing.assert_allclose(scales["mean"], training.mean())
    np.testing.assert_allclose(scales["std"], [*training.std(ddof=0)[:2], 0.1])


def test_a_category_that_training_never_saw_is_all_zeros():
    table = shops(100, series=1)
    table.loc[95, "event"] = "aardvark"
    problem = problem_of(table, data=COVARIATES)
    events = problem.encoding.covariates(problem.panel, "known")[:, 1:]
    expected = np.stack([table["event"] == "none", table["event"] == "sale"], 1)
    np.testing.assert_array_equal(events, expected)


def test_recent_history_carries_the_last_value_into_a_gap_at_its_start():
    table = waves(200, series=1)
    table.loc[150:195, "s0"] = nan
    problem = problem_of(table, preprocessing=1)
    whole, tail = (problem.encoding.targets(panel) for panel in (problem.panel, recent(problem.panel, 20)))
    np.testing.assert_array_equal(tail, whole[-21:])


def test_newer_rows_carry_on_from_the_stored_ones():
    table = shops(120)
    old = problem_of(table[table["ds"] < "2023-04-20"], data=COVARIATES)
    newer = table[table["ds"] >= "2023-04-22"].assign(event="sale")
    joined = continued(old.panel, read_panel(newer, old.task.data, like=old.panel).panel, 30)
    expected = table["y"].mask(table["ds"].between("2023-04-20", "2023-04-21"))
    np.testing.assert_array_equal(joined.values, expected)
    events = pd.Series(joined.known.values[:109, 1]).map(dict(enumerate(joined.known.categories["event"])))
    assert list(events) == list(table["event"][:109])


@pytest.mark.parametrize("lengths", [[19], [40, 400], [30] * 5, [3000]])
def test_every_lookback_on_offer_leaves_training_windows(lengths):
    problem = problem_of(ragged(lengths))
    assert problem.lookback in problem.lookbacks
    for lookback in (*problem.lookbacks, problem.longest_lookback):
        problem.check_lookback(lookback)
        assert len(problem.training_windows(lookback))


@pytest.mark.parametrize(("steps", "features"), [(60, 0), (400, 1), (600, 2), (2400, 3), (26_000, 6)])
def test_only_calendar_features_that_come_round_twice_in_training_are_used(steps, features):
    problem = problem_of(waves(steps, series=1))
    assert problem.encoding.calendar(problem.panel, np.arange(5)).shape == (5, features)
