import math

import pandas as pd
import pytest
import torch

from forecast_platform.ensembling.weights import blend_weights
from forecast_platform.members.validator import saved_cells
from forecast_platform.training.dataset import WindowDataset
from made_up import problem_of, waves

ONE_WEEK = {"steps": 1700, "series": 1, "freq": "h", "horizon": 24}
"""Of validation."""


def weights_for(errors, steps=3000, models=None, series=2, freq="D", **task):
    table = waves(steps, series).assign(time=pd.date_range("1970-01-05", periods=steps, freq=freq))
    dataset = WindowDataset(problem_of(table, **task))
    actual = dataset.actuals(dataset.problem.sample).scaled.flatten()[saved_cells(dataset.problem)]
    noise = torch.randn(4, len(actual), generator=torch.Generator().manual_seed(0))
    forecasts = [actual + error for error in errors(noise)]
    return blend_weights(forecasts, models or ["weits", "tide", "ridge"][: len(forecasts)], dataset)


@pytest.mark.parametrize("metric", ["scaled_mse", "mase"])
def test_independent_errors_are_weighted_by_their_precision(metric):
    weights = weights_for(lambda noise: [noise[0], 2 * noise[1], 30 * noise[2]], metric=metric)
    assert weights == pytest.approx([0.8, 0.2, 0], abs=0.06)
    assert weights[2] == 0 and sum(weights) == pytest.approx(1)


def test_a_member_that_adds_nothing_gets_nothing():
    assert weights_for(lambda noise: [2 * noise[0], noise[0]]) == [0, 1]


def test_a_narrow_win_that_rests_on_one_series_does_not_take_all():
    def errors(noise):
        first_series = (torch.arange(noise.shape[1]) // 6 % 2 == 0).float()
        return [2 - first_series, 1 + 1.1 * first_series]

    assert min(weights_for(errors, metric="scaled_mae")) > 0.25


def test_one_wild_stretch_does_not_choose_the_blend():
    def errors(noise):
        outage = torch.arange(noise.shape[1]) < noise.shape[1] // 50
        return [(2 * noise[0]).where(~outage, 90), noise[0].where(~outage, 100)]

    assert weights_for(errors) == [0, 1]


def test_a_short_validation_part_spreads_the_weight_over_members_that_are_close():
    def errors(noise):
        return [noise[0], 1.02 * noise[0]]

    short, long = weights_for(errors, steps=400), weights_for(errors, steps=4000)
    assert 0.5 > short[1] > 0.15 > long[1]


@pytest.mark.parametrize(("freq", "stretches"), [("D", 8), ("h", 8 / math.sqrt(7))])
def test_the_horizons_of_one_week_count_for_less_than_those_of_a_longer_season(freq, stretches):
    weights = weights_for(lambda noise: [noise[0], 1.4 * noise[0]], **ONE_WEEK | {"freq": freq}, season=168)
    spread = 1 / (1 + math.exp(0.4 / (0.08 + 0.5 / math.sqrt(stretches))))
    assert weights[1] == pytest.approx(spread * 16 / (16 + stretches), abs=0.002)


def test_a_member_that_is_far_better_needs_only_one_week_to_show_it():
    assert weights_for(lambda noise: [noise[0], 3 * noise[1]], **ONE_WEEK)[0] > 0.95


def test_a_copy_of_the_past_that_wins_one_week_only_ties_in_the_spread():
    def errors(noise):
        return [noise[0], 1.6 * noise[1], 1.6 * noise[2]]

    weights = weights_for(errors, models=["seasonal_naive", "ridge", "weits"], **ONE_WEEK)
    assert weights == pytest.approx([0.38, 0.31, 0.31], abs=0.02)


def test_a_copy_of_the_past_takes_part_only_as_the_best():
    assert weights_for(lambda noise: [noise[0], 1.2 * noise[1]], models=["weits", "naive"]) == [1, 0]
    assert weights_for(lambda noise: [1.2 * noise[0], noise[1]], models=["weits", "naive"])[1] > 0.5


def test_a_perfect_member_takes_all():
    assert weights_for(lambda noise: [noise[0], 0 * noise[0]], models=["weits", "naive"]) == [0, 1]


def test_many_members_of_one_model_count_as_one():
    weights = weights_for(
        lambda noise: [noise[0], *[noise[0].flip(0)] * 5], steps=400, models=["lightgbm", *["ridge"] * 5]
    )
    assert weights[0] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("model", ["ets", "pretrained"])
def test_little_data_favours_a_member_that_learns_nothing(model):
    few, many = (
        weights_for(lambda noise: [noise[0], noise[0].flip(0)], steps, [model, "weits"])[0]
        for steps in (150, 20_000)
    )
    assert few > 0.7 and many == pytest.approx(0.5, abs=0.06)
