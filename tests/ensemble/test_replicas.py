import pytest
import torch

from clusters import QUICK, Recorder, fragile_registered, on_train_workers, several_nodes, small_problem
from forecast_platform.cluster import connect
from forecast_platform.cluster.train.torch_trainer import worker_group
from forecast_platform.cluster.train.train_loop import Pack
from forecast_platform.errors import WorkError
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.records import Job

PROBLEM = small_problem()


@pytest.fixture(autouse=True)
def _fragile():
    with fragile_registered():
        yield


def replica(number, **settings):
    return Job(
        kind="replica",
        number=number,
        model="fragile",
        settings=QUICK | settings,
        seed=number,
        bag=number,
        bootstrap="block",
    )


def run(cluster, jobs, **hooks):
    heard = on_train_workers(cluster, PROBLEM, jobs, Recorder(**hooks))
    assert heard.attempts
    return heard.outcomes


def trained_here(job):
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return Trainer(PROBLEM, torch.device("cpu")).run(job).arrays
    finally:
        torch.set_num_threads(threads)


def test_replicas_are_replaced_and_the_same_wherever_they_train(tmp_path, capfd):
    jobs = [replica(0), replica(1, fault="raise"), replica(2), replica(4)]
    with connect("local", log=tmp_path / "ray.log", workers=2) as cluster:
        outcomes = run(cluster, jobs, on_end=lambda a: a.status == "failed" and jobs.append(replica(5)))
    assert capfd.readouterr() == ("", "")
    assert sorted(outcomes) == [0, 1, 2, 4, 5]
    assert outcomes[1].attempt.status == "failed"
    for number in (0, 2, 4, 5):
        assert outcomes[number].arrays == trained_here(replica(number))


@pytest.mark.slow
def test_a_dead_worker_and_a_failed_callback_cost_only_the_work_in_flight(tmp_path, capfd):
    def full(job, check):
        raise OSError("No space left on device")

    with connect("local", log=tmp_path / "ray.log", workers=2) as cluster:
        with pytest.raises(OSError, match="No space"):
            run(
                cluster,
                [replica(n, fault="slow", max_steps=10**6, patience=10**6) for n in (0, 1)],
                on_check=full,
            )
        jobs = [
            replica(0),
            replica(1, fault="die once", marker=str(tmp_path / "died")),
            replica(2),
            replica(3),
        ]
        outcomes = run(cluster, [*jobs, replica(4, fault="die")])
    assert "died 3 times. It crashed" in outcomes[4].attempt.reason
    assert (tmp_path / "died").exists()
    assert [outcomes[job.number].arrays for job in jobs] == [trained_here(replica(n)) for n in range(4)]
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_the_ensemble_is_completed_on_what_remains_of_the_cluster(tmp_path):
    with several_nodes({"num_gpus": 1}, {"num_gpus": 1}) as nodes:

        def remove_a_node(job, check):
            if job.number == 2 and len(nodes.worker_nodes) == 2:
                nodes.remove_node(next(iter(nodes.worker_nodes)), allow_graceful=False)

        with connect(nodes.address, log=tmp_path / "ray.log") as cluster:
            outcomes = run(cluster, [replica(n, fault="slow") for n in range(6)], on_check=remove_a_node)
        assert len(nodes.worker_nodes) == 1
    assert [outcomes[n].arrays for n in range(6)] == [trained_here(replica(n)) for n in range(6)]


@pytest.mark.slow
def test_workers_that_cannot_start_are_reported_and_not_retried_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr("forecast_platform.cluster.connection.__version__", "0.0.0")
    with (
        connect("local", log=tmp_path / "ray.log", workers=1) as cluster,
        pytest.raises(WorkError, match=r"fail as they start.*the driver 0\.0\.0"),
    ):
        run(cluster, [replica(0)])


@pytest.mark.slow
def test_a_pack_that_kills_its_worker_is_halved(tmp_path):
    settings = {"fault": "die once", "marker": str(tmp_path / "died")}
    jobs = [replica(number, **settings).model_copy(update={"bag": 0}) for number in range(4)]
    with connect("local", log=tmp_path / "ray.log", workers=1) as cluster:
        config, sizes, heard = cluster.worker_config(PROBLEM, ["fragile"]), [], Recorder()

        def all_at_once(waiting, running, ready):
            sizes.append(len(waiting))
            return Pack(tuple(waiting))

        with worker_group(cluster, config, 1) as group:
            group.train(jobs, all_at_once, heard, cluster.watch())
    assert sizes == [4, 4, 2]
    assert [attempt.status for attempt in heard.attempts] == ["finished"] * 4
