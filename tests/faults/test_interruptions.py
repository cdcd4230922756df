"""Signals, a driver that is killed, and commands that meet each other."""

import os
import signal
from types import SimpleNamespace

import pytest

from commands import platform
from faults.running import MOODY, TINY, WORKERS, Orders, assert_mirrored, runs_of, started, stored
from forecast_platform.folder import Folder
from mlflow_server import wait_until

pytestmark = pytest.mark.slow


def hold(command, orders, experiment, kind, more):
    """Let `more` trainings end, and wait until every worker is in the middle of another."""
    begun, done = orders.begun(), len(stored(experiment, kind))
    orders.allow(begun + more)
    command.until(
        lambda: orders.begun() == begun + more + WORKERS and len(stored(experiment, kind)) == done + more
    )
    return stored(experiment, kind)


def interrupt(command, send, number):
    send(command.pid, number)
    # What is in flight would never end, so this shows that the command does not wait for it.
    command.ends(130, seconds=60)
    assert not command.alive()


def kill(command, uri, experiment):
    wait_until(lambda: sum(run.info.status == "RUNNING" for run in runs_of(uri, experiment)) > WORKERS)
    os.kill(command.pid, signal.SIGKILL)
    wait_until(lambda: not command.alive())
    assert "RUNNING" not in {run.info.status for run in runs_of(uri, experiment)}


@pytest.fixture(scope="module")
def ensembles(folder):
    """One that is stopped by Ctrl-C, resumed, killed and resumed; and one beside it that runs straight."""
    orders, broken, uri = Orders(folder), folder / "runs/broken", f"sqlite:///{folder}/runs/mlflow.db"
    ensemble = ["ensemble", "data.csv", *TINY, "--model", "moody", "--n", 8, "--seed", 5, "--no-refit"]
    orders.allow(0)
    with (
        started(*ensemble, *orders.flags, "--name", "broken", cwd=folder) as first,
        started(*ensemble, "--import", MOODY, "--name", "straight", "--workers", 1, cwd=folder) as beside,
    ):
        hold(first, orders, broken, "replica", 2)
        refused = platform("resume", "broken", "--import", MOODY, cwd=folder, status=2).stderr
        straight = beside.result()
        interrupt(first, os.killpg, signal.SIGINT)
    after_interrupt = {run.info.status for run in runs_of(uri, broken)}

    with started(*first.resume_arguments(), cwd=folder) as second:
        kept = hold(second, orders, broken, "replica", 2)
        kill(second, uri, broken)
    seeds = orders.seeds()
    orders.allow_all()
    with started("resume", "--import", MOODY, cwd=folder) as third:
        return SimpleNamespace(
            resumed=third.result(),
            straight=straight,
            refused=refused,
            after_interrupt=after_interrupt,
            kept=kept,
            trained_since=orders.seeds() - seeds,
            uri=uri,
        )


def test_ctrl_c_ends_mlflows_runs(ensembles):
    assert ensembles.after_interrupt == {"FINISHED", "KILLED"}


def test_a_resumed_ensemble_repeats_no_finished_replica(ensembles):
    replicas = stored(ensembles.resumed["directory"], "replica")
    assert (len(ensembles.kept), len(replicas)) == (4, 8)
    assert {number: replicas[number] for number in ensembles.kept} == ensembles.kept
    assert ensembles.trained_since.total() == 4


def test_a_resumed_ensemble_forecasts_as_one_that_ran_straight_through(ensembles):
    resumed, straight = ensembles.resumed, ensembles.straight
    assert resumed["test"] == straight["test"]
    assert len({Folder(one["directory"]).read("forecast.csv") for one in (resumed, straight)}) == 1


def test_two_commands_share_a_workspace_but_not_an_experiment(ensembles):
    assert "Another command is working on" in ensembles.refused
    assert_mirrored(ensembles.uri, ensembles.straight["directory"])
    assert_mirrored(ensembles.uri, ensembles.resumed["directory"])


@pytest.mark.parametrize(
    ("harm", "message"),
    [("cut", "is damaged"), ("newer", "newer version")],
)
def test_a_bad_bundle_gives_no_forecast(ensembles, tmp_path, harm, message):
    good, bad = Folder(ensembles.straight["bundle"]), Folder.at(tmp_path / "bundle")
    for name in good.names():
        content = good.read(name)
        if harm == "cut" and name.endswith(".safetensors"):
            content = content[:-4]
        bad.write(name, content.replace(b'"format": ', b'"format": 9') if harm == "newer" else content)
    done = platform("forecast", bad, "--import", MOODY, cwd=tmp_path, status=2)
    assert message in done.stderr and not done.stdout


def test_a_run_in_s3_outlives_sigterm_and_a_kill_and_is_then_extended(folder, bucket, tracking):
    orders, experiment = Orders(folder), f"{bucket}/kept/run"
    places = ["--storage", f"{bucket}/kept", "--tracking-uri", tracking.uri, "--name", "run"]
    run = ["run", "data.csv", *TINY, "--models", "moody", "--trials", 8, "--n", 2, *orders.flags, *places]
    orders.allow(0)
    # A refit would draw a ticket of its own.
    with started(*run, "--no-refit", cwd=folder) as first:
        hold(first, orders, experiment, "trial", 2)
        resume = ["resume", "run", "--import", MOODY, "--storage", f"{bucket}/kept"]
        assert "Another command is working on" in platform(*resume, cwd=folder, status=2).stderr
        interrupt(first, os.kill, signal.SIGTERM)

    resume = first.resume_arguments()
    with started(*resume, cwd=folder) as second:
        kept = hold(second, orders, experiment, "trial", 2)
        kill(second, tracking.uri, experiment)
    orders.allow_all()
    with started(*resume, cwd=folder) as third:
        result = third.result()
    trials = stored(experiment, "trial")
    assert (len(kept), len(trials), result["replicas"]) == (4, 8, 2)
    assert {number: trials[number] for number in kept} == kept
    assert len({trial["job"]["settings"]["learning_rate"] for trial in trials.values()}) == 8
    assert_mirrored(tracking.uri, experiment)

    with started(*resume, "--trials", 11, cwd=folder) as fourth:
        extended = fourth.result()
    assert (sum(extended["trials"].values()), extended["replicas"]) == (11, 2)
    assert extended["mlflow_run_id"] == result["mlflow_run_id"]
    assert trials.items() <= stored(experiment, "trial").items()
    assert_mirrored(tracking.uri, experiment)
