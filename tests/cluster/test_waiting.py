"""Waiting for workers, on a made-up clock and under a real autoscaler's delays."""

import time

import pytest

from clusters import several_nodes
from faults.running import MOODY, TINY, started, stored
from forecast_platform.cluster.waiting import WorkerWait
from forecast_platform.errors import WorkError
from made_up import waves


def wait_through(times, *, has_node, autoscales, running=()):
    said, clock = [], iter(times)
    wait = WorkerWait("1 GPU", 600, lambda: has_node, autoscales, said.append, lambda: next(clock))
    for now in times:
        wait(now in running)
    return said


@pytest.mark.parametrize(
    ("has_node", "autoscales", "limit", "cause"),
    [(False, True, 600, "quota"), (False, False, 120, "no autoscaler"), (True, True, 600, "Other jobs")],
)
def test_the_wait_is_shown_and_ends_with_its_cause(has_node, autoscales, limit, cause):
    said = wait_through(range(limit), has_node=has_node, autoscales=autoscales)
    assert len(said) == limit // 60 and all(f"of {limit} s at most" in line for line in said)
    with pytest.raises(WorkError, match=f"{cause}.*--worker-timeout"):
        wait_through(range(limit + 1), has_node=has_node, autoscales=autoscales)


def test_a_worker_that_comes_starts_the_wait_anew():
    assert wait_through(range(1100), has_node=False, autoscales=True, running=[550])
    assert not wait_through(range(25), has_node=True, autoscales=False)


@pytest.mark.slow
def test_a_run_stops_if_no_node_comes_and_is_not_charged_for_one_that_is_late(tmp_path, monkeypatch):
    waves().to_csv(tmp_path / "data.csv", index=False)
    monkeypatch.setenv("PLATFORM_AUTOSCALE", "nodes=1,cpus=2")
    run = ["run", "data.csv", *TINY, "--models", "moody", "--import", MOODY, "--trials", 2, "--n", 2]
    run += ["--time-budget", "2m", "--name", "late"]
    with several_nodes() as nodes:
        with started(*run, "--address", nodes.address, "--worker-timeout", "3s", cwd=tmp_path) as first:
            assert "waiting for the autoscaler to start a node" in first.ends(1).errors
        with started(*first.resume_arguments(), cwd=tmp_path) as second:
            second.until(lambda: "Waiting for the autoscaler" in second.errors)
            # Charged to the budget, this would leave no time to train.
            time.sleep(90)
            nodes.add_node(num_cpus=2)
            result = second.result()
    assert (result["trials"]["finished"], result["replicas"]) == (2, 2)
    assert "which the time budget does not count" in " ".join(result["notes"])
    assert {replica["device"] for replica in stored(result["directory"], "replica").values()} == {"cpu"}
