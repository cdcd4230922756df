"""`ray job submit` to a cluster of three nodes, with S3 and an MLflow server; then life without it."""

import io
import json
import os
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import optuna
import pandas as pd
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from pyarrow import fs

from commands import platform, platform_json
from faults.job_cluster import BIN, ray_cluster
from faults.running import MOODY, TINY, Orders, Running, assert_mirrored, stored
from forecast_platform.folder import Folder, filesystem

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PASSWORD = "made-up-password"


@pytest.fixture(scope="module")
def jobs(folder, bucket, tracking):
    """What three jobs printed. Their cluster is gone by the time that a test sees them."""
    root, orders = folder / "root", Orders(folder)
    for name in ("platform", "searchspaces"):
        shutil.copytree(ROOT / name, root / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / ".gitignore", root)
    shutil.copy(MOODY, root)
    Folder.at(root).write(".venv/heavy", "")
    Folder.at(bucket).write("data.csv", (folder / "data.csv").read_bytes())
    storage, uri = f"{bucket}/experiments", tracking.uri.replace("://", f"://someone:{PASSWORD}@")

    with ray_cluster({"PLATFORM_STORAGE": storage, "MLFLOW_TRACKING_URI": uri}) as cluster:

        def submit(*arguments, options=()):
            command = [BIN / "ray", "job", "submit", "--address", cluster.address, "--working-dir", "."]
            return Running(*command, *options, "--", "platform", *arguments, cwd=root, env=cluster.env)

        orders.allow(0)
        models = ["--models", "weits,moody", "--import", MOODY.name, "--set", f"orders={orders.folder}"]
        with submit("search", f"{bucket}/data.csv", *TINY, *models, "--trials", 6, "--name", "first") as one:
            one.until(lambda: orders.begun() == 2)
            orders.allow_all()
            one.ends()
        with submit("fit", f"{bucket}/data.csv", *TINY, "--model", "dlinear", "--name", "one") as fit:
            fit.ends()
        unset = ["--runtime-env-json", json.dumps({"env_vars": {"PLATFORM_STORAGE": ""}})]
        with submit("ensemble", "--n", 4, "--json") as two, submit("search", options=unset) as three:
            two.ends(), three.ends(1)
        session = cluster.home / "session_latest"
        return SimpleNamespace(
            search=one.out + one.errors,
            ensemble=two.out + two.errors,
            refused=three.out + three.errors,
            result=json.loads(re.search(r'^\{"name".*', two.out, re.M)[0]),
            storage=storage,
            uri=uri,
            uploaded={path.name for path in session.glob("runtime_resources/working_dir_files/*/*")},
            ray_logs={path: path.read_bytes() for path in session.glob("logs/**/*") if path.is_file()},
            token=cluster.env["RAY_AUTH_TOKEN"],
        )


def test_the_search_joins_the_cluster_and_trains_on_both_nodes(jobs):
    assert "2 workers with 0.25 GPU each on a Ray cluster of 3 nodes" in jobs.search
    assert "platform" in jobs.uploaded and ".venv" not in jobs.uploaded
    trials = stored(f"{jobs.storage}/first", "trial").values()
    assert len(trials) == 6 and "failed" not in {trial["status"] for trial in trials}
    assert len({trial["node"] for trial in trials}) == 2


def test_a_bare_ensemble_finds_the_search_of_an_earlier_job(jobs):
    trials = stored(f"{jobs.storage}/first", "trial").values()
    weits = [trial for trial in trials if trial["job"]["model"] == "weits" and trial["status"] == "finished"]
    (member,) = jobs.result["members"]
    assert member["settings"] == min(weits, key=lambda trial: trial["score"])["job"]["settings"]
    assert member["replicas"] == 4 and jobs.result["test"]["scaled_mse"] > 0


def test_a_submitted_fit_trains_on_a_worker_and_not_on_the_head(jobs):
    nodes = {trial["node"] for trial in stored(f"{jobs.storage}/first", "trial").values()}
    assert stored(f"{jobs.storage}/one", "replica")[0]["node"] in nodes


def test_the_studies_in_s3_hold_every_trial(jobs, tmp_path):
    for model in ("weits", "moody"):
        (file := tmp_path / model).write_bytes(Folder.at(jobs.storage).read(f"first/studies/{model}.log"))
        study = optuna.load_study(study_name=model, storage=JournalStorage(JournalFileBackend(str(file))))
        assert len(study.trials) == 3


def test_a_job_with_no_lasting_storage_is_refused(jobs):
    assert "exit code 2" in jobs.refused and "set PLATFORM_STORAGE" in jobs.refused


def test_the_logs_are_plain_lines_that_say_where_the_results_are(jobs):
    assert f"{jobs.storage}/first" in jobs.search
    assert len(re.findall(r"^ +trial \d  (?:weits|moody)  (?:finished|pruned)", jobs.search, re.M)) == 6
    for log in (jobs.search, jobs.ensemble):
        own = log[log.index("Experiment ") : log.rindex("\n", 0, log.index("succeeded"))]
        assert not re.search(r"\x1b\[\?|\r|pid=|\[I |WARNING|INFO|Warning", own), own


def test_mlflow_has_both_jobs(jobs, tracking):
    assert_mirrored(tracking.uri, f"{jobs.storage}/first")
    assert_mirrored(tracking.uri, jobs.result["directory"])
    assert jobs.result["model_uri"]


def test_no_password_key_or_token_is_kept_anywhere(jobs, tracking):
    system, path = filesystem(jobs.storage)
    objects = [
        info.path for info in system.get_file_info(fs.FileSelector(path, recursive=True)) if info.is_file
    ]
    assert any(name.endswith("ray.log") for name in objects)
    contents = {name: system.open_input_file(name).read() for name in objects}
    contents |= {path: path.read_bytes() for path in tracking.folder.rglob("*") if path.is_file()}
    contents |= jobs.ray_logs | {"printed": (jobs.search + jobs.ensemble + jobs.refused).encode()}
    for secret in (PASSWORD, os.environ["AWS_SECRET_ACCESS_KEY"], jobs.token):
        assert not [name for name, content in contents.items() if secret.encode() in content]


def test_the_results_outlive_the_cluster(jobs, tracking, tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"PLATFORM_STORAGE": jobs.storage}}
    name, directory = jobs.result["name"], jobs.result["directory"]
    platform("forecast", "--out", "forecast.csv", **options)
    then = pd.read_csv(io.BytesIO(Folder.at(directory).read("forecast.csv")))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "forecast.csv"), then)

    listed = platform_json("list", **options)["experiments"]
    assert {(one["name"], one["status"]) for one in listed} == {
        (n, "finished") for n in ("first", "one", name)
    }

    again = platform_json("resume", name, "--tracking-uri", jobs.uri, **options)
    assert (again["test"], again["mlflow_run_id"]) == (jobs.result["test"], jobs.result["mlflow_run_id"])
    assert_mirrored(tracking.uri, directory)
