"""Dropout in which each replica of a pack follows its own seed."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from forecast_platform.models.upload import upload

_OFFSETS = 1 << 18
_DRAWN_AT_ONCE = 2048


class MaskOffsets:
    """For each replica, a stream of random offsets that follows from its seed alone.

    A step's offsets lie in one tensor, which `advance` overwrites, so that a CUDA graph reads new ones.
    """

    def __init__(self, seeds: Sequence[int], device: torch.device) -> None:
        self._generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        self._stream = torch.empty(0, len(seeds), dtype=torch.int64, device=device)
        self._step, self._used = self._stream.clone(), 0

    def advance(self) -> None:
        """Before each step."""
        if len(self._step):
            self._step.copy_(self._take(len(self._step)))

    def rewind(self) -> None:
        """At the start of each forward pass."""
        self._used = 0

    def draw(self) -> Tensor:
        """[R]"""
        if self._used == len(self._step):
            self._step = torch.cat([self._step, self._take(1)])
        self._used += 1
        return self._step[self._used - 1]

    def state(self) -> dict[str, Tensor]:
        generators = torch.stack([generator.get_state() for generator in self._generators])
        return {"generators": generators, "stream": self._stream, "step": self._step}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for generator, own in zip(self._generators, state["generators"], strict=True):
            generator.set_state(own.clone())
        self._stream, self._step = (state[key].to(self._stream.device) for key in ("stream", "step"))

    def keep(self, rows: Sequence[int]) -> None:
        self._generators = [self._generators[row] for row in rows]
        self._stream, self._step = self._stream[:, list(rows)], self._step[:, list(rows)]

    def _take(self, count: int) -> Tensor:
        while len(self._stream) < count:
            streams = [torch.randint(_OFFSETS, (_DRAWN_AT_ONCE,), generator=g) for g in self._generators]
            more = upload(torch.stack(streams, 1).numpy(), self._stream.device)
            self._stream = torch.cat([self._stream, more])
        taken, self._stream = self._stream[:count], self._stream[count:]
        return taken


class Dropout(nn.Module):
    """`nn.Dropout`, whose mask is a stretch of one long random sequence, from a random offset.

    So one copy gives every replica a mask of its own, the same in any pack and on any device.
    """

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate
        self.offsets: MaskOffsets | None = None
        """Set on a pack, whose inputs have the replica axis first. Without it, torch's seed decides."""
        self._in_use: dict[int, Tensor] = {}
        """A CUDA graph goes on reading these sequences, even once the cache has dropped them."""

    def extra_repr(self) -> str:
        return f"rate={self.rate}"

    @property
    def active(self) -> bool:
        return self.training and self.rate > 0

    def mask(self, size: Sequence[int], like: Tensor) -> Tensor:
        """0 where an element is dropped, and elsewhere the factor that keeps the mean."""
        offsets = self.offsets.draw() if self.offsets else torch.randint(_OFFSETS, (1,), device=like.device)
        length = math.prod(size) // len(offsets)
        sequence = _sequence(self.rate, 1 << (length + _OFFSETS).bit_length(), like.dtype, like.device)
        self._in_use[len(sequence)] = sequence
        return sequence.unfold(0, length, 1).index_select(0, offsets).view(size)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.mask(x.shape, x) if self.active else x


@lru_cache(maxsize=8)
def _sequence(rate: float, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    kept = np.random.default_rng(0).random(length, np.float32) >= rate
    return upload(kept, device).to(dtype) / (1 - rate)
