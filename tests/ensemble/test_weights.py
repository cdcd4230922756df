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


def weights_for(errors, steps=3000, models=None, series=2, freq="D", searched=None, **task):
    table = waves(steps, series).assign(time=pd.date_range("1970-01-05", periods=steps, freq=freq))
    dataset = WindowDataset(problem_of(table, **task))
    actual = dataset.actuals(dataset.problem.sample).scaled.flatten()[saved_cells(dataset.problem)]
    noise = torch.randn(200, len(actual), generator=torch.Generator().manual_seed(0))
    forecasts = [actual + error for error in errors(noise)]
    models = models or ["weits", "tide", "ridge"][: len(forecasts)]
    return blend_weights(forecasts, models, dataset, searched=searched)


@pytest.mark.parametrize("metric", ["scaled_mse", "mase"])
def test_independent_errors_are_weighted_by_their_precision(metric):
    weights = weights_for(lambda noise: [noise[0], 2 * noise[1], 30 * noise[2]], metric=metric)
    assert weights == pytest.approx([0.8, 0.2, 0], abs=0.06)
    assert weights[2] == 0 and sum(weights) == pytest.approx(1)


def test_a_member_that_adds_nothing_gets_nothing():
    assert weights_for(lambda noise: [2 * noise[0], noise[0]]) == [0, 1]


def test_one_wild_stretch_does_not_choose_the_blend():
    def errors(noise):
        outage = torch.arange(noise.shape[1]) < noise.shape[1] // 50
        return [(2 * noise[0]).where(~outage, 90), noise[0].where(~outage, 100)]

    assert weights_for(errors) == [0, 1]


def test_a_short_validation_part_spreads_the_weight_over_members_that_are_close():
    def errors(noise):
        return [noise[0], 1.05 * noise[0]]

    short, long = weights_for(errors, steps=400), weights_for(errors, steps=8000)
    assert 0.5 > short[1] > 0.4 and long[1] < 0.12


@pytest.mark.parametrize(("freq", "stretches"), [("D", 8), ("h", 8 / math.sqrt(7))])
def test_the_horizons_of_one_week_count_for_less_than_those_of_a_longer_season(freq, stretches):
    """With errors in proportion, the blend's is linear in the weights, and the optimum has a closed form."""
    weights = weights_for(lambda noise: [noise[0], 1.4 * noise[0]], **ONE_WEEK | {"freq": freq}, season=168)
    penalty = 0.015 + 3 / (3 + stretches)
    assert weights[1] == pytest.approx(1 / (1 + math.exp(0.4 / penalty + 0.4 / (5 * penalty))), abs=0.002)


def test_many_series_tell_members_apart_where_one_cannot():
    def errors(noise):
        return [noise[0], 1.1 * noise[0]]

    one, many = (weights_for(errors, steps=100, series=series)[1] for series in (1, 300))
    assert one > 0.4 and many == 0


def test_a_member_that_is_far_better_needs_only_one_week_to_show_it():
    assert weights_for(lambda noise: [noise[0], 3 * noise[0]], **ONE_WEEK) == [1, 0]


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


def test_little_data_favours_a_member_that_learns_nothing():
    few, many = (
        weights_for(lambda noise: [noise[0], noise[0].flip(0)], steps, ["ets", "weits"])[0]
        for steps in (150, 20_000)
    )
    assert few > 0.6 and many == pytest.approx(0.5, abs=0.06)


def test_a_hundred_near_duplicates_neither_crowd_out_another_model_nor_vanish():
    def errors(noise):
        return [noise[0], *(noise[1] + 0.05 * noise[2:102])]

    weights = weights_for(errors, steps=1500, models=["lightgbm", *["weits"] * 100])
    assert weights[0] == pytest.approx(0.5, abs=0.05)
    assert min(weight for weight in weights if weight) >= 0.05


def test_poor_trials_do_not_dilute_a_good_one_of_their_model():
    def errors(noise):
        return [noise[0], noise[1], *(3 * noise[1] + noise[2:52])]

    weights = weights_for(errors, steps=1500, models=["lightgbm", *["weits"] * 51])
    assert weights[:2] == pytest.approx([0.5, 0.5], abs=0.05)


def test_on_short_data_a_models_share_does_not_go_to_a_poor_trial_that_offsets_the_others():
    def errors(noise):
        return [1 + 0.3 * noise[0], *(1 + 0.3 * noise[1:30]), -1.6 + 0.3 * noise[30]]

    weights = weights_for(errors, steps=80, models=["ridge", *["weits"] * 30], metric="mase")
    assert weights[-1] == 0 and sum(weights[1:]) > 0.3


def some_windows(errors, count):
    return errors.where(torch.arange(len(errors)) < count, torch.nan)


def test_short_validation_shares_equally_between_ours_and_each_pretrained_model():
    def errors(noise):
        first, second = (some_windows(factor * noise[0], count) for factor, count in ((1.05, 24), (0.95, 48)))
        return [noise[0], noise[0], first, second]

    weights = weights_for(errors, steps=200, models=["weits", "tide", "pretrained", "pretrained"])
    assert weights == pytest.approx([1 / 6, 1 / 6, 1 / 3, 1 / 3], abs=0.05)


@pytest.mark.parametrize(("factor", "expected"), [(1.3, [1, 0]), (0.7, [0, 1])])
def test_a_pretrained_model_is_judged_on_the_windows_that_it_forecast(factor, expected):
    def errors(noise):
        return [noise[0], some_windows(factor * noise[0], 1500)]

    assert weights_for(errors, models=["weits", "pretrained"]) == pytest.approx(expected, abs=0.06)


def test_many_series_over_one_stretch_of_time_do_not_rule_a_pretrained_model_out():
    def errors(noise):
        return [noise[0], 1.15 * noise[0]]

    kinds = ("tide", "pretrained")
    ours, pretrained = (weights_for(errors, 60, ["weits", kind], series=300)[1] for kind in kinds)
    assert ours == 0 and pretrained > 0.2


def test_many_series_do_not_make_up_for_a_training_part_of_few_horizons():
    def errors(noise):
        return [noise[0], 1.1 * noise[0]]

    def second(model, steps):
        return weights_for(errors, steps, ["weits", model], series=400, horizon=12, split="rest,12,0")[1]

    assert second("tide", 300) == second("gaussian_process", 300) == 0
    assert 0.1 < second("tide", 30) < 0.3 and 0.45 < second("gaussian_process", 30) < 0.7


def test_after_a_training_part_of_few_horizons_a_search_must_gain_much_to_replace_the_defaults():
    def share(error, steps):
        task = {"series": 400, "horizon": 12, "split": "rest,12,0", "searched": [False, True]}
        return weights_for(lambda noise: [noise[0], error * noise[0]], steps, ["weits"] * 2, **task)[1]

    assert share(0.97, 30) < 0.1 and share(0.7, 30) == 1 and share(0.97, 300) > 0.8
