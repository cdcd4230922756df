"""A GPU whose memory runs out, through a job's own size or through its neighbours."""

import pytest
import torch

from emulated_cuda import GPU, emulated_cuda, place_of
from forecast_platform.cluster.device import LOGICAL_GPUS, worker_device
from forecast_platform.cluster.worker import Loss
from forecast_platform.errors import GpuFull, WorkError
from forecast_platform.members import network_bag
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.members.trainer import Trainer
from forecast_platform.models.packs import size_of
from forecast_platform.models.recipe import Recipe
from forecast_platform.training import devices, inference
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.learner import Learner
from forecast_platform.training.records import Job
from made_up import problem_of, waves

PROBLEM = problem_of(waves(200))
JOB = Job(kind="trial", number=0, model="dlinear", settings={"lookback": 12, "max_steps": 2}, seed=0)
FULL = torch.AcceleratorError("CUDA error: out of memory")


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.delenv(LOGICAL_GPUS, raising=False)
    with emulated_cuda() as gpu:
        yield gpu


def failing(monkeypatch, owner, name, errors):
    """Makes a function raise each of the errors in turn, and then work."""
    function = getattr(owner, name)

    def call(*args, **kwargs):
        if errors:
            raise errors.pop()
        return function(*args, **kwargs)

    monkeypatch.setattr(owner, name, call)


def test_a_worker_waits_for_room_to_start_cuda(gpu, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    failing(monkeypatch, torch, "ones", [FULL, FULL])
    assert worker_device(0.25) == GPU


def test_a_gpu_that_stays_full_is_told_from_a_broken_install_and_is_not_the_jobs_fault(gpu, monkeypatch):
    failing(monkeypatch, torch, "ones", [RuntimeError("CUDA error: no kernel image is available"), FULL])
    with pytest.raises(GpuFull) as raised:
        worker_device(0.25, wait=0)
    assert Loss.of(f"forecast_platform.errors.GpuFull: {raised.value}") == Loss(GpuFull.REASON, crashed=False)
    with pytest.raises(WorkError, match="Install a build of torch"):
        worker_device(0.25)


def test_a_job_gives_back_its_cache_even_if_it_is_stopped(gpu):
    trainer = Trainer(PROBLEM, GPU)
    trainer.run(JOB)
    assert gpu.emptied == 1

    def stop(_):
        raise SystemExit

    with pytest.raises(SystemExit):
        trainer.run(JOB, on_check=stop)
    assert gpu.emptied == 2


def test_a_job_that_a_neighbour_crowds_out_waits_and_finishes(gpu, monkeypatch):
    gpu.free = 0
    monkeypatch.setattr("time.sleep", lambda _: setattr(gpu, "free", gpu.total // 4))
    failing(monkeypatch, Learner, "step", [torch.OutOfMemoryError()])
    assert Trainer(PROBLEM, GPU, gpu_share=0.25).run(JOB).attempt.status == "finished" and gpu.free


def test_only_a_job_that_had_its_share_is_blamed(gpu, monkeypatch):
    monkeypatch.setattr(devices, "GPU_WAIT_SECONDS", 0)
    failing(monkeypatch, Learner, "step", [torch.OutOfMemoryError() for _ in range(3)])
    assert Trainer(PROBLEM, GPU).run(JOB).attempt.reason.startswith("Out of memory")
    gpu.free = 0
    with pytest.raises(GpuFull):
        Trainer(PROBLEM, GPU).run(JOB)


@pytest.mark.parametrize("model", ["tide", "dlinear"])
@pytest.mark.parametrize(
    ("allowed", "room", "tried"), [(9, 9, [5, 5]), (2, 9, [2, 2, 1] * 2), (9, 2, [5, 3, *[2, 2, 1] * 2])]
)
def test_a_bag_forecasts_a_few_replicas_at_a_time_and_halves_on_failure(
    model, allowed, room, tried, monkeypatch
):
    recipe, windows = Recipe.of(model, {"lookback": 12}), PROBLEM.sample[:9]
    shape, predict, sizes = NetworkBag.shape_for(recipe, PROBLEM), inference.predict, []
    bag = NetworkBag.load(recipe, shape, (recipe.build(shape).state_dict() for _ in range(5)))
    expected = torch.cat([predict([one], WindowDataset(PROBLEM), windows) for one in bag.models])

    def cramped(models, *args):
        sizes.append(sum(one.replicas for one in models))
        if sizes[-1] > room:
            raise torch.OutOfMemoryError
        return predict(models, *args)

    monkeypatch.setattr(inference, "predict", cramped)
    monkeypatch.setattr(network_bag, "_BYTES_AT_ONCE", allowed * size_of(bag.models[0]))
    with emulated_cuda():
        bag, dataset = bag.to(GPU), WindowDataset(PROBLEM, GPU)
        forecasts = [bag.predict(dataset, windows).cpu() for _ in range(2)]
    assert sizes == tried
    assert {place_of(weight) for one in bag.models for weight in one.parameters()} == {"cpu"}
    torch.testing.assert_close(forecasts, [expected] * 2)
