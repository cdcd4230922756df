"""Checks the networks on a GPU against the CPU, and times packs beside a plain PyTorch loop. With the
`pretrained` extra, it also checks and times forecasting and fine-tuning with a model of Chronos-2's size.

It makes its own data, and needs neither Ray nor MLflow. With no GPU, it runs on the CPU in small.
The exit status is 1 if a check fails or, on a GPU, a required figure is missed.
"""

import argparse
import copy
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import gpu_pretrained
from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster import Forecaster
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.members.arrays import unpack
from forecast_platform.members.trainer import Trainer
from forecast_platform.models import registry
from forecast_platform.models.model import Model
from forecast_platform.models.recipe import Recipe
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.devices import has_bf16
from forecast_platform.training.learner import Learner
from forecast_platform.training.records import Job
from forecast_platform.training.shapes import shape_of, suited
from harness import made_up

NETWORKS = [*(name for name in registry.names() if name not in registry.BASELINES), "hcan+dlinear"]
PACKED = ("weits", "tide", "treedrnet")
FORECAST_TOLERANCE, GRADIENT_TOLERANCE = 1e-3, 1e-2
"""Relative, in norm. A ReLU or a top-k that rounding tips the other way moves a gradient more."""
LEAST_GAIN, MOST_COST = 20, 6
"""Required of WEITS's pack: against the plain loop, and in single replicas."""
LOAD = """
import sys, numpy, forecast_platform
numpy.save(sys.argv[2], forecast_platform.Forecaster.load(sys.argv[1]).predict()["forecast"].to_numpy())
"""


@dataclass(frozen=True)
class Size:
    rows: int
    lookback: int
    horizon: int
    replicas: int
    batch_size: int
    seconds: float
    """For each timing."""


FULL, SMALL = Size(8000, 336, 96, 40, 128, 2.0), Size(600, 24, 6, 4, 16, 0.05)


def distance(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm())


def against_the_cpu(recipe: Recipe, dataset: WindowDataset) -> Iterator[tuple[str, float, float]]:
    """What is compared, its distance and the tolerance. The weights have trained a little on the device."""
    problem, learner = dataset.problem, Learner(recipe, dataset, [0], graphed=False)
    losses = torch.cat([learner.step() for _ in range(8)]).cpu()
    shape = learner.model.shape
    windows = problem.training_windows(shape.lookback, alone=shape.group == 1)
    indices = (windows.by_series if shape.group == 1 else windows.by_origin)(np.arange(0, 80, 10))

    def outputs(model: Model, data: WindowDataset) -> tuple[Tensor, Tensor]:
        model = copy.deepcopy(model).to(data.device).eval()
        for module in model.modules():
            # cuDNN differentiates an LSTM only in training mode. All else must draw no random numbers.
            module.training = isinstance(module, torch.nn.LSTM)
        batch = data.batch(indices, shape, shape.group)
        model.loss(batch, data.target(indices, batch.history, "metric"), 0.5).sum().backward()
        gradients = [weight.grad.flatten() for weight in model.parameters() if weight.grad is not None]
        return model(batch).detach().cpu(), torch.cat(gradients).cpu()

    found, expected = (outputs(learner.current(), data) for data in (dataset, WindowDataset(problem)))
    yield "forecast", distance(found[0], expected[0]), FORECAST_TOLERANCE
    yield "gradients", distance(found[1], expected[1]), GRADIENT_TOLERANCE
    for name, graphed in {"repeated": False, "graphed": True}.items():
        again = Learner(recipe, dataset, [0], graphed=graphed)
        if again.graph or not graphed:
            repeated = torch.cat([again.step() for _ in range(8)]).cpu()
            failure = f" (not captured: {again.graph.failure})" if again.graph and again.graph.failure else ""
            yield name + failure, distance(repeated, losses), FORECAST_TOLERANCE if graphed else 0.0


def bundle_distance(problem: Problem, device: torch.device, size: Size) -> float:
    """Between a bag's forecast on the device, and its bundle's in a process that sees no GPU."""
    trainer, settings = Trainer(problem, device), {"lookback": size.lookback, "max_steps": 10}
    jobs = [Job(kind="replica", number=n, model="weits", settings=settings, seed=n) for n in range(2)]
    states = [unpack(outcome.arrays, "weights") for outcome in trainer.run_pack(jobs)]
    recipe, dataset = suited(Recipe.of("weits", settings), problem), trainer.dataset
    blend = Blend((Bag.restore(recipe, shape_of(recipe, problem), states),)).to(device)
    ends, scales = WindowIndex(np.arange(len(problem.panel)), problem.panel.lengths), problem.encoding.series
    scaled = blend.forecast(blend.members(dataset, ends)).cpu().numpy()
    expected = scaled * scales["std"][:, None] + scales["mean"][:, None]
    calibration = calibrate(blend, dataset)
    with tempfile.TemporaryDirectory() as folder:
        bundle, saved = Path(folder, "bundle"), Path(folder, "forecast.npy")
        Forecaster(Fitted.of(problem, blend.to(CPU), calibration)).save(bundle)
        hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
        subprocess.run([sys.executable, "-c", LOAD, bundle, saved], env=hidden, check=True)
        return distance(torch.tensor(np.load(saved)), torch.tensor(expected.ravel()))


