"""What follows training, under CUDA's rules: it gives on a GPU what it gives on a CPU."""

import pandas as pd
import pytest
import torch

import forecast_platform as fp
from emulated_cuda import GPU, emulated_cuda
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.explanation import explanation_of
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.training.dataset import WindowDataset
from made_up import bag_of, problem_of, stores, trained


def with_a_late_series():
    table = stores(90)
    return table[(table["unique_id"] != "item05") | (table["ds"] < "2023-03-30")]


def test_a_bag_forecasts_and_explains_a_series_that_reports_late():
    problem = problem_of(with_a_late_series(), 4)
    lone = [bag_of(trained(problem, "treedrnet", seed=seed, max_steps=2), problem) for seed in range(2)]
    blend = Blend((Bag(NetworkBag(lone[0].recipe, [bag.member.models[0] for bag in lone])),))
    fitted = Fitted.of(problem, blend, calibrate(blend, WindowDataset(problem)))

    def tables(runner):
        forecast = forecast_tables(fitted, Asked(mean=True), runner=runner).asked
        return forecast, explanation_of(fitted, None, None, fitted.task.data, 0, runner=runner).components

    expected = tables(Runner())
    assert len(expected[0]) == 12 * 4 + 2
    with emulated_cuda():
        found = tables(Runner(GPU))
    for own, wanted in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(own, wanted, atol=1e-3)


@pytest.mark.slow
def test_a_whole_fit_with_groups_takes_the_gpu_and_scores_as_on_a_cpu(tmp_path, monkeypatch):
    options = {"horizon": 4, "model": "tide", "group": "store", "metric": "sql", "max_steps": 6}
    options |= {"settings": {"precision": "fp32"}, "workspace": tmp_path}
    expected = fp.fit(with_a_late_series(), **options)
    with emulated_cuda() as gpu, monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: True)
        found = fp.fit(with_a_late_series(), **options)
    assert gpu.replays and found.test == pytest.approx(expected.test, rel=1e-3)
    pd.testing.assert_frame_equal(found.forecast, expected.forecast, atol=1e-2)
