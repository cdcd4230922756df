"""The pretrained members, on tiny random models."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import forecast_platform as fp
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.members.arrays import unpack
from forecast_platform.members.base import FitContext
from forecast_platform.members.pretrained import PretrainedMember, sizing
from forecast_platform.members.pretrained.families import Chronos2
from forecast_platform.members.registry import recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Job
from made_up import COVARIATES, bag_of, fitted_of, problem_of, shops, trained, waves
from tiny_chronos import member_of, tiny_chronos, tiny_timesfm

WINDOWS = WindowIndex(np.array([0, 1]), np.array([200, 20]))


def signed(steps=400, series=3):
    """No floor at 0 touches its forecasts."""
    table = waves(steps, series)
    return table.assign(**{name: table[name] - table[name].mean() for name in table.columns[1:]})


def assert_close(found, expected):
    torch.testing.assert_close(found, expected.sort(-2).values, atol=1e-4, rtol=1e-4)


@pytest.fixture
def shown(monkeypatch):
    """Every group that Chronos-2 is given in this process."""
    groups, forecast = [], Chronos2.forecast

    def counted(family, network, batch, horizon):
        groups.extend(batch)
        return forecast(family, network, batch, horizon)

    monkeypatch.setattr(Chronos2, "forecast", counted)
    return groups


@pytest.fixture
def token_seconds(monkeypatch):
    """In place of the measured time, so that nothing here depends on the machine."""

    def set_to(seconds):
        monkeypatch.setattr(
            PretrainedMember,
            "_costs",
            lambda member, problem: sizing.Costs(problem, member.shared.family, seconds),
        )

    return set_to


@pytest.mark.parametrize("bolt", [False, True])
def test_chronos_forecasts_what_the_library_does_from_a_series_own_steps(bolt):
    from chronos import BaseChronosPipeline

    problem = problem_of(signed())
    member, dataset = member_of(problem, tiny_chronos(bolt), joint=False), WindowDataset(problem)
    library = BaseChronosPipeline.from_pretrained(tiny_chronos(bolt))
    for row, steps in enumerate([64, 20]):
        expected, _ = library.predict_quantiles(list(dataset.history(WINDOWS[row : row + 1], steps)), 6)
        assert_close(member.predict(dataset, WINDOWS)[0, row], expected[0].reshape(6, 9).T)


def test_jointly_it_is_the_library_s_cross_learning_with_covariates():
    from chronos import BaseChronosPipeline

    table = shops().assign(y=lambda t: t["y"] - 19 - 5 * t["unique_id"].str[-1].astype(int))
    problem = problem_of(table, data={"known": ("price",), "past": ("visits",)}, adjust=False)
    member, dataset = member_of(problem, tiny_chronos(), joint=True), WindowDataset(problem)
    windows = WindowIndex(np.arange(3), np.full(3, 200))
    batch = dataset.batch(windows, member.shape)
    known, past = batch.known.gather()[:, 0, :, 0], batch.past.gather()[:, 0, :, 0]
    inputs = [
        {
            "target": batch.history[i, 0],
            "past_covariates": {"price": known[i, :64], "visits": past[i]},
            "future_covariates": {"price": known[i, 64:]},
        }
        for i in range(3)
    ]
    library = BaseChronosPipeline.from_pretrained(tiny_chronos())
    together, alone = (
        torch.cat(library.predict_quantiles(inputs, 6, cross_learning=jointly)[0]).mT
        for jointly in (True, False)
    )
    assert_close(member.predict(dataset, windows[1:2])[0], together[1:2])
    assert (together - alone).abs().max() > 1e-3


def test_timesfm_forecasts_what_the_library_does_and_goes_on_from_its_median():
    from transformers import TimesFm2_5ModelForPrediction

    problem = problem_of(signed())
    member, dataset = member_of(problem, tiny_timesfm()), WindowDataset(problem)
    library = TimesFm2_5ModelForPrediction.from_pretrained(tiny_timesfm())
    for row, steps in enumerate([64, 20]):
        history = list(dataset.history(WINDOWS[row : row + 1], steps))
        with torch.no_grad():
            first = library(history, truncate_negative=False, force_flip_invariance=False).full_predictions
        found = member.predict(dataset, WINDOWS)[0, row]
        assert_close(found[:, :4], first[0, :, 1:].T)
        assert found.shape == (9, 6) and found.isfinite().all()
    assert member.requirements == ("transformers",) and (member.shape.known, member.block) == (0, 1)


def test_chronos_2_reads_the_covariates_ahead_and_sees_gaps_as_gaps(shown):
    table = shops()
    table.loc[190:192, "y"] = np.nan
    problem = problem_of(table, data=COVARIATES)
    dearer = problem_of(
        table.assign(price=table["price"] + (table["ds"] > table["ds"][199])), data=COVARIATES
    )
    member, bolt = (member_of(problem, tiny_chronos(b), joint=False) for b in (False, True))
    before, after = (member.predict(WindowDataset(one), WINDOWS)[0] for one in (problem, dearer))
    assert not torch.equal(before[0], after[0]) and torch.equal(before[1], after[1])
    assert shown[-1].history[0].isnan().nonzero().flatten().tolist() == [54, 55, 56]
    assert (bolt.shape.known, bolt.shape.past) == (0, 0)


@pytest.mark.parametrize(("alone", "joint"), [(0.9, False), (0.995, True), (1.1, True)])
def test_validation_chooses_between_joint_and_alone(alone, joint):
    context = FitContext(lambda member: 1.0 if member.block > 1 else alone)
    recipe, dataset = recipe_of("pretrained", {"source": tiny_chronos()}), WindowDataset(problem_of(waves()))
    assert PretrainedMember.fit(recipe, dataset, context).recipe.settings["joint"] is joint


def test_a_joint_forecast_depends_on_its_neighbours_and_on_neither_rows_order_nor_shards():
    table = shops(60, series=100)[["unique_id", "ds", "y"]]
    problem = problem_of(table)
    fitted = fitted_of(problem, "pretrained", source=tiny_chronos(), joint=True, windows=100)

    def forecast(rows, workers=1):
        table = forecast_tables(fitted, Asked(), rows, runner=Runner(workers=workers)).asked
        return table.set_index(["unique_id", "ds"])["forecast"]

    expected = forecast(table)
    pd.testing.assert_series_equal(forecast(table.sample(frac=1, random_state=0)), expected)
    pd.testing.assert_series_equal(forecast(table, workers=3), expected)
    other = forecast(table.assign(y=table["y"].mask(table["unique_id"] == "shop1", table["y"] ** 3)))
    assert not other["shop0"].equals(expected["shop0"]) and other["shop48"].equals(expected["shop48"])


def test_no_window_is_forecast_twice_and_an_attempt_holds_no_pretrained_weights(shown):
    problem = problem_of(waves())
    outcome = trained(problem, "pretrained", source=tiny_chronos(), joint=True, refit=True)
    assert len(shown) == len(problem.sample) / 3 and b"model." not in outcome.arrays
    calibrate(Blend((bag_of(outcome, problem),)), WindowDataset(problem))
    assert len(shown) == len(problem.sample) / 3


def test_it_takes_fewer_windows_and_then_less_history_as_time_is_short(token_seconds, tmp_path):
    token_seconds(1e-3)
    folder = Path(shutil.copytree(tiny_chronos(), tmp_path / "long"))
    config = json.loads((folder / "config.json").read_text())
    config["chronos_config"]["context_length"] = 512
    (folder / "config.json").write_text(json.dumps(config))
    problem = replace(problem_of(waves(1000)), neighbours=True)
    job = Job(kind="baseline", number=0, model="pretrained", settings={"source": str(folder)}, seed=0)

    def run(seconds, window_seconds=1.0):
        return Trainer(problem, CPU).run(job, seconds=seconds, window_seconds=window_seconds)

    # 512 steps are 34 tokens, and 288 are 20. Joint, alone and the test part each take a pass.
    roomy, tight = run(3.1), run(1.0)
    sizes = [[one.attempt.job.settings[key] for key in ("history", "windows")] for one in (roomy, tight)]
    assert sizes == [[512, 30], [288, 16]] and roomy.attempt.window_seconds == pytest.approx(0.034)
    assert unpack(roomy.arrays, "saved")["forecast"].isfinite().sum() == 30 * 6
    assert run(100, 0.021).attempt.job.settings["history"] == 288
    assert "Raise --time-budget" in run(100, 0.001).attempt.reason


def test_a_run_scores_what_it_delivers_and_its_bundle_needs_no_folder(
    tmp_path, monkeypatch, shown, token_seconds, few_members
):
    token_seconds(1e-2)
    monkeypatch.setattr("forecast_platform.workflow.steps.connecting.replicas_wanted", lambda _: 0)
    folders = [shutil.copytree(one(), tmp_path / one.__name__) for one in (tiny_chronos, tiny_timesfm)]
    (folders[1] / "README.md").write_text("---\nlicense: mit\n---\n")
    noise, options = waves(600, noise=30), {"horizon": 6, "models": "ridge", "time_budget": "2m"}
    result = fp.run(noise, pretrained=",".join(map(str, folders)), workspace=tmp_path, **options)
    for folder in folders:
        shutil.rmtree(folder)

    used = [member.settings["source"] for member in result.members if member.model == "pretrained"]
    assert used and "pretrained" in fp.Forecaster.load(result.scored_bundle).models
    assert f"{folders[1]} (licence: mit) may have seen public data sets" in " ".join(result.notes)
    assert result.report_file and result.sampled["test"].windows < result.windows["test"]
    joint = [group.history.numpy().tobytes() for group in shown if len(group.history) > 1]
    # MLflow's example is forecast by the bundle, as it was loaded again.
    assert len(joint) <= len(set(joint)) + 1

    evaluated = fp.evaluate(result.scored_bundle, data=noise)
    assert evaluated.test == pytest.approx(result.test, rel=1e-5)
    written = pd.read_csv(result.forecast_file)
    np.testing.assert_allclose(result.forecaster.predict(noise)["forecast"], written["forecast"], atol=1e-3)
    assert fp.report(result)

    monkeypatch.setitem(sys.modules, "transformers", None)
    for call in (
        fp.Forecaster.load(result.bundle).predict,
        lambda: fp.run(noise, horizon=6, pretrained=True, workspace=tmp_path),
    ):
        with pytest.raises(fp.InputError, match=r"pip install '\.\[pretrained\]'"):
            call()
