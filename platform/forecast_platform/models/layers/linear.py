"""What the layers of a pack are made from: weights with a replica axis, and their products."""

import torch
from torch import Tensor, nn


def uniform(*size: int, bound: float) -> nn.Parameter:
    """A parameter drawn evenly from ±`bound`."""
    return nn.Parameter(torch.empty(size).uniform_(-bound, bound))


def by_replica(weight: Tensor, axes: int) -> Tensor:
    """A weight that has `axes` axes in a lone network, with the replica axis first: 1 long, if it is lone."""
    return weight if weight.ndim > axes else weight.unsqueeze(0)


def affine(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Each replica's x @ weight + bias: [R, M, inputs] to [R, M, outputs]."""
    return torch.baddbmm(by_replica(bias, 1).unsqueeze(1), x, by_replica(weight, 2))
