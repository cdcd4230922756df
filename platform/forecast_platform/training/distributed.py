"""The workers that train one model together."""

from collections.abc import Iterable

import torch
from torch import Tensor, distributed


class Ranks:
    """The process group that is already initialised, or with `alone` a group of one that needs none."""

    def __init__(self, *, alone: bool = False) -> None:
        self.rank, self.size = (0, 1) if alone else (distributed.get_rank(), distributed.get_world_size())

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks."""
        if self.size == 1:
            return tensor
        shared = tensor.to("cuda" if distributed.get_backend() == "nccl" else "cpu", copy=True)
        distributed.all_reduce(shared)
        return shared.to(tensor.device)

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else bool(self.total(torch.tensor(float(flag))) > 0)

    def average(self, tensors: Iterable[Tensor]) -> None:
        """In place, in one exchange."""
        if self.size == 1 or not (parts := list(tensors)):
            return
        mean = self.total(torch.cat([part.flatten() for part in parts])) / self.size
        for part, values in zip(parts, mean.split([part.numel() for part in parts]), strict=True):
            part.copy_(values.view_as(part))
