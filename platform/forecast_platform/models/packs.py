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


def pack(models: Sequence[Model]) -> Model:
    """Lone models whose network can pack, as one. It holds copies of their weights."""
    states = [model.state_dict() for model in models]
    return _with_state(models[0], {key: torch.stack([s[key] for s in states]) for key in states[0]})


def selected(model: Model, rows: Sequence[int]) -> Model:
    """A pack of some of a pack's replicas."""
    return _with_state(model, {key: value[list(rows)] for key, value in model.state_dict().items()})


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


def _with_state(model: Model, state: Mapping[str, Tensor]) -> Model:
    """A copy of the model around other tensors. What is not in its `state_dict` is fixed, and so shared."""
    memo: dict[int, object] = {id(part): part for part in (*model.buffers(), model.config, model.shape)}
    for key, own in model.state_dict(keep_vars=True).items():
        is_weight = isinstance(own, nn.Parameter)
        memo[id(own)] = nn.Parameter(state[key], own.requires_grad) if is_weight else state[key]
    copied = copy.deepcopy(model, memo)
    copied.replica_axis = (len(next(iter(state.values()))),)
    return copied
