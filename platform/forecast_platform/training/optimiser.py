"""Fused AdamW, and its learning rate."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from forecast_platform.models.settings import Settings


class AdamW:
    """torch's update without its `Optimizer` class, which spends seconds importing the compiler."""

    def __init__(self, weights: Sequence[Tensor], weight_decay: float) -> None:
        self._weight_decay = weight_decay
        self._states = [(w, torch.zeros_like(w), torch.zeros_like(w), w.new_zeros(())) for w in weights]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        reached = [(weight.grad, weight, *rest) for weight, *rest in self._states if weight.grad is not None]
        gradients, weights, means, squares, steps = map(list, zip(*reached, strict=True))
        adamw(
            weights,
            gradients,
            means,
            squares,
            [],
            steps,
            fused=True,
            amsgrad=False,
            maximize=False,
            beta1=0.9,
            beta2=0.999,
            eps=1e-8,
            lr=rate,
            weight_decay=self._weight_decay,
        )

    def zero_grad(self) -> None:
        for weight, *_ in self._states:
            weight.grad = None


def learning_rate(config: Settings, step: int, planned: int) -> float:
    warmup = round(config.warmup * planned)
    if step < warmup:
        return config.learning_rate * (step + 1) / warmup
    done = (step - warmup) / max(1, planned - warmup)
    factors = {"constant": 1.0, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}
    return config.learning_rate * factors[config.schedule]
