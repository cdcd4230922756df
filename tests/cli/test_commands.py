"""The real command, end to end, on real Ray and MLflow."""

import io
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from safetensors.numpy import load_file

import forecast_platform as fp
from commands import PLATFORM, platform, platform_json
from made_up import waves

OWN_MODEL = Path(__file__).parents[2] / "examples/own_model.py"
KEYS = {"name", "directory", "bundle", "scored_bundle", "tracking_uri", "mlflow_run_id", "seconds", "windows"}
KEYS |= {"validation", "test", "baselines", "trials", "replicas", "steps"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    waves(noise=0.5).rename(columns={"s2": "=SUM(A1)"}).to_csv(folder / "waves.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def run(folder):
    flags = ["--horizon", 6, "--models", "weits,small_mlp", "--import", OWN_MODEL, "--trials", 4, "--n", 4]
    return platform_json("run", "waves.csv", *flags, "--max-steps", 60, "--name", "whole", cwd=folder)


def test_run_searches_bags_blends_and_refits(run):
    assert set(run) >= KEYS
    assert (sum(run["trials"].values()), run["trials"]["failed"], run["replicas"]) == (4, 0, 4)
    assert Counter(row["model"] for row in run["ranking"]) == {
        **{"weits": 2, "small_mlp": 2},
        **{"ridge": 1, "seasonal_naive": 1, "naive": 1},
        **{"lightgbm": 1, "ets": 1, "theta": 1, "gaussian_process": 1},
    }
    assert sum(member["weight"] for member in run["members"]) == pytest.approx(1)
    assert run["test"]["scaled_mse"] < run["baselines"]["seasonal_naive"]["test"]["scaled_mse"]
    assert run["bundle"] != run["scored_bundle"]
    refitted, scored = (
        load_file(*Path(run[key]).glob("scales-*"))["calibration/shapes"]
        for key in ("bundle", "scored_bundle")
    )
    # A small data set keeps a margin of 10% in place of 5%.
    assert refitted == pytest.approx(scored * 1.1 / 1.05, rel=0.01)


def test_the_result_and_the_report_say_what_the_search_gained_on_the_defaults(run):
    trials = {row["trial"]: row for row in run["ranking"] if row["trial"] is not None and row["score"]}
    gain = run["search_gain"]
    assert gain["default_score"] == min(trials[0]["score"], trials[1]["score"])
    assert gain["best_score"] == min(row["score"] for row in trials.values())
    assert all(row["seconds"] <= row["elapsed"] <= gain["seconds"] for row in trials.values())
    page = Path(run["report_file"]).read_text()
    assert re.search(r"In 4 trials and \d+ s, the search", page) and "Seconds of search" in page


def test_mlflow_has_a_child_for_each_trial_and_replica(run):
    client = mlflow.MlflowClient(run["tracking_uri"])
    parent = client.get_run(run["mlflow_run_id"])
    children = client.search_runs(
        [parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'"
    )
    kinds = Counter(child.data.tags["platform.run"].split("/")[0] for child in children)
    baselines = len(list(Path(run["directory"]).glob("baselines/*.json")))
    assert kinds == {"trial": 4, "replica": 4, "baseline": baselines}
    assert baselines > 3, "ridge is fitted at its other look-backs too"
    assert all(child.info.status != "RUNNING" and "model" in child.data.params for child in children)
    assert {"forecast.csv", "report.html"} <= {
        file.path for file in client.list_artifacts(parent.info.run_id)
    }


def test_the_refit_forecasts_and_the_scored_model_is_evaluated(run, folder):
    own = ["--import", OWN_MODEL]
    printed = platform("forecast", "whole", *own, cwd=folder).stdout
    assert printed == Path(run["forecast_file"]).read_text()
    assert set(pd.read_csv(io.StringIO(printed))["unique_id"]) == {"s0", "s1", "'=SUM(A1)"}
    assert platform_json("evaluate", "whole", *own, cwd=folder)["test"] == pytest.approx(run["test"])
    assert "trained and chosen on" in platform("evaluate", run["bundle"], *own, cwd=folder, status=2).stderr


def test_a_bare_ensemble_bags_the_searchs_best_weits_and_a_seed_repeats_it(run, folder):
    done = platform("ensemble", "--n", 3, "--name", "bag", cwd=folder)
    best = next(row for row in run["ranking"] if row["model"] == "weits")
    assert f"trial {best['trial']} of 'whole'" in done.stderr and "weits × 3" in done.stdout
    assert not re.search(r"\x1b|pid=|INFO|\[I ", done.stdout + done.stderr)

    again = fp.ensemble(n=3, workers=1, workspace=folder / "runs")
    assert best["settings"].items() <= again.members[0].settings.items()
    assert again.by_replicas["test"][3] < again.by_replicas["test"][1]
    assert Path(again.forecast_file).read_text() == (folder / "runs/bag/forecast.csv").read_text()


def test_a_bundle_never_imports_the_model_that_it_names(folder):
    flags = ["--horizon", 6, "--model", "small_mlp", "--max-steps", 5, "--import", OWN_MODEL]
    bundle = platform_json("fit", "waves.csv", *flags, cwd=folder)["bundle"]
    shutil.copy(OWN_MODEL, folder)
    assert "--import" in platform("forecast", bundle, cwd=folder, status=2).stderr
    assert platform_json("forecast", bundle, "--import", "own_model", cwd=folder)["rows"] == 18


def test_a_model_can_come_from_an_entry_point(tmp_path):
    shutil.copy(OWN_MODEL, tmp_path)
    (info := tmp_path / "own-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: own\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[forecast_platform.models]\nsmall_mlp = own_model:SmallMlp\n")
    assert re.search(r"small_mlp +One hidden layer", platform("models", cwd=tmp_path).stdout)


def test_bad_input_is_one_message_and_status_2(folder):
    done = platform("run", "absent.csv", "--horizon", 6, "--json", cwd=folder, status=2)
    assert done.stdout == "" and re.fullmatch(r"Error: .*absent\.csv.*\n", done.stderr)


@pytest.mark.parametrize(
    ("arguments", "unloaded"),
    [(["inspect", "waves.csv"], {"torch", "ray", "mlflow"}), (["--help"], {"pandas", "numpy", "pydantic"})],
)
def test_light_commands_load_nothing_heavy(folder, arguments, unloaded):
    command = [sys.executable, "-X", "importtime", *PLATFORM[1:], *arguments]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    loaded = set(re.findall(r"\| +(\w+)$", log, re.MULTILINE))
    assert "typer" in loaded and not loaded & unloaded
