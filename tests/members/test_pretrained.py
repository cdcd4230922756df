"""The pretrained member, on tiny random models."""

import importlib
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import forecast_platform as fp
from forecast_platform.cli.commands import _completed
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.arrays import unpack
from forecast_platform.members.pretrained import PretrainedMember, affordable_history
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Job
from forecast_platform.workflow import reporting
from made_up import COVARIATES, bag_of, problem_of, shops, trained, waves
from tiny_chronos import tiny_chronos

WINDOWS = WindowIndex(np.array([0, 1]), np.array([200, 20]))


@pytest.mark.parametrize("bolt", [False, True])
def test_it_forecasts_what_the_library_does_from_a_series_own_steps(bolt):
    from chronos import BaseChronosPipeline

    problem = problem_of(waves().assign(s0=lambda t: t.s0 - 50, s1=lambda t: t.s1 - 50))
    member = bag_of(trained(problem, "pretrained", source=tiny_chronos(bolt)), problem).member
    dataset, library = WindowDataset(problem), BaseChronosPipeline.from_pretrained(tiny_chronos(bolt))
    for row, steps in enumerate([64, 20]):
        expected, _ = library.predict_quantiles(list(dataset.history(WINDOWS[row : row + 1], steps)), 6)
        expected = expected[0].reshape(6, 9).T.sort(0).values
        torch.testing.assert_close(member.predict(dataset, WINDOWS)[0, row], expected, atol=1e-4, rtol=1e-4)


def test_chronos_2_reads_the_covariates_ahead_and_bolt_asks_for_none():
    table = shops()
    problem = problem_of(table, data=COVARIATES)
    dearer = problem_of(
        table.assign(price=table["price"] + (table["ds"] > table["ds"][199])), data=COVARIATES
    )
    member, bolt = (
        bag_of(trained(problem, "pretrained", source=tiny_chronos(b)), problem).member for b in (False, True)
    )
    before, after = (member.predict(WindowDataset(one), WINDOWS)[0] for one in (problem, dearer))
    assert not torch.equal(before[0], after[0]) and torch.equal(before[1], after[1])
    assert (bolt.shape.known, bolt.shape.past) == (0, 0)


def test_with_no_time_it_forecasts_a_few_windows_and_its_weights_are_stored_once():
    job = Job(
        kind="baseline", number=0, model="pretrained", settings={"source": tiny_chronos()}, seed=0, refit=True
    )
    outcome = Trainer(problem_of(waves()), CPU).run(job, seconds=1e-6)
    assert unpack(outcome.arrays, "saved")["forecast"].isfinite().sum() == 5 * 6
    assert outcome.arrays.count(b"/config") == 1 and "config" in unpack(outcome.arrays, "refit")


def test_a_smaller_budget_shortens_the_history():
    problem = problem_of(waves(3000))
    histories = [affordable_history(problem, tiny_chronos(), budget) for budget in (None, 1e3, 3e-3, 1e-9)]
    assert histories[0] == histories[1] > histories[2] > histories[3] == 64


def test_a_run_blends_it_and_its_bundle_needs_no_folder(tmp_path, monkeypatch):
    folder = shutil.copytree(tiny_chronos(), tmp_path / "model")
    noise = waves(200, noise=30)
    result = fp.run(noise, horizon=6, models="ridge", pretrained=folder, workspace=tmp_path)
    shutil.rmtree(folder)
    assert "pretrained" in result.forecaster.models
    assert "pretrained" not in fp.Forecaster.load(result.scored_bundle).models
    notes = " ".join(result.notes)
    assert "public data sets in pretraining" in notes and "with it and" in notes
    written = pd.read_csv(result.forecast_file)
    np.testing.assert_allclose(result.forecaster.predict(noise)["forecast"], written["forecast"], atol=1e-3)

    monkeypatch.setitem(sys.modules, "chronos", None)
    for call in (
        result.forecaster.predict,
        lambda: fp.run(noise, horizon=6, pretrained=True, workspace=tmp_path),
    ):
        with pytest.raises(fp.InputError, match=r"pip install '\.\[pretrained\]'"):
            call()


def test_a_run_makes_its_forecast_once_and_the_report_draws_that_one(tmp_path, monkeypatch):
    latest, run, drawn = [], PretrainedMember.predict, []

    def counted(member, dataset, indices):
        latest.extend(indices.series[indices.origins == 200])
        return run(member, dataset, indices)

    monkeypatch.setattr(PretrainedMember, "predict", counted)
    for module in (reporting, importlib.import_module("forecast_platform.workflow.api.report")):
        monkeypatch.setattr(
            module, "render", lambda content: drawn.append((content.forecast, [*latest])) or b""
        )
    options = {"horizon": 6, "models": "ridge", "refit": False, "workspace": tmp_path}
    result = fp.run(waves(200, noise=30), pretrained=tiny_chronos(), **options)
    assert sorted(drawn[0][1]) == [0, 1, 2]
    fp.report(result)
    written = pd.read_csv(result.forecast_file)
    assert list(written) == ["unique_id", "ds", "forecast", "lo-80", "hi-80"] and len(drawn) == 2
    for table, _ in drawn:
        np.testing.assert_allclose(table["forecast"], written["forecast"], atol=1e-3)


@pytest.mark.parametrize(("name", "message"), [("absent", "There is no folder"), (".", "not a Chronos")])
def test_a_wrong_folder_is_refused_before_any_training(tmp_path, name, message):
    with pytest.raises(fp.InputError, match=message):
        fp.run(waves(), horizon=6, pretrained=tmp_path / name, workspace=tmp_path / "runs")
    assert fp.list(workspace=tmp_path / "runs").empty


def test_the_flag_may_stand_alone():
    words = ["--pretrained", "--json", "--pretrained", "a/b", "--pretrained"]
    assert list(_completed(words)) == ["--pretrained=", "--json", "--pretrained", "a/b", "--pretrained="]
