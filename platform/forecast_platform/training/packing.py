"""How many replicas to pack, and what a pack costs. Estimates from sizes alone, so they need no device."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.models.inputs import Batch, Shape, Steps
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.shapes import shape_of, suited

_MOST = 64
_MEMORY_SHARE = 0.5
_WEIGHT_COPIES = 10
"""Live, averaged, best and refitted weights, gradients, Adam's two moments, and copies on their way out."""
_CPU_CACHE = 96e6
"""Bytes that a step may touch before a larger pack is slower for each replica."""
_BYTES_PER_OPERATOR = {False: 60e3, True: 2500e3}
"""How many bytes of a step take as long as the overhead of one operator: on a CPU, and graphed on an H100."""


class _Footprint(NamedTuple):
    """Of one replica's step."""

    weights: int
    activations: int
    """Both in bytes."""
    operators: int

    @property
    def touched(self) -> int:
        return 4 * self.weights + self.activations


def pack_size(recipe: Recipe, problem: Problem, *, gpu: bool, memory: float) -> int:
    """The most replicas worth packing on such a device, for a worker that has `memory` bytes."""
    if not recipe.is_neural or not recipe.can_pack:
        return 1
    footprint = _footprint_on(recipe, problem)
    fitting = _MEMORY_SHARE * memory / (_WEIGHT_COPIES * footprint.weights + 2 * footprint.activations)
    # The averaged and the best weights take room in the cache too, though not at every step.
    cached = _CPU_CACHE / (footprint.touched + 2 * footprint.weights)
    return max(1, int(min(_MOST, fitting, _MOST if gpu else cached)))


def pack_cost(recipe: Recipe, problem: Problem, size: int, *, gpu: bool) -> float:
    """The expected time of a pack of `size`, in single replicas. The operators' overhead is paid once."""
    if size <= 1 or not recipe.is_neural or not recipe.can_pack:
        return float(size)
    footprint = _footprint_on(recipe, problem)
    overhead = _BYTES_PER_OPERATOR[gpu] * footprint.operators
    return (overhead + size * footprint.touched) / (overhead + footprint.touched)


def _footprint_on(recipe: Recipe, problem: Problem) -> _Footprint:
    recipe = suited(recipe, problem)
    return _footprint(recipe, shape_of(recipe, problem))


@lru_cache(maxsize=64)
def _footprint(recipe: Recipe, shape: Shape) -> _Footprint:
    """Counts what autograd keeps from forward passes over one window and over two."""
    with torch.random.fork_rng([]), torch.enable_grad():
        model = recipe.build(shape)
        sizes: list[list[int]] = []

        def count(saved: Tensor) -> Tensor:
            sizes[-1].append(saved.numel() * saved.element_size())
            return saved.detach()

        for windows in (1, 2):
            sizes.append([])
            with torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
                model(_blank_batch(shape, windows))
    weights = sum(weight.numel() * weight.element_size() for weight in model.parameters())
    return _Footprint(weights, (sum(sizes[1]) - sum(sizes[0])) * recipe.training.batch_size, len(sizes[1]))


def _blank_batch(shape: Shape, windows: int) -> Batch:
    def steps(columns: int, length: int) -> Steps | None:
        index = torch.arange(windows * length).view(windows, 1, length)
        return Steps(torch.zeros(windows * length, columns), index) if columns else None

    return Batch(
        torch.zeros(windows, 1, shape.reach),
        torch.zeros(windows, 1, dtype=torch.int64),
        steps(shape.known, shape.lookback + shape.horizon),
        steps(shape.past, shape.lookback),
        torch.zeros(windows, 1, shape.static) if shape.static else None,
        torch.ones(windows, 1, 1),
        torch.zeros(windows, 1, 1),
    )
