"""An outcome's tensors as safetensors bytes, in named parts."""

from collections.abc import Mapping
from dataclasses import replace

import safetensors.torch
import torch
from torch import Tensor

from forecast_platform.training.records import Outcome
from forecast_platform.training.states import joined, part_of

_SAME = "same as the weights"
SAME_AS_WEIGHTS = {_SAME: torch.empty(0)}
"""The refit of a member that more rows do not change."""


def packed(tensors: Mapping[str, Tensor]) -> bytes:
    """Safetensors takes only tensors that are on the CPU, contiguous, and share no memory."""
    return safetensors.torch.save(
        {key: value.cpu().clone(memory_format=torch.contiguous_format) for key, value in tensors.items()}
    )


def packed_parts(parts: Mapping[str, Mapping[str, Tensor]]) -> bytes:
    return packed(joined(parts)) if parts else b""


def unpack(arrays: bytes, part: str) -> dict[str, Tensor]:
    """One part of an outcome's arrays: `weights`, `refit` or `saved`. Weights may be their own refit."""
    tensors = safetensors.torch.load(arrays)
    part = "weights" if part == "refit" and f"refit/{_SAME}" in tensors else part
    return part_of(tensors, part)


def with_refit(arrays: bytes, state: Mapping[str, Tensor]) -> bytes:
    """A network's arrays, with this in place of its refit."""
    tensors = safetensors.torch.load(arrays)
    return packed_parts({part: part_of(tensors, part) for part in ("weights", "saved")} | {"refit": state})


def without_weights(outcome: Outcome) -> Outcome:
    return replace(
        outcome,
        arrays=safetensors.torch.save({"saved/forecast": unpack(outcome.arrays, "saved")["forecast"]}),
    )
