"""The workers that train one model together."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from forecast_platform.models.inputs import Batch, Target
from forecast_platform.models.model import Model


class Ranks:
    """The process group that is already initialised, or with `alone` a group of one that needs none."""

    def __init__(self, *, alone: bool = False) -> None:
        self.rank, self.size = (0, 1) if alone else (distributed.get_rank(), distributed.get_world_size())

    def shared_loss(self, model: Model) -> Callable[[Batch, Target, Tensor], Tensor]:
        """`model.loss`, whose backward pass leaves every rank with the mean of their gradients."""
        if self.size == 1:
            return model.loss
        # Batch statistics are averaged at each check. A user's network may leave a weight unused.
        return DistributedDataParallel(_Loss(model), broadcast_buffers=False, find_unused_parameters=True)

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


class _Loss(nn.Module):
    """DistributedDataParallel follows only what `forward` computes, and some weights serve the loss alone."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch, target: Target, progress: Tensor) -> Tensor:
        return self.model.loss(batch, target, progress)
