import itertools
import time

import pytest
import yaml

from clusters import QUICK, fragile_registered, several_nodes, small_problem
from forecast_platform.cluster import connect
from forecast_platform.errors import WorkError
from forecast_platform.stages.search.space import load_spaces
from forecast_platform.stages.search.tuning import search

PROBLEM = small_problem()
RATES = {"learning_rate": {"low": 1e-4, "high": 1e-1, "log": True}}


@pytest.fixture(autouse=True)
def _fragile():
    with fragile_registered():
        yield


def run(cluster, tmp_path, settings, *, trials=None, deadline=None, done=(), on_check=None):
    file = tmp_path / "space.yaml"
    file.write_text(yaml.safe_dump({"model": "fragile", "settings": QUICK | settings}))
    started, outcomes = [], []
    search(
        cluster,
        PROBLEM,
        load_spaces(["fragile"], [file], PROBLEM, {}),
        trials=trials,
        deadline=deadline,
        seed=0,
        done=done,
        on_start=started.append,
        on_check=on_check or (lambda job, check: None),
        on_outcome=outcomes.append,
    )
    assert sorted(job.number for job in started) == sorted(o.attempt.job.number for o in outcomes)
    return [outcome.attempt for outcome in outcomes]


class TestOnOneMachine:
    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(tmp_path_factory):
        with connect("local", log=tmp_path_factory.mktemp("ray") / "ray.log", workers=2) as cluster:
            yield cluster

    def test_trials_share_actors_and_a_failure_does_not_stop_them(self, cluster, tmp_path, capfd):
        settings = RATES | {"fault": {"choices": ["none", "raise"]}, "marker": str(tmp_path / "seen")}
        checks = []
        attempts = run(cluster, tmp_path, settings, trials=10, on_check=lambda _, check: checks.append(check))
        assert sorted(attempt.job.number for attempt in attempts) == list(range(10))
        for attempt in attempts:
            assert (attempt.status == "failed") == (attempt.job.searched["fault"] == "raise")
        assert {a.reason for a in attempts if a.status == "failed"} == {"ArithmeticError: as asked"}
        assert len(checks) == sum(len(attempt.curve) for attempt in attempts) > 0
        assert len(list(tmp_path.glob("seen.*"))) <= cluster.slots
        assert capfd.readouterr() == ("", "")

    @pytest.mark.slow
    def test_an_error_in_a_callback_stops_the_search_and_frees_the_workers(self, cluster, tmp_path):
        def full(job, check):
            raise OSError("No space left on device")

        endless = {"fault": "slow", "max_steps": 10**6, "patience": 10**6}
        with pytest.raises(OSError, match="No space"):
            run(cluster, tmp_path, RATES | endless, trials=4, on_check=full)
        assert [a.status for a in run(cluster, tmp_path, RATES, trials=2)] == ["finished"] * 2

    @pytest.mark.slow
    def test_a_trial_that_keeps_killing_its_worker_fails_alone(self, cluster, tmp_path, capfd):
        settings = {"fault": {"choices": ["none", "die", "die once"]}, "marker": str(tmp_path / "died")}
        attempts = {a.job.searched["fault"]: a for a in run(cluster, tmp_path, settings, trials=3)}
        assert attempts["none"].status == attempts["die once"].status == "finished"
        assert attempts["die"].status == "failed"
        assert "died 3 times" in attempts["die"].reason
        assert capfd.readouterr() == ("", "")

    @pytest.mark.slow
    def test_a_deadline_cuts_endless_trials_short(self, cluster, tmp_path):
        endless = {"fault": "slow", "max_steps": 10**6, "patience": 10**6}
        attempts = run(cluster, tmp_path, RATES | endless, deadline=time.time() + 60)
        first = min(attempts, key=lambda attempt: attempt.job.number)
        assert (first.status, first.reason) == ("finished", "Cut short by the time budget.")


@pytest.mark.slow
def test_trials_can_be_data_parallel(tmp_path):
    with connect("local", log=tmp_path / "ray.log", workers=2, workers_per_trial=2) as cluster:
        attempts = run(cluster, tmp_path, RATES | {"marker": str(tmp_path / "seen")}, trials=4)
    assert len(attempts) == 4
    assert "failed" not in {attempt.status for attempt in attempts}
    assert len(list(tmp_path.glob("seen.*"))) == 2


@pytest.mark.slow
def test_a_search_on_gpus_outlives_a_node(tmp_path):
    with several_nodes({"num_gpus": 1}, {"num_gpus": 1}) as nodes:
        busy = set()

        def remove_a_node(job, check):
            busy.add(job.number)
            if len(busy) > 2 and len(nodes.worker_nodes) == 2:
                nodes.remove_node(next(iter(nodes.worker_nodes)), allow_graceful=False)

        with connect(nodes.address, log=tmp_path / "ray.log") as cluster:
            assert (cluster.slots, cluster.gpus_per_worker) == (2, 0.25)
            attempts = run(cluster, tmp_path, RATES | {"fault": "slow"}, trials=8, on_check=remove_a_node)
        assert len(nodes.worker_nodes) == 1
    assert len(attempts) == 8
    assert "failed" not in {attempt.status for attempt in attempts}


@pytest.mark.slow
def test_a_search_waits_for_an_autoscaler_but_not_for_a_cluster_that_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr("forecast_platform.cluster.dispatch._BARREN_SECONDS", 1)
    monkeypatch.setenv("PLATFORM_AUTOSCALE", "nodes=3,cpus=1,gpus=1")
    with several_nodes() as nodes, connect(nodes.address, log=tmp_path / "ray.log") as cluster:
        assert cluster.describe().endswith("3 of them yet to be started")
        has_room, looks = cluster.has_room, itertools.count()

        def deliver_a_node_late():
            if next(looks) == 8:
                nodes.add_node(num_gpus=1)
            return has_room()

        monkeypatch.setattr(cluster, "has_room", deliver_a_node_late)
        assert len(run(cluster, tmp_path, RATES, trials=4)) == 4
        nodes.remove_node(next(iter(nodes.worker_nodes)))
        monkeypatch.delenv("PLATFORM_AUTOSCALE")
        with pytest.raises(WorkError, match="lost its workers"):
            run(cluster, tmp_path, RATES, trials=1)
