"""Work that is split by series gives what it gives in one piece, and a sample estimates the whole."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecast_platform.data.selection import sample_series, shards, take, trained_on
from forecast_platform.forecaster.adaptation import through_the_end
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.explanation import explanation_of
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.scope import Scope
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.workflow.baselines import baselines_for
from forecast_platform.workflow.scoring import Scoring
from made_up import bag_of, problem_of, trained, waves

PARTS = ("validation", "test")


def sales(series, days, seed=0):
    """Items of very different volumes, with a price. The first is constant, and the last reports late."""
    random, steps = np.random.default_rng(seed), np.arange(days + 4)
    price = random.uniform(1, 2, (series, len(steps)))
    level = np.exp(random.normal(2, 1, (series, 1)))
    sold = random.poisson(level * (1 + 0.4 * np.sin(steps * 2 * np.pi / 7)) / price).astype(float)
    sold[0], sold[-1, days - 2 :], sold[:, days:] = 3, np.nan, np.nan
    ids, dates = (
        np.repeat([f"item {i:03}" for i in range(series)], len(steps)),
        pd.date_range("2024-01-01", periods=len(steps)),
    )
    return pd.DataFrame(
        {"unique_id": ids, "ds": np.tile(dates, series), "y": sold.ravel(), "price": price.ravel()}
    )


def problem_on(table, **task):
    return problem_of(table, horizon=4, data={"known": ("price",)}, **task)


@pytest.fixture(scope="module")
def small():
    table = sales(7, 120)
    # One is too new to be scored, and one has long ended.
    new, ended = table["unique_id"] == "item 002", table["unique_id"] == "item 003"
    table = table[~(new & (table["ds"] < "2024-04-24")) & ~(ended & (table["ds"] > "2024-02-20"))]
    problem = problem_on(table.assign(y=table["y"].mask(ended & (table["ds"] > "2024-02-16"))), metric="sql")
    outcomes = trained(problem, "tide", max_steps=8, lookback=14), trained(problem, "ridge")
    blend = Blend(tuple(replace(bag_of(outcome, problem), weight=0.5) for outcome in outcomes))
    return problem, blend, calibrate(blend, WindowDataset(problem))


def test_scores_by_shards_are_those_of_the_whole(small):
    problem, blend, calibration = small
    scoring = Scoring(Scope.of(problem, PARTS), calibration, baselines_for(problem, None), [80.0], [0.9], 3)
    whole, parted = (scoring.run(blend, problem, Runner(workers=count)) for count in (1, 200))
    for part in PARTS:
        one, other = whole.backtests[part], parted.backtests[part]
        assert other.scores == pytest.approx(one.scores, rel=1e-4) and "scaled_mse_left_out" in other.scores
        assert other.by_replicas == one.by_replicas and other.windows == len(problem.windows(part))
        np.testing.assert_allclose(other.by_series["mae"], one.by_series["mae"], rtol=1e-4)
        np.testing.assert_allclose(other.by_step["rmse"], one.by_step["rmse"], rtol=1e-4)
        for name in ("ridge", "seasonal_naive", "naive"):
            assert parted.baselines[name][part] == pytest.approx(whole.baselines[name][part], rel=1e-4)
    pd.testing.assert_frame_equal(parted.past, whole.past, atol=1e-3)


def test_a_forecast_and_its_explanation_by_shards_are_those_of_the_whole(small):
    problem, blend, calibration = small

    def tables(runner):
        logged = through_the_end(calibration, blend, problem, problem.start("test"), runner)
        fitted, spec = Fitted.of(problem, blend, logged), problem.task.data
        explanation = explanation_of(fitted, None, None, spec, 0, runner=runner)
        return forecast_tables(fitted, Asked(), runner=runner).asked, explanation.components

    for whole, parted in zip(tables(Runner()), tables(Runner(workers=200)), strict=True):
        pd.testing.assert_frame_equal(parted, whole, atol=1e-3)
        assert whole["unique_id"].nunique() == 7 and parted.attrs == whole.attrs


def test_series_that_were_not_trained_on_are_new_to_an_embedding(small):
    series = np.array([1, 4, 5])
    problem = trained_on(small[0], series)
    sample = take(problem, series)
    blend = Blend((bag_of(trained(sample, "tide", max_steps=8, lookback=14), sample),))
    fitted = Fitted.of(problem, blend, calibrate(blend, WindowDataset(sample)))
    assert fitted.ahead_of(fitted.history).encoding.series["index"].tolist() == [-1, 0, -1, -1, 1, 2, -1]
    table = forecast_tables(fitted, Asked()).asked
    assert table.dropna(subset="forecast")["unique_id"].nunique() == 7


@pytest.mark.parametrize(("series", "days", "most"), [(900, 150, 1200), (6, 9000, 1500)])
def test_a_samples_score_lies_within_three_standard_errors_of_the_wholes(series, days, most):
    problem = problem_on(sales(series, days), metric="scaled_mae")
    blend = Blend((bag_of(trained(problem, "seasonal_naive"), problem),))
    calibration = calibrate(blend, WindowDataset(problem))
    whole, sample = (
        Scoring(Scope.of(problem, ["test"], limit), calibration, {}, [])
        .run(blend, problem, Runner(workers=2))
        .backtests["test"]
        for limit in (None, most)
    )
    assert sample.windows == pytest.approx(most, abs=2) and whole.standard_error is None
    score = whole.scores["scaled_mae"]
    assert 0 < abs(sample.scores["scaled_mae"] - score) < 3 * sample.standard_error < 0.1 * score


@given(st.integers(1, 7), st.integers(1, 9), st.integers(0, 99))
def test_shards_hold_each_sampled_series_once_and_in_order(small, count, workers, seed):
    series = sample_series(small[0], np.arange(7), count, seed)
    assert len(set(series)) == count
    assert np.concatenate(shards(small[0], series, workers)).tolist() == sorted(series)


def test_a_shard_inherits_the_wild_rows_that_it_would_find():
    table = waves(series=5)
    table.loc[100, "s1"], table.loc[300, "s2"], table.loc[370, "s4"] = 1e4, 1e5, -1e5
    problem, series = problem_of(table), np.array([1, 3, 4])
    found = take(problem, series).wild_rows
    assert len(problem.wild_rows) == 3
    assert take(problem, series).wild_rows.tolist() == found.tolist() == [100, 1170]
