"""Models, workers, nodes, MLflow and the disk fail while a command runs."""

import math
from collections import Counter
from types import SimpleNamespace

import pytest

from clusters import several_nodes
from faults.running import MOODY, TINY, WORKERS, Orders, assert_mirrored, runs_of, started, stored
from forecast_platform.folder import Folder

pytestmark = pytest.mark.slow

# A refit would draw a ticket of its own.
SEARCH = ["search", "data.csv", *TINY, "--models", "moody", "--no-refit"]
ENSEMBLE = ["ensemble", "data.csv", *TINY, "--model", "moody", "--no-refit"]


@pytest.fixture(scope="module")
def search(folder, tracking):
    """Of its eight trials two fail, and four end while the MLflow server is down."""
    orders, experiment = Orders(folder, {2: "exhaust", 3: "diverge"}), folder / "runs/search"
    flags = [*orders.flags, "--trials", 8, "--name", "search", "--tracking-uri", tracking.uri]
    orders.allow(2)
    with started(*SEARCH, *flags, cwd=folder) as command:
        command.until(lambda: len(stored(experiment, "trial")) == 2 and runs_of(tracking.uri, experiment))
        tracking.stop()
        try:
            orders.allow(6)
            command.until(lambda: len(stored(experiment, "trial")) == 6)
        finally:
            tracking.start()
        orders.allow_all()
        return SimpleNamespace(result=command.result(), log=command.errors, folder=experiment)


def test_a_trial_that_runs_out_of_memory_or_diverges_is_recorded_and_the_search_goes_on(search):
    trials = stored(search.folder, "trial").values()
    reasons = sorted(trial["reason"] for trial in trials if trial["status"] == "failed")
    assert [reason.partition(".")[0] for reason in reasons] == ["Diverged", "Out of memory"]
    assert all(reason in search.log for reason in reasons)
    assert (len(trials), search.result["trials"]["failed"]) == (8, 2)


def test_what_mlflow_missed_arrives_when_it_returns(search, tracking):
    assert_mirrored(tracking.uri, search.folder)
    assert "Warning" not in search.log


def test_a_search_whose_trials_all_fail_says_why(folder, tracking):
    orders = Orders(folder, {0: "diverge", 1: "exhaust"})
    flags = [*orders.flags, "--trials", 2, "--name", "hopeless", "--tracking-uri", tracking.uri]
    with started(*SEARCH, *flags, cwd=folder) as command:
        message = command.ends(1).errors.partition("Error: All 2 trials failed.")[2]
    assert "Diverged" in message and "Out of memory" in message and not command.out
    assert "RUNNING" not in {run.info.status for run in runs_of(tracking.uri, folder / "runs/hopeless")}


def test_all_40_replicas_outlive_a_divergence_a_worker_a_node_and_the_driver(folder, tracking):
    orders, experiment = Orders(folder, {3: "diverge", 8: "die"}), folder / "runs/forty"
    flags = [*orders.flags, "--n", 40, "--name", "forty", "--tracking-uri", tracking.uri, "--workers", 2]
    orders.allow(20)
    with several_nodes({"num_cpus": 1}, {"num_cpus": 1}) as nodes:
        with started(*ENSEMBLE, *flags, "--address", nodes.address, cwd=folder) as command:
            command.until(lambda: orders.begun() >= 22)
            nodes.remove_node(next(iter(nodes.worker_nodes)), allow_graceful=False)
            orders.allow(35)
            command.until(lambda: orders.begun() > 35)
            command.process.terminate()
            command.ends(130)
        orders.allow_all()
        with started(*command.resume_arguments(), cwd=folder) as again:
            result = again.result()
    assert "on a Ray cluster of 2 nodes" in again.errors

    replicas = stored(experiment, "replica").values()
    assert Counter(replica["status"] for replica in replicas) == {"finished": 40, "failed": 1}
    assert [one["reason"][:8] for one in replicas if one["status"] == "failed"] == ["Diverged"]
    assert orders.begun() >= 43
    assert result["replicas"] == result["members"][0]["replicas"] == 40
    assert math.isfinite(result["test"]["scaled_mse"])
    assert "Warning: the worker of replica" in command.errors
    assert_mirrored(tracking.uri, experiment)


def test_a_full_disk_is_a_clear_error_and_resume_goes_on(folder, disk):
    orders, experiment = Orders(folder), disk.path / "full"
    flags = [*orders.flags, "--n", 5, "--name", "full", "--workspace", disk.path]
    orders.allow(2)
    with started(*ENSEMBLE, *flags, cwd=folder) as command:
        command.until(lambda: orders.begun() == 2 + WORKERS and len(stored(experiment, "replica")) == 2)
        replicas = Folder.at(experiment / "replicas")
        before = {name: replicas.read(name) for name in replicas.names()}
        disk.fill(command)
        orders.allow_all()
        command.ends(1)
    assert f"Error: Cannot write {replicas}" in command.errors and "Free some space" in command.errors
    assert {path.name: path.read_bytes() for path in replicas.local.iterdir()} == before

    disk.free()
    with started(*command.resume_arguments(), cwd=folder) as again:
        result = again.result()
    assert result["replicas"] == 5
    assert {name: replicas.read(name) for name in before} == before
    assert_mirrored(result["tracking_uri"], experiment)


@pytest.mark.skipif(WORKERS < 2, reason="needs two CPUs")
def test_two_data_parallel_workers_score_close_to_one(folder, tracking):
    fit = ["fit", "data.csv", *TINY, "--max-steps", 300, "--model", "moody", "--import", MOODY]
    fit += ["--set", "learning_rate=0.01", "--tracking-uri", tracking.uri]
    with started(*fit, "--workers", 1, cwd=folder) as one, started(*fit, "--workers", 2, cwd=folder) as two:
        alone, together = one.result(), two.result()
    assert "2 workers" in two.errors and "Ray" not in one.errors
    assert together["windows"] == alone["windows"]
    assert together["test"]["scaled_mse"] == pytest.approx(alone["test"]["scaled_mse"], rel=0.05)
    assert together["test"]["scaled_mse"] < together["baselines"]["seasonal_naive"]["test"]["scaled_mse"]
