"""The lightgbm member: its trees as arrays, what it learns, and its limits."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import torch

from forecast_platform.data.seasons import seasons_of
from forecast_platform.members.arrays import unpack
from forecast_platform.members.boosted.trees import Trees
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Job
from made_up import COVARIATES, bag_of, problem_of, ragged, shops, trained, waves

QUICK = {"rows": 3000, "max_trees": 50}


@pytest.mark.parametrize("leaves", [2, 16, 17, 32, 33, 64])
def test_the_arrays_forecast_what_lightgbm_does(leaves):
    random = np.random.default_rng(leaves)
    by_window = random.integers(-3, 4, (3, 200)).astype(np.float32)
    by_step = random.standard_normal((2, 200, 5)).astype(np.float32)
    rows = np.concatenate([np.repeat(by_window[..., None], 5, 2), by_step]).reshape(5, -1).T
    targets = np.sin(rows[:, 0] * rows[:, 3]) + rows[:, 1] * (rows[:, 4] > 0)
    parameters = {"num_leaves": leaves, "min_data_in_leaf": 3, "num_threads": 1, "verbosity": -1}
    booster = lightgbm.train(parameters, lightgbm.Dataset(rows, targets), 20)
    trees = Trees.of(booster.dump_model()["tree_info"])
    assert trees.leaves.shape == (20, leaves)
    np.testing.assert_allclose(trees.predict(by_window, by_step).ravel(), booster.predict(rows), atol=1e-5)


def test_it_learns_the_effect_of_a_price_and_an_event():
    table = shops()
    blind = problem_of(table[["unique_id", "ds", "y"]], metric="mae")
    informed = problem_of(table, data=COVARIATES, metric="mae")
    scores = [trained(problem, "lightgbm", **QUICK).attempt.score for problem in (informed, blind)]
    assert scores[0] < 0.2 * scores[1]


def test_the_loss_follows_the_metric_to_the_median_or_the_mean():
    table = ragged([120] * 20)
    table["y"] = 5.0 * (np.random.default_rng(0).random(len(table)) < 0.2)
    means = {}
    for metric in ("mae", "rmse"):
        problem = problem_of(table, metric=metric)
        member = bag_of(trained(problem, "lightgbm", **QUICK), problem).member
        dataset, windows = WindowDataset(problem), problem.sample
        above_zero = member.predict(dataset, windows)[0, :, 0] - dataset.floor(windows)
        means[metric] = (above_zero.numpy() * problem.encoding.series["std"][windows.series, None]).mean()
    assert means["mae"] < 0.3 and means["rmse"] == pytest.approx(1, abs=0.25)


def test_flat_series_leave_nothing_to_learn_and_are_repeated():
    outcome = trained(problem_of(ragged([60, 40]).assign(y=3.0), metric="mae"), "lightgbm", refit=True)
    assert (outcome.attempt.score, outcome.attempt.job.settings["trees"]) == (0, 0)


def test_a_fit_that_is_out_of_time_keeps_the_trees_that_it_has():
    job = Job(kind="baseline", number=0, model="lightgbm", settings={"rows": 3000}, seed=0, refit=True)
    outcome = Trainer(problem_of(waves()), CPU).run(job, seconds=1e-6)
    assert "time budget" in outcome.attempt.reason
    assert (
        len(unpack(outcome.arrays, "weights")["leaves"])
        == len(unpack(outcome.arrays, "refit")["leaves"])
        == 1
    )


@pytest.mark.parametrize(
    "setting",
    [
        {"history": 30},
        {"seasons": (5,)},
        {"recency": 3},
        {"min_leaf_rows": 300},
        {"feature_fraction": 0.2},
        {"l2": 100},
        {"loss": "mae"},
        {"trees": 3},
        {"leaves": 3},
        {"learning_rate": 0.01},
        {"rows": 500},
    ],
)
def test_each_setting_changes_the_forecast(setting):
    problem, usual = problem_of(waves(200)), {"rows": 1000, "trees": 5}
    outcomes = [trained(problem, "lightgbm", **settings) for settings in (usual, usual | setting)]
    assert not torch.equal(*(unpack(outcome.arrays, "saved")["forecast"] for outcome in outcomes))


def test_the_second_season_is_used_where_it_comes_round_twice():
    tables = [waves(300), waves(400), ragged([700]), ragged([800])]
    assert [seasons_of(problem_of(table)) for table in tables] == [(24,), (24, 168), (7,), (7, 364)]
    assert seasons_of(problem_of(waves(400), season=168)) == (24, 168)


def test_a_covariate_whose_effect_differs_by_series_is_followed():
    random, stamps = np.random.default_rng(0), pd.date_range("2023-01-01", periods=200)
    prices, slopes = random.standard_normal((12, 200)), np.resize([-3.0, 3.0], 12)
    sales = 50 + slopes[:, None] * prices + 0.3 * random.standard_normal(prices.shape)
    table = pd.DataFrame(
        {
            "unique_id": np.arange(12).repeat(200),
            "ds": np.tile(stamps, 12),
            "y": sales.ravel(),
            "price": prices.ravel(),
        }
    )
    problem = problem_of(table, data={"known": ("price",)}, metric="scaled_mae", adjust=False)
    local, shared = (
        trained(problem, "lightgbm", trees=10, local_effects=wanted).attempt.score for wanted in (None, False)
    )
    assert local < 0.15 and shared > 0.5


def clean_weeks(shape_drift):
    """Eight weeks of hours: a large weekly pattern, a wandering level, and a daily shape that may wander."""
    random, hours = np.random.default_rng(0), np.arange(8 * 168)
    pattern = 10 * np.resize(random.standard_normal(168), len(hours))
    shape = shape_drift * random.standard_normal((56, 24)).cumsum(0).ravel()
    level = 0.1 * random.standard_normal(len(hours)).cumsum()
    return pd.DataFrame(
        {"ds": pd.date_range("2024-01-01", periods=len(hours), freq="h"), "y": 100 + pattern + shape + level}
    )


def test_the_linear_start_carries_yesterdays_change_since_last_week_into_today():
    problem = problem_of(clean_weeks(shape_drift=1), horizon=24)
    crossed, plain = (
        trained(problem, "lightgbm", trees=0, cross_lags=wanted).attempt.score for wanted in (None, False)
    )
    assert crossed < 0.85 * plain


def test_the_linear_start_follows_the_level_under_a_season_that_dwarfs_the_noise():
    table = clean_weeks(shape_drift=0)
    by_noise, in_full = (
        trained(problem_of(table, preprocessing=rules), "lightgbm", trees=0, cross_lags=False).attempt.score
        for rules in (3, 2)
    )
    assert by_noise < 0.85 * in_full


def test_two_years_teach_it_the_yearly_lag():
    """Each series repeats a pattern of its own, so only last year's values can forecast it."""
    patterns = np.random.default_rng(0).normal(100, 10, (40, 12))
    table = pd.DataFrame(np.tile(patterns, 3).T, columns=[f"s{i}" for i in range(40)])
    table["month"] = pd.date_range("2020-01-01", periods=36, freq="MS")
    problem = problem_of(table, split="rest,12,0", metric="mae")
    assert trained(problem, "lightgbm", **QUICK).attempt.score < 0.02