def plain_step(recipe: Recipe, dataset: WindowDataset) -> Callable[[], object]:
    """The usual loop for one replica: windows cut on the host, a blocking copy, and torch's own AdamW."""
    problem, device, size = dataset.problem, dataset.device, recipe.training.batch_size
    shape, host, random = shape_of(recipe, problem), WindowDataset(problem), np.random.default_rng(0)
    model, windows = recipe.build(shape).to(device), problem.training_windows(shape.lookback, alone=True)
    optimiser = torch.optim.AdamW(model.parameters())

    def moved(part):
        if part is None or isinstance(part, Tensor):
            return part if part is None else part.to(device)
        return type(part)(**{name: moved(value) for name, value in vars(part).items()})

    def step() -> None:
        indices = windows.by_series(random.integers(len(windows), size=size))
        batch = host.batch(indices, shape)
        loss = model.loss(moved(batch), moved(host.target(indices, batch.history, "metric")), 0.0)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    return step


def milliseconds(step: Callable[[], object], device: torch.device, seconds: float) -> float:
    """Of a step, in runs of 10 that each end by waiting for the device. The first run is not timed."""
    taken: list[float] = []
    while len(taken) < 2 or sum(taken[1:]) < seconds:
        began = time.perf_counter()
        for _ in range(10):
            step()
        torch.get_device_module(device).synchronize()
        taken.append(time.perf_counter() - began)
    return 100 * float(np.median(taken[1:]))


def host_syncs(step: Callable[[], object]) -> int:
    """In 10 steps, as far as torch can tell."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        for _ in range(10):
            step()
        torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught)


def check(problem: Problem, device: torch.device, size: Size) -> list[str]:
    """Gives the failures."""
    dataset, failures = WindowDataset(problem, device), []
    settings = {"lookback": size.lookback, "batch_size": 8, "precision": "fp32"}
    # By default cuDNN multiplies in TF32, whose rounding would hide a small fault.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        for name in NETWORKS:
            found = list(against_the_cpu(suited(Recipe.of(name, settings), problem), dataset))
            print(f"{name}:", ", ".join(f"{what} {value:.1e}" for what, value, _ in found), flush=True)
            failures += [f"{name}'s {what}" for what, value, most in found if not value <= most]
    value = bundle_distance(problem, device, size)
    print(f"a bundle, loaded with no GPU: {value:.1e}", flush=True)
    return failures + ["the bundle's forecast"] * (not value <= FORECAST_TOLERANCE)


def measure(problem: Problem, device: torch.device, size: Size) -> list[str]:
    """Prints a table, and gives the required figures that were missed."""
    dataset, on_gpu, misses = WindowDataset(problem, device), device.type == "cuda", []
    precisions, many = ["fp32", "bf16"] if has_bf16(device) else ["fp32"], size.replicas
    print(f"\n| model | step | 1 replica, ms | {many}, ms | in single ones | against the loop | host syncs |")
    print("|---" * 7 + "|")
    for name in PACKED:
        settings = {"lookback": size.lookback, "batch_size": size.batch_size, "max_steps": 10**9}
        recipe = suited(Recipe.of(name, settings), problem)
        loop = milliseconds(plain_step(recipe, dataset), device, size.seconds)
        print(f"| {name} | the plain loop, fp32 | {loop:.2f} | {many * loop:.2f} | {many} | 1× | |")
        for precision, graphed in product(precisions, [False, True] if on_gpu else [False]):
            label, taken, syncs = f"{'graphed' if graphed else 'plain'}, {precision}", [], 0
            for count in (1, many):
                learner = Learner(
                    recipe.with_settings(precision=precision), dataset, range(count), graphed=graphed
                )
                taken.append(milliseconds(learner.step, device, size.seconds))
                syncs += host_syncs(learner.step) if on_gpu else 0
                misses += [f"{name}'s capture for {count}, {label}"] * (
                    graphed and not learner.graph.captured
                )
                del learner
            cost, gain = taken[1] / taken[0], many * loop / taken[1]
            cells = [name, label, f"{taken[0]:.2f}", f"{taken[1]:.2f}", f"{cost:.1f}", f"{gain:.1f}×"]
            print("|", " | ".join([*cells, str(syncs) if on_gpu else ""]), "|", flush=True)
            misses += [f"{name}'s host syncs, {label}"] * bool(syncs)
            if (name, precision, graphed) == ("weits", "fp32", True):
                misses += [f"{LEAST_GAIN}× the plain loop"] * (gain < LEAST_GAIN)
                misses += [f"a pack for {MOST_COST} single replicas"] * (cost > MOST_COST)
    return misses


def run(device: torch.device, size: Size) -> list[str]:
    problem = Problem.of(read_panel(made_up(7, size.rows), DataSpec()).panel, Task(horizon=size.horizon))
    failures = check(problem, device, size) + measure(problem, device, size)
    if importlib.util.find_spec("chronos") is None:
        print("\nChronos-2 is not checked. It needs: pip install '.[pretrained]'")
        return failures
    return failures + gpu_pretrained.run(
        device, gpu_pretrained.FULL if size is FULL else gpu_pretrained.SMALL
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="the CPU's sizes, on a GPU too")
    gpu = torch.cuda.is_available()
    chosen = FULL if not parser.parse_args().small and gpu else SMALL
    torch.set_num_threads(1)
    print(torch.cuda.get_device_name() if gpu else "No GPU", f"with torch {torch.__version__}; {chosen}\n")
    if failed := run(torch.device("cuda", 0) if gpu else CPU, chosen):
        sys.exit(f"\nFailed or missed: {'; '.join(failed)}.")
