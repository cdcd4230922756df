"""A pack: replicas of one configuration in one model, whose weights have a leading replica axis R.

A pack's batch holds the first replica's examples, then as many of the second's, and so on.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from forecast_platform.models.inputs import Batch, Steps
from forecast_platform.models.model import Model


def pack(models: Sequence[Model], device: torch.device) -> Model:
    """Lone models whose network can pack, as one on that device. It holds copies of their weights."""
    states = [model.state_dict() for model in models]
    stacked = {key: torch.stack([state[key].to(device) for state in states]) for key in states[0]}
    return _with_state(models[0], stacked, (len(models),)).to(device)


def placed(model: Model, device: torch.device) -> Model:
    """The model on a device. Unlike `to`, this leaves the original where it is."""
    state = {key: value.to(device) for key, value in model.state_dict().items()}
    return _with_state(model, state, model.replica_axis).to(device)


def size_of(model: Model) -> int:
    """In bytes."""
    return sum(value.nbytes for value in model.state_dict().values())


def selected(model: Model, rows: Sequence[int]) -> Model:
    """A pack of some of a pack's replicas."""
    state = {key: value[list(rows)] for key, value in model.state_dict().items()}
    return _with_state(model, state, (len(rows),))


def replica_state(model: Model, row: int) -> dict[str, Tensor]:
    """A copy of one replica's `state_dict`, as a lone model has it."""
    if not model.replica_axis:
        return {key: value.clone() for key, value in model.state_dict().items()}
    return {key: value[row].clone() for key, value in model.state_dict().items()}


def repeated(batch: Batch, model: Model) -> Batch:
    """The batch once for each replica of the model."""
    if model.replicas == 1:
        return batch

    def repeat(part: Tensor | Steps | None) -> Any:
        if isinstance(part, Steps):
            return Steps(part.table, repeat(part.index))
        return None if part is None else torch.cat([part] * model.replicas)

    return Batch(**{name: repeat(part) for name, part in vars(batch).items()})


def _with_state(model: Model, state: Mapping[str, Tensor], replica_axis: tuple[int, ...]) -> Model:
    """A copy of the model around other tensors. What is not in its `state_dict` is fixed, and so shared."""
    memo: dict[int, object] = {id(part): part for part in (*model.buffers(), model.config, model.shape)}
    for key, own in model.state_dict(keep_vars=True).items():
        is_weight = isinstance(own, nn.Parameter)
        memo[id(own)] = nn.Parameter(state[key], own.requires_grad) if is_weight else state[key]
    copied = copy.deepcopy(model, memo)
    copied.replica_axis = replica_axis
    return copied
