"""Named tensors in parts, as `part/name`. Safetensors stores no nested mappings."""

from collections.abc import Mapping

from torch import Tensor


def joined(parts: Mapping[str, Mapping[str, Tensor]]) -> dict[str, Tensor]:
    return {f"{part}/{key}": value for part, state in parts.items() for key, value in state.items()}


def part_of(tensors: Mapping[str, Tensor], part: str) -> dict[str, Tensor]:
    prefix = f"{part}/"
    return {key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)}
