"""What 40 replicas cost on one core, in single replicas, and what the hand-written parts gain."""

import math
import multiprocessing
import resource
import time
from collections.abc import Callable

import torch
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.members.trainer import Trainer
from forecast_platform.models.layers import Dropout
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.weits.convolution import CausalConvolution
from forecast_platform.reading import read_panel
from forecast_platform.training.learner import Learner
from forecast_platform.training.packing import pack_cost, pack_size
from forecast_platform.training.records import Job
from harness import made_up

REPLICAS, STEPS = 40, 100
ROWS = [("weits", 24, 12), ("weits", 112, 28), ("weits", 720, 96), ("treedrnet", 24, 12), ("tide", 24, 12)]
"""Model, look-back and horizon."""


class _Counter(TorchDispatchMode):
    operators = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operators += 1
        return func(*args, **(kwargs or {}))


def cpu_seconds(action: Callable[[], object], tries: int = 1) -> float:
    """The least of some tries."""
    taken = []
    for _ in range(tries):
        began = time.process_time()
        action()
        taken.append(time.process_time() - began)
    return min(taken)


def row(model: str, lookback: int, horizon: int) -> str:
    """The replicas fall into equal packs, of which one is timed: steps, checks and final scores."""
    torch.set_num_threads(1)
    problem = Problem.of(read_panel(made_up(7, 8000), DataSpec()).panel, Task(horizon=horizon))
    trainer, recipe = (
        Trainer(problem, torch.device("cpu")),
        Recipe.of(model, {"lookback": lookback, "local": False}),
    )
    size = math.ceil(REPLICAS / math.ceil(REPLICAS / pack_size(recipe, problem, gpu=False, memory=4e9)))

    def train(replicas: int, steps: int = STEPS) -> None:
        settings = recipe.settings | {"max_steps": steps}
        jobs = [
            Job(kind="replica", number=n, model=model, settings=settings, seed=n) for n in range(replicas)
        ]
        assert all(outcome.attempt.steps == steps and outcome.arrays for outcome in trainer.run_pack(jobs))

    def operators(replicas: int) -> int:
        learner = Learner(recipe, trainer.dataset, range(replicas))
        learner.step()
        with _Counter() as counter:
            learner.step()
        return counter.operators

    train(1, 1)
    single, packed = cpu_seconds(lambda: train(1), 2), cpu_seconds(lambda: train(size), 2)
    peak, packs = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, REPLICAS / size
    return (
        f"{model}, look-back {lookback}: one replica {single:.2f} s; {REPLICAS} in packs of {size} cost "
        f"{packs * packed / single:.1f} (planned {packs * pack_cost(recipe, problem, size, gpu=False):.1f}); "
        f"peak {peak:.2f} GB; operators a step {operators(1)} alone, {operators(REPLICAS)} for {REPLICAS}"
    )


def hand_written() -> str:
    torch.set_num_threads(1)
    x, layer = torch.randn(1, 720, 128, requires_grad=True), CausalConvolution(3, (1, 2, 4, 8))

    def with_conv1d() -> None:
        y = x.permute(2, 0, 1)
        for taps, bias, dilation in zip(layer.taps, layer.bias, layer.dilations, strict=True):
            y = (
                y
                + F.conv1d(
                    F.pad(y, (2 * dilation, 0)), taps[None, None], bias[None], dilation=dilation
                ).relu()
            )
        y.backward(y)

    hidden, dropout = torch.randn(128, 256), Dropout(0.3)
    parts = {
        "WEITS's convolution": (lambda: layer(x).backward(x), with_conv1d),
        "dropout": (lambda: dropout(hidden), lambda: F.dropout(hidden, 0.3)),
    }
    lines = [
        f"{name}: ours {1000 * cpu_seconds(ours, 10):.2f} ms, torch's {1000 * cpu_seconds(theirs, 10):.2f} ms"
        for name, (ours, theirs) in parts.items()
    ]
    return "\n".join(
        [*lines, f"a process's first torch.optim.AdamW: {cpu_seconds(lambda: torch.optim.AdamW([x])):.1f} s"]
    )


if __name__ == "__main__":
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        print(pool.apply(hand_written), flush=True)
        for case in ROWS:
            print(pool.apply(row, case), flush=True)
