import pytest
import torch

from forecast_platform.stages.ensemble.blend import blend_weights, share_out
from forecast_platform.training.feed import Feed
from forecast_platform.training.jobs import saved_cells
from made_up import problem_of, waves


def weights_for(errors, steps=3000, **task):
    feed = Feed(problem_of(waves(steps, series=2), **task))
    actual = feed.actuals(feed.problem.sample).scaled.flatten()[saved_cells(feed.problem)]
    noise = torch.randn(4, len(actual), generator=torch.Generator().manual_seed(0))
    return blend_weights([actual + error for error in errors(noise)], feed)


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


def test_replicas_are_shared_by_the_root_of_the_weights():
    assert share_out([0.8, 0.2], 30) == [20, 10]
    assert share_out([0.5, 0.3, 0.2], 2) == [1, 1, 0]
