"""Where HCAN loses to its backbone on ILI: at levels that training saw, or at those that it did not.

    python benchmarks/hcan_levels.py national_illness.csv

It trains `dlinear` and `hcan+dlinear` with `--preset paper` at horizon 24, and divides the test windows by
whether the mean of the look-back's last year lies within the range of such means in training.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.task import Task
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.arrays import unpack
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.members.trainer import Trainer
from forecast_platform.models.recipe import Recipe
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Job

MODELS, SEEDS = ("dlinear", "hcan+dlinear"), range(3)
LOOKBACK, YEAR = 104, 52


def is_familiar(dataset: WindowDataset, windows: WindowIndex) -> NDArray[np.bool_]:
    training = dataset.problem.training_windows(LOOKBACK)
    seen = dataset.history(training.by_series(np.arange(len(training))), YEAR).mean(1)
    seen, levels = seen.view(len(dataset.panel), -1), dataset.history(windows, YEAR).mean(1)
    return ((seen.amin(1)[windows.series] <= levels) & (levels <= seen.amax(1)[windows.series])).numpy()


def errors_of(trainer: Trainer, model: str, seed: int, windows: WindowIndex) -> Tensor:
    """[windows, horizon], standardised."""
    recipe = Recipe.of(model, {"lookback": LOOKBACK}, "paper")
    outcome = trainer.run(Job(kind="replica", number=0, model=model, settings=recipe.settings, seed=seed))
    shape = NetworkBag.shape_for(recipe, trainer.problem)
    bag = NetworkBag.load(recipe, shape, [unpack(outcome.arrays, "weights")])
    return bag.predict(trainer.dataset, windows)[0, :, bag.median] - trainer.dataset.actuals(windows).scaled


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    task = Task(horizon=24, split="0.7,0.1,0.2", adjust=False)
    trainer = Trainer(Problem.of(read_panel(parser.parse_args().file, task.data).panel, task), CPU)
    test = trainer.problem.windows("test")
    windows = test.thinned(len(test))
    familiar = is_familiar(trainer.dataset, windows)
    print("| model | level | windows | scaled_mse | by seed | mean error |")
    print("|---" * 6 + "|")
    for model in MODELS:
        errors = torch.stack([errors_of(trainer, model, seed, windows) for seed in SEEDS])
        for name, which in {"seen": familiar, "unseen": ~familiar}.items():
            scores = errors[:, which].square().mean((1, 2))
            by_seed = ", ".join(f"{score:.3f}" for score in scores)
            cells = f"{which.sum()} | {scores.mean():.3f} | {by_seed} | {errors[:, which].mean():+.2f}"
            print(f"| {model} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
