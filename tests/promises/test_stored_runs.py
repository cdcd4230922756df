"""A release's interrupted runs resume, and its MLflow models serve. `stored_runs.py` wrote them."""

import json
import shutil
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.folder import Folder
from mlflow_server import QUIET, Service

HERE = Path(__file__).parent
LEVELS = {"level": [50, 95]}


def each(*patterns):
    found = sorted(path for pattern in patterns for path in HERE.glob(pattern))
    assert found
    return pytest.mark.parametrize("stored", found, ids=lambda path: f"{path.parent.name}/{path.name}")


def records(experiment):
    kinds = ("baselines", "trials", "replicas")
    return {
        file.relative_to(experiment): file.read_bytes() for k in kinds for file in experiment.glob(f"{k}/*")
    }


def attempts(experiment, kind):
    return [json.loads(file.read_text()) for file in sorted(experiment.glob(f"{kind}s/*.json"))]


@each("format-*/interrupted-*", "format-2-late/many-series")
def test_an_interrupted_run_is_listed(stored, tmp_path):
    shutil.copytree(stored, tmp_path / "run")
    assert fp.list(workspace=tmp_path)[["name", "status"]].to_numpy().tolist() == [["run", "interrupted"]]


@pytest.mark.slow
@each("format-*/interrupted-*")
def test_an_interrupted_run_keeps_its_records_and_trains_the_rest(stored, tmp_path):
    experiment = shutil.copytree(stored, tmp_path / "run")
    plan, before = json.loads((stored / "experiment.json").read_text()), records(stored)
    assert len(attempts(stored, "replica")) < plan["replicas"]

    result = fp.resume(workspace=tmp_path)
    assert before.items() <= records(experiment).items()
    trials, replicas = attempts(experiment, "trial"), attempts(experiment, "replica")
    assert [trial["job"]["number"] for trial in trials] == list(range(plan["trials"]))
    assert {trial["status"] for trial in trials} <= {"finished", "pruned"}
    assert [replica["status"] for replica in replicas] == ["finished"] * plan["replicas"]
    assert len({replica["job"]["seed"] for replica in replicas}) == plan["replicas"]
    roster = Experiment(Folder.at(experiment)).allocation()
    for replica in replicas:
        repeated = trials[roster.origin_of(replica["job"]["bag"])]
        settings, trial = replica["job"]["settings"], repeated["job"]["settings"]
        assert all(settings[name] == trial[name] for name in ("lookback", "hidden_size", "learning_rate"))
    assert len(result.forecast) == 9 and np.isfinite(result.forecast["forecast"]).all()
    assert fp.list(workspace=tmp_path)["status"].tolist() == ["finished"]


def assert_as_stored(answer, stored):
    expected = pd.read_csv(stored.parent / "forecasts/mlflow-model.csv", parse_dates=["ds"])
    answer = answer.assign(ds=pd.to_datetime(answer["ds"]))
    pd.testing.assert_frame_equal(answer, expected, check_dtype=False, rtol=1e-4)


@each("format-*/mlflow-model")
def test_a_logged_model_loads_and_forecasts_what_it_did(stored, tmp_path, monkeypatch):
    for name, value in QUIET.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    from mlflow.pyfunc import load_model

    model = load_model(str(shutil.copytree(stored, tmp_path / "model")))
    assert_as_stored(model.predict(pd.read_csv(stored.parent / "shops.csv"), params=LEVELS), stored)


@pytest.mark.slow
@each("format-*/mlflow-model")
def test_a_logged_model_is_served(stored, tmp_path):
    model = shutil.copytree(stored, tmp_path / "model")
    rows = json.loads(pd.read_csv(stored.parent / "shops.csv").to_json(orient="records"))
    request = {"dataframe_records": rows, "params": LEVELS}
    service = Service(tmp_path / "served", "models", "serve", "-m", str(model), "--env-manager", "local")
    try:
        service.start()
        post = urllib.request.Request(
            f"{service.uri}/invocations", json.dumps(request).encode(), {"Content-Type": "application/json"}
        )
        with urllib.request.urlopen(post) as answer:
            assert_as_stored(pd.DataFrame(json.load(answer)["predictions"]), stored)
    finally:
        service.stop()


@pytest.mark.slow
def test_a_run_with_opening_trials_and_two_lightgbms_is_finished_from_its_records(tmp_path):
    stored = HERE / "format-2-late/many-series"
    experiment = shutil.copytree(stored, tmp_path / "run")
    result = fp.resume(workspace=tmp_path, trials=1)
    assert records(stored).items() <= records(experiment).items()
    assert len(result.forecast) == 300 and np.isfinite(result.forecast["forecast"]).all()
    best = min(attempt["score"] for attempt in attempts(stored, "baseline"))
    assert result.validation["mae"] < 1.05 * best
