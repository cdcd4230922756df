"""One training step, ours beside the peer's: the same data, size, batch and single thread, interleaved."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch.profiler import profile

from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.models.recipe import Recipe
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.devices import has_bf16
from forecast_platform.training.learner import Learner
from harness import peer, spread

ROUNDS = 5
_TIDE = {"lookback": 720, "hidden_size": 256, "encoder_layers": 2, "decoder_layers": 2, "decoder_output": 8}
_TIDE |= {"temporal_hidden": 128, "dropout": 0.3, "layer_norm": True, "batch_size": 512, "loss": "mse"}
_TIDE |= {"calendar": False, "embedding_size": 0}
PAIRS = {"nbeats": Recipe.of("weits", preset="paper"), "tide": Recipe.of("tide", _TIDE)}
_PRODUCTS = {"aten::mm": 0, "aten::addmm": 1, "aten::addmm_": 1, "aten::bmm": 0, "aten::baddbmm": 1}
"""Each product, and which of its arguments is the left matrix."""


def measure(file: Path, scratch: Path) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    precisions = {"fp32": torch.float32} | ({"bf16": torch.bfloat16} if has_bf16(CPU) else {})
    rates = {name: _product_rate(dtype) for name, dtype in precisions.items()}
    print(
        "One core multiplies at", ", ".join(f"{rate / 1e9:.0f} GFLOP/s in {p}" for p, rate in rates.items())
    )
    dataset = WindowDataset(
        Problem.of(read_panel(file, DataSpec()).panel, Task(horizon=96, split="8640,2880,2880"))
    )
    with peer(scratch) as ask:
        for name, recipe in PAIRS.items():
            ours = {
                precision: Learner(recipe.with_settings(precision=precision), dataset, [0])
                for precision in precisions
            }
            answers, seconds = [], {precision: [] for precision in precisions}
            for _ in range(ROUNDS):
                answers.append(ask(do="steps", file=str(file), model=name, count=8))
                for precision, learner in ours.items():
                    seconds[precision] += times(learner.step, 30)
            theirs = [step for answer in answers for step in answer["seconds"]]
            typical = statistics.median(theirs)
            windows, network = (
                statistics.median(a[part] for a in answers) for part in ("windows", "network")
            )
            print(
                f"\npeer {name}, fp32, {answers[0]['parameters']:,} parameters: {spread(theirs)}; of that, "
                f"{1000 * windows:.0f} ms to cut and scale windows and {1000 * network:.0f} ms in the network"
            )
            for precision, learner in ours.items():
                median, (flops, share) = statistics.median(seconds[precision]), _products(learner.step)
                size = sum(weight.numel() for weight in learner.model.parameters())
                print(
                    f"our {recipe.model}, {precision}, {size:,} parameters: {spread(seconds[precision])}, "
                    f"{typical / median:.1f}× faster ({network / median:.1f}× its network alone); "
                    f"{flops / 1e9:.2f} GFLOP, {flops / median / rates[precision]:.0%} of the rate; "
                    f"products take {share:.0%} of the profile"
                )
    torch.set_num_threads(threads)


def times(action: Callable[[], object], count: int) -> list[float]:
    taken = []
    for _ in range(count + 3):
        began = time.perf_counter()
        action()
        taken.append(time.perf_counter() - began)
    return taken[3:]


def _product_rate(dtype: torch.dtype) -> float:
    a, b = torch.randn(2, 1024, 1024).to(dtype)
    return 2 * 1024**3 / statistics.median(times(lambda: a @ b, 15))


def _products(step: Callable[[], object]) -> tuple[float, float]:
    """The operations in a step's matrix products, and their share of the time that torch accounts for."""
    with profile(record_shapes=True) as profiled:
        step()
    flops = inside = 0.0
    for event in profiled.events():
        shapes = event.input_shapes
        if event.name not in _PRODUCTS:
            continue
        left, columns = shapes[_PRODUCTS[event.name]], shapes[_PRODUCTS[event.name] + 1][-1]
        if event.cpu_parent is None or event.cpu_parent.name not in _PRODUCTS:
            flops += 2 * torch.Size(left).numel() * columns
            inside += event.cpu_time_total
    return flops, inside / sum(event.self_cpu_time_total for event in profiled.events())
