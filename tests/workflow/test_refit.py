"""Training an experiment's members again on newer rows."""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from commands import platform
from forecast_platform.experiment.progress import Listener, listening
from made_up import waves

FORMAT_1 = Path(__file__).parents[1] / "promises/format-1"


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refit")
    shutil.copytree(FORMAT_1 / "experiment", folder / "old")
    return folder


def test_newer_rows_and_a_new_series_give_a_new_experiment_and_leave_the_old_one(workspace):
    table = waves(520, series=4)
    settings = {"model": "dlinear", "max_steps": 60, "settings": {"learning_rate": 0.02}, "lookback": 48}
    first = fp.fit(table.iloc[:400, :4], horizon=6, **settings, quantiles=[0.9], workspace=workspace)
    before = contents(first.directory)
    table[400:514].to_parquet(newer := workspace / "newer.parquet")
    result = fp.refit(first, data=newer, name="next", register="waves", workspace=workspace)

    assert contents(first.directory) == before
    forecast = pd.read_csv(result.forecast_file, parse_dates=["ds"])
    actual = table[514:].melt("time")
    assert forecast[["ds", "unique_id"]].to_numpy().tolist() == actual.iloc[:, :2].to_numpy().tolist()
    np.testing.assert_allclose(forecast["forecast"], actual["value"], rtol=0.05)
    assert (forecast["p90"] > forecast["forecast"]).all()
    assert (result.test, result.members, result.scores_from) == (first.test, first.members, first.name)
    assert result.carried_over == ("validation", "test", "baselines")
    assert "adds 456 values to the stored ones, revises 0, and has 1 new series" in " ".join(result.notes)
    client = mlflow.MlflowClient(result.tracking_uri, result.tracking_uri)
    assert client.get_run(result.mlflow_run_id).data.params["refit_of"] == first.name
    assert len({client.get_run(one.mlflow_run_id).info.experiment_id for one in (first, result)}) == 1
    assert client.get_model_version("waves", result.model_version).run_id == result.mlflow_run_id
    assert fp.evaluate(result).windows["test"] > first.windows["test"]
    with pytest.raises(fp.InputError, match=first.name):
        fp.report(result)


def test_a_refit_is_compared_with_the_baselines_of_its_source(workspace):
    first = fp.fit(waves(), horizon=6, model="theta", workspace=workspace)
    assert fp.evaluate(fp.refit(first, workspace=workspace)).verdict == first.verdict


def test_an_interrupted_refit_of_format_1_on_its_own_rows_resumes_to_the_forecast_that_it_gave(workspace):
    class Interrupting(Listener):
        def ended(self, attempt):
            raise KeyboardInterrupt

    source = shutil.copytree(workspace / "old", workspace / "source")
    with pytest.raises(KeyboardInterrupt), listening(Interrupting()):
        fp.refit("source", data=FORMAT_1 / "shops.csv", name="again", workspace=workspace)
    shutil.rmtree(source)
    done = contents(workspace / "again/replicas")
    result = fp.resume("again", workspace=workspace)
    assert done.items() < contents(workspace / "again/replicas").items()
    stored = pd.read_csv(FORMAT_1 / "experiment/forecast.csv", parse_dates=["ds"])
    pd.testing.assert_frame_equal(result.forecast, stored, check_dtype=False, rtol=0.02)


@pytest.mark.slow
def test_a_refit_on_ray_equals_one_in_the_driver_and_can_be_refitted(workspace):
    here = fp.refit("old", name="here", workspace=workspace)
    output = platform(
        "refit", "here", "--workers", "2", "--workspace", str(workspace), "--json", cwd=workspace
    )
    there = json.loads(output.stdout)
    assert "Connecting to Ray" in output.stderr
    assert (there["refit_of"], there["scores_from"]) == ("here", "old")
    tables = (pd.read_csv(file) for file in (here.forecast_file, there["forecast_file"]))
    pd.testing.assert_frame_equal(*tables, rtol=1e-3)
