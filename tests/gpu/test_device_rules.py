"""Every network and member, under CUDA's rules. A model that is added to a registry is tested unasked."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

from emulated_cuda import GPU, emulated_cuda
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.backtest import backtest, calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.members import registry
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.members.trainer import Trainer
from forecast_platform.models import registry as networks
from forecast_platform.models.model import Model
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.learner import Learner
from forecast_platform.training.records import Job
from made_up import COVARIATES, bag_of, problem_of, shops
from tiny_chronos import tiny_chronos

NETWORKS = [name for name in networks.names() if name not in {*networks.BASELINES, *networks.added()}]
OTHERS = [name for name in registry.names() if registry.kind_of(name) is not NetworkBag]
SMALL = {"lookback": 24, "batch_size": 4, "max_steps": 8, "warmup": 0.5, "schedule": "cosine"}
SIZES = {"stacks": 2, "hidden_size": 8, "depth": 1, "levels": 1, "level": 2, "hcan.hidden_size": 8}
CASES = [
    *((name, {}) for name in NETWORKS),
    ("hcan+dlinear", {"loss": "quantile"}),
    ("weits", {"batch_norm": True, "convolution": "max_pool", "clip": 0.01, "corruption": "swap"}),
    ("weits", {"variant": 3, "weighting": "window", "encoder_layers": 1}),
    ("tide", {"precision": "bf16", "corruption": "spikes", "loss": "quantile"}),
]


@cache
def with_covariates():
    table = shops(120, ahead=4)
    table.loc[[30, 31, 150], "y"] = np.nan
    return problem_of(table, 4, COVARIATES)


def awkward():
    """Series that start late, are launched late or shift their level, across a change of the clock."""
    random, times = np.random.default_rng(0), pd.date_range("2024-03-26", periods=400, freq="h", tz="CET")
    wave = 10 + 5 * np.sin(2 * np.pi * times.hour.to_numpy() / 24) + random.standard_normal(400) / 10
    values = {"whole": wave, "late": wave[330:], "launched": wave * (np.arange(400) > 200)}
    values["shifted"] = wave + 40 * (np.arange(400) > 180)
    parts = [pd.DataFrame({"unique_id": name, "ds": times[-len(y) :], "y": y}) for name, y in values.items()]
    return problem_of(pd.concat(parts), 4)


def settings_of(model, **settings):
    own = Recipe.of(model).settings
    return {"precision": "fp32"} | SMALL | {k: v for k, v in SIZES.items() if k in own} | settings


def learner_of(model, device, problem=None, *, graphed=False, **settings):
    recipe = Recipe.of(model, settings_of(model, **settings))
    dataset = WindowDataset(problem or with_covariates(), device)
    return Learner(recipe, dataset, [3, 4, 5] if recipe.can_pack else [3], "block", graphed=graphed)


def steps(learner, count):
    return torch.stack([learner.step() for _ in range(count)])


def weights(learner):
    return {key: value.cpu() for key, value in learner.current().state_dict().items()}


@pytest.mark.parametrize(("model", "settings"), CASES, ids=str)
def test_steps_make_no_host_sync_and_their_graph_trains_as_a_cpu_does(model, settings):
    on_cpu = learner_of(model, CPU, **settings)
    expected = steps(on_cpu, 8)
    with emulated_cuda() as gpu:
        learner = learner_of(model, GPU, graphed=True, **settings)
        gpu.syncs.clear()
        plain = steps(learner, 3)
        assert gpu.syncs == []
        first = steps(learner, 1)
        gpu.syncs.clear()
        replayed = steps(learner, 4)
        assert (gpu.syncs, learner.graph.failure, gpu.replays) == ([], "", 5)
        losses, trained = torch.cat([plain, first, replayed]).cpu(), weights(learner)
    tolerance = 0.02 if settings.get("precision") == "bf16" else 1e-5
    torch.testing.assert_close((losses, trained), (expected, weights(on_cpu)), atol=tolerance, rtol=tolerance)


def test_padding_level_shifts_and_changes_of_the_clock_make_no_host_sync():
    problem, settings = awkward(), {"batch_size": 64, "lookback": 72}
    expected = steps(learner_of("tide", CPU, problem, **settings), 6)
    with emulated_cuda() as gpu:
        learner = learner_of("tide", GPU, problem, graphed=True, **settings)
        gpu.syncs.clear()
        losses = steps(learner, 6)
        assert len(gpu.syncs) == 1 and "graphs.py" in gpu.syncs[0]
        losses = losses.cpu()
    torch.testing.assert_close(losses, expected)


@pytest.mark.parametrize("make", [with_covariates, awkward])
def test_the_device_pads_a_look_back_as_the_host_does(make):
    problem, random = make(), np.random.default_rng(0)
    series = random.integers(len(problem.panel), size=200)
    windows = WindowIndex(series, random.integers(1, problem.panel.lengths[series] + 1))
    expected = WindowDataset(problem).history(windows, 150)
    with emulated_cuda():
        found = WindowDataset(problem, GPU).history(windows, 150).cpu()
    assert torch.equal(found, expected)


@pytest.mark.filterwarnings("ignore:'pin_memory' argument")
@pytest.mark.parametrize("model", [*NETWORKS, "hcan+dlinear", *OTHERS])
def test_a_fit_and_its_forecasts_follow_the_rules_and_match_a_cpu(model):
    settings = {"source": tiny_chronos()} if model == "pretrained" else {}
    settings = settings if model in OTHERS else settings_of(model, max_steps=1)
    job = Job(kind="trial", number=0, model=model, settings=settings, seed=0, refit=model in OTHERS)
    problem = with_covariates()
    expected = Trainer(problem, CPU).run(job)
    with emulated_cuda():
        outcome = Trainer(problem, GPU).run(job)
    assert (outcome.attempt.status, outcome.attempt.reason) == ("finished", "")
    assert outcome.attempt.device == "cuda:0"
    saved = (safetensors.torch.load(one.arrays)["saved/forecast"] for one in (outcome, expected))
    torch.testing.assert_close(*saved, equal_nan=True, atol=1e-4, rtol=1e-4)


def test_a_graphed_pack_goes_on_without_the_replicas_that_stop_and_is_scored(monkeypatch):
    settings, problem = settings_of("weits", max_steps=10, check_every=5, stacks=1), with_covariates()
    jobs = [Job(kind="replica", number=n, model="weits", settings=settings, seed=n) for n in range(2)]

    def scores(device):
        trainer = Trainer(problem, device)
        pruned, kept = trainer.run_pack(jobs, on_check=lambda job, _: job.number > 0)
        assert (pruned.attempt.steps, kept.attempt.steps) == (5, 10)
        blend = Blend((bag_of(kept, problem),)).to(device)
        scored = backtest(blend, trainer.dataset, "test", calibrate(blend, trainer.dataset), [80])
        return [*(check.loss for check in kept.attempt.curve), scored.scores["scaled_mse"]]

    monkeypatch.delenv("PLATFORM_CUDA_GRAPHS", raising=False)
    expected = scores(CPU)
    with emulated_cuda() as gpu:
        assert scores(GPU) == pytest.approx(expected, rel=1e-4)
    assert gpu.replays == 4


def test_graphs_are_on_unless_they_are_turned_off(monkeypatch):
    monkeypatch.delenv("PLATFORM_CUDA_GRAPHS", raising=False)
    with emulated_cuda():
        assert learner_of("dlinear", GPU, graphed=None).graph is not None
        monkeypatch.setenv("PLATFORM_CUDA_GRAPHS", "0")
        assert learner_of("dlinear", GPU, graphed=None).graph is None


@pytest.mark.parametrize("fault", ["waits for the host", "out of memory"])
def test_a_step_that_cannot_be_captured_stays_plain_and_loses_nothing(fault, monkeypatch):
    expected, loss = steps(learner_of("tide", CPU), 6), Model.forecast_loss
    with emulated_cuda() as gpu:

        def faulty(model, forecast, target):
            if fault == "waits for the host":
                forecast.sum().item()
            elif gpu.capturing:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return loss(model, forecast, target)

        monkeypatch.setattr(Model, "forecast_loss", faulty)
        learner = learner_of("tide", GPU, graphed=True)
        losses = steps(learner, 6).cpu()
    assert fault in learner.graph.failure and gpu.replays == 0
    torch.testing.assert_close(losses, expected)


@pytest.mark.filterwarnings("ignore:put_ does not have a deterministic")
@pytest.mark.parametrize(("lacks_a_kernel", "mode"), [(False, 2), (True, 1)])
def test_attention_trains_in_the_strict_mode_unless_an_operator_rules_it_out(
    lacks_a_kernel, mode, monkeypatch
):
    if lacks_a_kernel:
        normalise = Model.normalise

        def with_put(model, batch):
            torch.zeros(2).put_(torch.tensor([0]), torch.ones(1))
            return normalise(model, batch)

        monkeypatch.setattr(Model, "normalise", with_put)
    with emulated_cuda():
        learner, modes = learner_of("patchtst", GPU), []
        weight = learner.model.network.embedding.weight
        weight.register_hook(lambda _: modes.append(torch.get_deterministic_debug_mode()))
        learner.step()
    assert modes == [mode] and torch.get_deterministic_debug_mode() == 0


@pytest.mark.parametrize(
    "wait",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x[0] > 0),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: x[[0, 1]],
        lambda x: x.new_tensor([1.0, 2.0]),
        lambda x: torch.ones(2).to(x.device, non_blocking=True),
    ],
)
def test_the_emulation_counts_a_sync(wait):
    with emulated_cuda() as gpu:
        wait(torch.ones(3, device=GPU))
    assert len(gpu.syncs) == 1


def test_the_emulation_refuses_a_misplaced_tensor():
    with emulated_cuda():
        with pytest.raises(RuntimeError, match="same device"):
            torch.ones(3, device=GPU) + torch.arange(3)
        with pytest.raises(TypeError, match="numpy"):
            torch.ones(3, device=GPU).numpy()
