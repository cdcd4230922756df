import math
import os
import signal
import subprocess
import sys

import psutil
import pytest

from forecast_platform.tracking import attach
from forecast_platform.training.records import Check
from mlflow_server import Service, free_port, mlflow_server, wait_until  # noqa: F401
from tracked import CURVE, Tracked, attempt, job


def syncs(pid=None):
    return [child for child in psutil.Process(pid).children() if "tracking.sync" in " ".join(child.cmdline())]


@pytest.fixture(scope="module", autouse=True)
def no_uri_from_outside():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        yield


def search(experiment, tracker=None):
    if tracker:
        tracker.started(job(0))
        tracker.checked(job(0), CURVE[0])
        tracker.checked(job(2), Check(step=10, loss=math.inf, score=math.nan))
    for ended in (
        attempt(job(0, lookback=96, **{"hcan.classes": [2, 4]})),
        attempt(job(1), "pruned"),
        attempt(job(2), "failed", reason="diverged " * 2000, score=None, curve=()),
        attempt(job(0, "replica")),
    ):
        experiment.record(ended, tracker)
    experiment.finish()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """Two commands that met in one fresh workspace, whose path is awkward. One only wrote its folder."""
    workspace = tmp_path_factory.mktemp("tracking") / "a b?c#d%20é'@"
    settings = {f"p{i}": i for i in range(150)} | {"from": "s3://me:hunter2@b/x", "a": {"b?": "x" * 7000}}
    one = Tracked(workspace, configuration={"model": "weits", "settings": settings})
    other = Tracked(workspace)
    with one.tracker() as tracker, other.tracker() as rival:
        search(one, tracker)
        search(other)
        one.delivery = tracker.close("finished", 300)
        other.delivery = rival.close("finished", 300)
    return one, other


@pytest.fixture
def experiment(first):
    return Tracked(first[0].workspace)


def test_two_commands_share_a_fresh_workspace(first):
    for experiment in first:
        assert (experiment.delivery.complete, experiment.delivery.problem) == (True, "")
        assert experiment.statuses() == {
            "parent": ("FINISHED", "finished"),
            "trial-000-weits": ("FINISHED", "finished"),
            "trial-001-weits": ("KILLED", "pruned"),
            "trial-002-weits": ("FAILED", "failed"),
            "replica-000-weits": ("FINISHED", "finished"),
        }


def test_a_child_holds_its_settings_curve_and_scores(first):
    one = first[0]
    run = one.runs()["trial-000-weits"]
    assert run.data.params == {"model": "weits", "seed": "1", "lookback": "96", "hcan.classes": "[2, 4]"}
    assert (run.data.metrics["score"], run.data.metrics["validation_mae"]) == (0.4, 2.0)
    assert run.data.tags["fingerprint"] == "f00"
    assert run.data.tags["mlflow.parentRunId"] == one.delivery.run_id
    assert one.history("trial-000-weits", "check_score") == [(10, 0.9), (20, 0.4)]
    assert one.runs()["trial-002-weits"].data.tags["reason"].startswith("diverged")
    assert [step for step, _ in one.history("trial-002-weits", "train_loss")] == [10]


def test_the_parent_is_fitted_to_mlflows_limits_and_holds_no_password(first):
    data = first[0].runs()["parent"].data
    assert {f"p{i}" for i in range(150)} < data.params.keys()
    assert len(data.params["a.b_"]) == 6000
    assert data.params["from"] == "s3://me:***@b/x"
    assert data.metrics == {"test_mae ___": 1.5, "test_wape_by_replicas": 0.2}


def test_the_parent_tells_the_replicas_that_were_trained_from_those_asked_for(first):
    params = first[0].runs()["parent"].data.params
    assert (params["replicas"], params["replicas_requested"]) == ("1", "40")


@pytest.mark.slow
def test_a_file_is_attached_in_the_workspace_and_the_run_is_left_as_it_was(first):
    one = first[0]
    before = one.runs()["parent"].info
    assert attach(one.uri, one.workspace, before.run_id, "report.html", b"<p>", log=one.log).complete
    assert one.runs()["parent"].info == before
    folder = one.workspace / ".mlflow" / "artifacts" / before.run_id / "artifacts"
    assert (folder / "report.html").read_bytes() == b"<p>"
    assert (folder / "forecast.csv").read_bytes() == b"a,b\n"


def test_another_sync_doubles_nothing_and_a_retry_replaces_its_run(first):
    other = first[1]
    before = {name: run.info.run_id for name, run in other.runs().items()}
    other.plan(seed=9)
    other.record(attempt(job(0, "replica", seed=2), curve=CURVE[:1]))
    assert other.sync().complete
    runs = other.runs()
    assert {name for name, run in runs.items() if run.info.run_id != before[name]} == {"replica-000-weits"}
    assert runs["replica-000-weits"].data.params["seed"] == "2"
    assert other.history("replica-000-weits", "check_score") == [(10, 0.9)]
    assert other.history("trial-000-weits", "check_score") == [(10, 0.9), (20, 0.4)]
    assert other.history("parent", "test_mae ___") == [(0, 1.5)]
    assert runs["parent"].data.tags["resumed.seed"] == "9"


DRIVER = """
import sys, time
from pathlib import Path
from forecast_platform.folder import Folder
from forecast_platform.tracking import Tracker
from forecast_platform.training.records import Check, Job

folder, uri, workspace = sys.argv[1:]
with Tracker(Folder(folder), uri, Path(workspace), Folder(workspace), Path(workspace, "log")) as tracker:
    for number in (0, 1):
        job = Job(kind="trial", number=number, model="weits", settings={}, seed=1)
        tracker.started(job)
        tracker.checked(job, Check(step=10, loss=1.0, score=0.9))
    assert "mlflow" not in sys.modules
    time.sleep(600)
"""


