"""Running a pretrained network: in batches, timed, and never twice on the same inputs."""

import hashlib
import time
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from forecast_platform.members.base import State, as_bytes, as_tensor
from forecast_platform.members.pretrained.checkpoints import Checkpoint, too_large
from forecast_platform.members.pretrained.families import Group
from forecast_platform.members.pretrained.finetuning import with_adapter
from forecast_platform.training.devices import is_out_of_memory

ADAPTER, _KEPT = "adapter.", "forecasts."
_BATCH_TOKENS = {"cpu": 2**10, "cuda": 2**15}
_BATCH_ROWS = 256
"""Chronos-2 weighs every row of a batch against every other, before it masks those of other groups."""
_REMEMBERED_VALUES = 2**24
_DIGEST = 16


class Predictor:
    def __init__(self, checkpoint: Checkpoint, horizon: int, state: State) -> None:
        self.checkpoint, self._horizon = checkpoint, horizon
        self.adapter, self._kept = _under(ADAPTER, state), _under(_KEPT, state)
        self._forecasts: dict[bytes, Tensor] = {}
        """By a digest of their inputs."""
        if self._kept:
            keys, values = self._kept["keys"].view(-1, _DIGEST), self._kept["values"]
            forecasts = values.split(self._kept["sizes"].tolist())
            self._forecasts.update(zip(map(as_bytes, keys), forecasts, strict=True))
        self.seconds, self.tokens = 0.0, 0
        """Of all that it has run: one core's time, or the GPU's."""

    @cached_property
    def network(self) -> Any:
        return (
            with_adapter(self.checkpoint.build(), self.adapter) if self.adapter else self.checkpoint.network
        )

    def fresh(self) -> "Predictor":
        """The same network, with nothing remembered or timed."""
        other = Predictor(self.checkpoint, self._horizon, prefixed(ADAPTER, self.adapter))
        other.network = self.network
        return other

    def release(self) -> None:
        """Frees the GPU."""
        if "network" in vars(self):
            self.network.cpu()

    @property
    def state(self) -> State:
        """The adapter, if it was fine-tuned, and the forecasts that it was told to keep."""
        return prefixed(ADAPTER, self.adapter) | prefixed(_KEPT, self._kept)

    def keep_forecasts(self) -> None:
        """Those so far go into its state, so that another process need not make them again."""
        if forecasts := list(self._forecasts.values()):
            keys, sizes = as_tensor(b"".join(self._forecasts)), torch.tensor(list(map(len, forecasts)))
            self._kept = {"keys": keys, "sizes": sizes, "values": torch.cat(forecasts)}

    def forecast(self, groups: Iterable[Group], device: torch.device) -> Tensor:
        """[series of all the groups, deciles, H], on the CPU."""
        if sum(forecast.numel() for forecast in self._forecasts.values()) > _REMEMBERED_VALUES:
            self._forecasts.clear()
        keys, wanted, values = [], {}, 0
        for group in groups:
            keys.append(key := _digest(group))
            if key not in self._forecasts:
                wanted[key], values = group, values + group.rows * group.length
            if values > _REMEMBERED_VALUES:
                self._run(wanted, device)
                wanted, values = {}, 0
        self._run(wanted, device)
        return torch.cat([self._forecasts[key] for key in keys])

    def _run(self, wanted: dict[bytes, Group], device: torch.device) -> None:
        """Longest first, as a batch is padded to its longest history."""
        waiting, family = sorted(wanted, key=lambda key: wanted[key].length), self.checkpoint.family
        clock: Callable[[], float] = time.process_time if device.type == "cpu" else time.monotonic
        while waiting:
            keys, rows = [waiting[-1]], wanted[waiting.pop()].rows
            tokens = family.tokens(wanted[keys[0]].length, self._horizon)
            most = min(_BATCH_TOKENS[device.type] // tokens, _BATCH_ROWS)
            while waiting and rows + wanted[waiting[-1]].rows <= most:
                rows += wanted[waiting[-1]].rows
                keys.append(waiting.pop())
            groups, network = [wanted[key] for key in keys], self.network
            try:
                network.to(device)
                began = clock()
                with torch.random.fork_rng([]), torch.no_grad():
                    forecasts = family.forecast(network, groups, self._horizon).float().sort(1).values
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                raise too_large(self.checkpoint.source, f"the memory of the {device.type} device") from None
            self.seconds, self.tokens = self.seconds + clock() - began, self.tokens + rows * tokens
            sizes = [len(group.history) for group in groups]
            self._forecasts.update(zip(keys, forecasts.split(sizes), strict=True))


def prefixed(prefix: str, state: State) -> dict[str, Tensor]:
    return {prefix + key: value for key, value in state.items()}


def _under(prefix: str, state: State) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def _digest(group: Group) -> bytes:
    digest = hashlib.sha256()
    for part in (group.history, group.past, group.known):
        digest.update(repr(part.shape).encode() + as_bytes(part))
    return digest.digest()[:_DIGEST]
