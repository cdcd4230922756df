import numpy as np
import pytest
import torch

from clusters import QUICK, Recorder, fragile_registered, on_train_workers, several_nodes, small_problem
from forecast_platform.cluster import connect
from forecast_platform.cluster.runner import RayRunner
from forecast_platform.errors import InputError
from forecast_platform.forecaster.bags import Blend
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.records import Job
from made_up import bag_of

PROBLEM = small_problem()


@pytest.fixture(autouse=True)
def _fragile():
    with fragile_registered():
        yield


def job(**settings):
    return Job(kind="trial", number=0, model="fragile", settings=QUICK | settings, seed=0)


def test_two_ranks_see_different_batches_and_keep_equal_weights(tmp_path):
    settings, heard = {"max_steps": 400, "check_every": 50}, Recorder()
    with connect("local", log=tmp_path / "ray.log", workers=2, workers_per_trial=2) as cluster:
        jobs = [job(**settings, marker=str(tmp_path / "rank"))]
        (attempt,) = on_train_workers(cluster, PROBLEM, jobs, heard).attempts
    first, second = (np.loadtxt(file) for file in tmp_path.glob("rank.*"))
    assert len(first) == len(second) == attempt.steps
    assert (first[:, 0] == second[:, 0]).all()
    assert (first[:, 1] != second[:, 1]).mean() > 0.9
    assert tuple(heard.checks) == attempt.curve
    alone = Trainer(PROBLEM, torch.device("cpu")).run(job(**settings)).attempt
    assert attempt.score == pytest.approx(alone.score, rel=0.15)


@pytest.mark.slow
def test_ranks_on_two_nodes_with_logical_gpus_start_again_when_one_dies(tmp_path):
    def where(blend, dataset):
        import ray

        return len(dataset.panel), ray.get_gpu_ids(), type(blend.bags[0].member.models[0].network).__name__

    def refuse(blend, dataset):
        raise InputError("Not this.")

    with (
        several_nodes({"num_gpus": 1}, {"num_gpus": 1}) as nodes,
        connect(nodes.address, log=tmp_path / "ray.log", workers_per_trial=2) as cluster,
    ):
        assert cluster.describe() == "2 workers with 1 GPU each on a Ray cluster of 3 nodes"
        jobs = [job(fault="die once", marker=str(tmp_path / "died"))]
        (attempt,) = on_train_workers(cluster, PROBLEM, jobs, Recorder()).attempts
        blend = Blend((bag_of(Trainer(PROBLEM, torch.device("cpu")).run(job()), PROBLEM),))
        runner = RayRunner(cluster, 1, gpu=True)
        assert runner.once(blend, PROBLEM, where) == (2, [0], "Fragile")
        assert RayRunner(cluster, 1, gpu=False).once(blend, PROBLEM, where)[1] == []
        with pytest.raises(InputError, match=r"^Not this\.$"):
            runner.once(blend, PROBLEM, refuse)
    assert (tmp_path / "died").exists()
    assert attempt.status == "finished"
