"""How well HCAN's classifiers classify, and how much they move the backbone, at two weights of their loss.

    python benchmarks/hcan_classifier.py ETTh1.csv [--steps 500]

It trains `hcan+dlinear --preset paper` at horizon 96, and reads the validation part.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.task import Task
from forecast_platform.models.hcan.evidence import classify
from forecast_platform.models.hcan.model import Hcan
from forecast_platform.models.model import Model
from forecast_platform.models.recipe import Recipe
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.learner import Learner

WEIGHTS = (1e-4, 1.0)


@torch.no_grad()
def accuracies(model: Hcan, dataset: WindowDataset) -> tuple[float, float, float]:
    """At the finest level: of the classifier, of the commonest class, and of the forecast's own class."""
    indices, shape, level = dataset.problem.sample, model.shape, model.levels[-1]
    batch = dataset.batch(indices, shape, shape.group)
    bounds, point = model.bounds[batch.series], Model.forward(model, batch)[..., model.median, :]
    label = classify(dataset.target(indices, batch.history, "equal").values, bounds)
    guesses = (
        level.evidence(level.features(point)).argmax(-2, keepdim=True),
        label.flatten().mode().values,
        classify(model(batch)[..., model.median, :], bounds),
    )
    return tuple(float((guess == label).float().mean()) for guess in guesses)


def gradient_share(learner: Learner) -> float:
    """The length of the classification's gradient on the backbone, over that plus the other losses'."""
    model, (batch, target), settings = learner.model, learner.draw(), learner.model.settings

    def gradient(weight: float) -> Tensor:
        model.settings = settings.model_copy(update={"classification": weight})
        loss = model.loss(batch, target, learner.steps / learner.planned)
        return torch.cat([one.flatten() for one in torch.autograd.grad(loss, [*model.network.parameters()])])

    others, whole = gradient(0.0), gradient(settings.classification)
    return float((whole - others).norm() / ((whole - others).norm() + others.norm()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--steps", type=int, default=500)
    options, task = parser.parse_args(), Task(horizon=96, split="8640,2880,2880", adjust=False)
    dataset = WindowDataset(Problem.of(read_panel(options.file, task.data).panel, task))
    print("| weight | classifier | commonest class | the forecast's class | share of the gradient |")
    print("|---" * 5 + "|")
    for weight in WEIGHTS:
        learner = Learner(Recipe.of("hcan+dlinear", {"hcan.classification": weight}, "paper"), dataset, [0])
        for _ in range(options.steps):
            learner.step()
        share = sum(gradient_share(learner) for _ in range(10)) / 10
        cells = [f"{accuracy:.1%}" for accuracy in accuracies(learner.current(), dataset)]
        print(f"| {weight:g} |", " | ".join(cells), f"| {share:.3%} |", flush=True)


if __name__ == "__main__":
    main()
