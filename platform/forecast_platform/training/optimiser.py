"""Fused AdamW, its learning rate, and clipping."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.optim.adamw import adamw

from forecast_platform.models.settings import Settings


class AdamW:
    """torch's update without its `Optimizer` class, which spends seconds importing the compiler."""

    def __init__(self, weights: Sequence[Tensor], weight_decay: float) -> None:
        self._weight_decay = weight_decay
        self._states = [(w, torch.zeros_like(w), torch.zeros_like(w), w.new_zeros(())) for w in weights]

    @torch.no_grad()
    def step(self, rate: float | Tensor) -> None:
        """A CUDA graph needs the rate as a float32 tensor on the device, where the step counts are too."""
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

    def state(self) -> dict[str, Tensor]:
        return {
            f"{place}.{name}": value
            for place, (_, *own) in enumerate(self._states)
            for name, value in zip(("mean", "square", "steps"), own, strict=True)
        }

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for key, value in self.state().items():
            value.copy_(state[key])

    def keep(self, rows: Sequence[int], weights: Sequence[Tensor]) -> None:
        """Go on with `weights`, which hold those rows of a pack."""
        index = torch.tensor(rows, device=weights[0].device)
        self._states = [
            (weight, mean[index], square[index], steps)
            for weight, (_, mean, square, steps) in zip(weights, self._states, strict=True)
        ]


@torch.no_grad()
def clip_by_replica(weights: Sequence[Tensor], most: float, replicas: int) -> None:
    """`clip_grad_norm_`, with a norm for each replica of a pack. A lone model counts as one replica."""
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    norms = torch.stack([vector_norm(gradient.reshape(replicas, -1), dim=1) for gradient in gradients], 1)
    factors = (most / (vector_norm(norms, dim=1) + 1e-6)).clamp_(max=1.0)
    for gradient in gradients:
        gradient.mul_(factors.view(-1, *[1] * (gradient.ndim - 1)) if replicas > 1 else factors[0])


def learning_rate(config: Settings, step: int, planned: int) -> float:
    warmup = round(config.warmup * planned)
    if step < warmup:
        return config.learning_rate * (step + 1) / warmup
    if config.schedule == "halving":
        checks = step * config.epochs // planned if config.epochs else step // config.check_every
        return config.learning_rate * 0.5 ** max(checks - 1, 0)
    done = min(1.0, (step - warmup) / max(1, planned - warmup))
    factors = {"constant": 1.0, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}
    return config.learning_rate * factors[config.schedule]