@pytest.fixture
def driver(experiment):
    """A command in the middle of two trials."""
    arguments = [str(experiment.folder), experiment.uri, str(experiment.workspace)]
    process = subprocess.Popen([sys.executable, "-c", DRIVER, *arguments], start_new_session=True)
    try:
        wait_until(lambda: sum(bool(run.data.metrics) for run in experiment.runs().values()) == 2)
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize("number", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)])
def test_a_signal_to_the_whole_group_leaves_no_run_running_and_no_process(experiment, driver, number):
    (sync,) = syncs(driver.pid)
    os.killpg(driver.pid, number)
    wait_until(lambda: not sync.is_running() or sync.status() == psutil.STATUS_ZOMBIE)
    assert list(experiment.statuses().values()) == [("KILLED", "interrupted")] * 3


@pytest.mark.slow
@pytest.mark.parametrize("sync_dies_too", [False, True])
def test_a_resume_straight_after_a_kill_goes_on_with_the_same_runs(experiment, driver, sync_dies_too):
    before = experiment.runs()["trial-000-weits"].info.run_id
    if sync_dies_too:
        syncs(driver.pid)[0].kill()
    driver.kill()
    with experiment.tracker() as tracker:
        experiment.record(attempt(job(0)), tracker)
    assert experiment.statuses() == {
        "parent": ("FINISHED", "finished"),
        "trial-000-weits": ("FINISHED", "finished"),
        "trial-001-weits": ("KILLED", "interrupted"),
    }
    assert experiment.runs()["trial-000-weits"].info.run_id == before
    assert experiment.history("trial-000-weits", "check_score") == [(10, 0.9), (20, 0.4)]


@pytest.mark.slow
def test_a_killed_sync_is_replaced_and_a_deleted_experiment_gets_a_successor(experiment):
    experiment.client.delete_experiment(experiment.client.create_experiment(experiment.key))
    environment = dict(os.environ)
    with pytest.raises(ZeroDivisionError), experiment.tracker() as tracker:
        experiment.record(attempt(job(0)), tracker)
        (sync,) = syncs()
        sync.kill()
        wait_until(lambda: sync.status() == psutil.STATUS_ZOMBIE)
        raise ZeroDivisionError
    runs = experiment.runs(f"{experiment.key} (2)")
    assert {name: run.info.status for name, run in runs.items()} == {
        "parent": "FAILED",
        "trial-000-weits": "FINISHED",
    }
    assert dict(os.environ) == environment


@pytest.mark.slow
def test_a_server_that_is_down_is_reported_without_its_password(tmp_path):
    experiment = Tracked(tmp_path, f"http://me:hunter2@127.0.0.1:{free_port()}")
    with experiment.tracker() as tracker:
        search(experiment, tracker)
        assert "hunter2" not in " ".join(syncs()[0].cmdline())
        delivery = tracker.close("finished", 3600)
    assert (delivery.complete, delivery.run_id) == (False, None)
    assert "refused" in delivery.problem
    assert "hunter2" not in delivery.problem + experiment.log.read_text()
    assert not syncs()


@pytest.mark.slow
def test_a_refused_file_costs_no_other_record(experiment, tmp_path):
    (tmp_path / "file").touch()
    experiment.client.create_experiment(experiment.key, (tmp_path / "file" / "folder").as_uri())
    with experiment.tracker() as tracker:
        search(experiment, tracker)
        delivery = tracker.close("finished", 300)
    assert "forecast.csv was refused" in delivery.problem
    assert len(experiment.runs()) == 5
    assert experiment.statuses()["parent"] == ("FINISHED", "finished")


@pytest.mark.slow
def test_more_children_than_one_page_are_not_doubled(experiment):
    for number in range(1010):
        experiment.record(attempt(job(number), curve=()))
    assert experiment.sync().complete and experiment.sync().complete
    assert len(experiment.runs()) == 1011


@pytest.mark.slow
def test_records_arrive_when_the_server_returns(mlflow_server, tmp_path):  # noqa: F811
    experiment = Tracked(tmp_path, mlflow_server.uri)
    with experiment.tracker() as tracker:
        tracker.started(job(0))
        wait_until(lambda: len(experiment.runs()) == 2)
        mlflow_server.stop()
        search(experiment, tracker)
        wait_until(lambda: "Connection" in experiment.log.read_text())
        mlflow_server.start()
        wait_until(lambda: len(experiment.runs()) == 5)
        delivery = tracker.close("finished", 300)
    assert delivery.complete
    assert "RUNNING" not in {status for status, _ in experiment.statuses().values()}
    assert [file.path for file in experiment.client.list_artifacts(delivery.run_id)] == ["forecast.csv"]
    assert not (tmp_path / ".mlflow" / "artifacts").exists()


@pytest.mark.slow
def test_a_server_that_refuses_its_host_name_is_reported_with_the_flag_that_mends_it(tmp_path):
    flags = ["--backend-store-uri", "sqlite:///mlflow.db", "--allowed-hosts", "mlflow.internal:5000"]
    server = Service(tmp_path / "server", "server", *flags)
    try:
        server.start()
        with Tracked(tmp_path, server.uri).tracker() as tracker:
            problem = tracker.close("finished", 300).problem
    finally:
        server.stop()
    assert "403" in problem and f"--allowed-hosts 127.0.0.1:{server.port}" in problem
