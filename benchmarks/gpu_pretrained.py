"""The part of gpu.py that forecasts and fine-tunes with a model of Chronos-2's size, of random weights."""

import tempfile
import time
from dataclasses import dataclass

import numpy as np
import torch

from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext
from forecast_platform.members.pretrained import PretrainedMember
from forecast_platform.members.registry import recipe_of
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import WindowDataset
from harness import made_up

TOLERANCE = 1e-5
"""Products in TF32 would be some 3e-4 off."""


@dataclass(frozen=True)
class Size:
    width: int
    layers: int
    series: int
    history: int
    steps: int


FULL, SMALL = Size(768, 12, 960, 2048, 100), Size(64, 1, 6, 64, 3)


def write_model(folder: str, size: Size) -> int:
    """Gives the number of its weights."""
    from chronos import Chronos2Model
    from chronos.chronos2.config import Chronos2CoreConfig

    patches = dict.fromkeys(("input_patch_size", "input_patch_stride", "output_patch_size"), 16)
    levels = [0.01, *(twentieths / 20 for twentieths in range(1, 20)), 0.99]
    forecasting = {"context_length": 8192, "max_output_patches": 64, "quantiles": levels}
    model = Chronos2Model(
        Chronos2CoreConfig(
            d_model=size.width,
            d_ff=4 * size.width,
            d_kv=64,
            num_heads=size.width // 64,
            num_layers=size.layers,
            chronos_config=patches | forecasting | {"use_reg_token": True, "use_arcsinh": True},
            chronos_pipeline_class="Chronos2Pipeline",
        )
    )
    model.save_pretrained(folder)
    return model.num_parameters()


def run(device: torch.device, size: Size) -> list[str]:
    """Prints the times, and gives the failures."""
    panel = read_panel(made_up(size.series, 2 * size.history + 200), DataSpec()).panel
    problem = Problem.of(panel, Task(horizon=24))
    dataset, ends = WindowDataset(problem, device), WindowIndex(np.arange(len(panel)), panel.lengths)
    failures, forecasts = [], {}
    with tempfile.TemporaryDirectory() as folder:
        print(f"\nChronos-2 with {write_model(folder, size):,} random weights, from {size.history:,} steps")
        settings = {"source": folder, "history": size.history, "joint": True, "max_steps": size.steps}
        for label, finetune in {"untrained": False, "fine-tuned": True}.items():
            recipe, began = recipe_of("pretrained", settings | {"finetune": finetune}), time.perf_counter()
            member = PretrainedMember.fit(recipe, dataset, FitContext(lambda _: 0.0))
            fitting = time.perf_counter() - began
            # The first call moves the network to the device, and loads its kernels.
            member.predict(dataset, WindowIndex(ends.series, ends.origins - 1))
            began = time.perf_counter()
            forecasts[label] = found = member.predict(dataset, ends).cpu()
            rate = len(ends) / (time.perf_counter() - began)

            loaded = PretrainedMember.load(
                member.recipe, member.shape, [{**member.shared, **member.save()[0]}]
            )
            expected = loaded.predict(WindowDataset(problem), ends[:4])
            distance = float((found[:, :4] - expected).norm() / expected.norm())
            steps = f", {size.steps} steps of LoRA in {fitting:.1f} s" * finetune
            print(
                f"{label}: {rate:,.0f} series a second{steps}, {distance:.1e} from a CPU's forecast",
                flush=True,
            )
            failures += [f"the {label} forecast"] * (not distance <= TOLERANCE)
    return failures + ["fine-tuning, which changed nothing"] * torch.equal(*forecasts.values())
