"""A pretrained model's weights: read once by the driver, handed to the workers, and kept in every bundle."""

import contextlib
import json
import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import safetensors.torch
import torch
from safetensors import safe_open
from torch import Tensor

from forecast_platform.errors import InputError
from forecast_platform.members.arrays import packed
from forecast_platform.members.base import State, as_bytes, as_tensor
from forecast_platform.members.pretrained import sources
from forecast_platform.training.devices import is_out_of_memory

_BYTES_A_WEIGHT = 8
"""In float32 to run, and twice in float16: as it is held, and on its way to a bundle or a worker."""

_held: weakref.WeakValueDictionary[str, "Checkpoint"] = weakref.WeakValueDictionary()
offered: dict[str, Callable[[], "Checkpoint"]] = {}
"""In a worker, by source: how to get the driver's copy."""


class Checkpoint(Mapping[str, Tensor]):
    """`config`, `licence`, and each weight under `model.`, in float16 wherever it fits that."""

    def __init__(self, source: str, state: State) -> None:
        self.source = source
        self._state = {key: state[key] for key in state if key.startswith(("config", "licence", "model."))}
        self.family = sources.family_of(as_bytes(state["config"]), source)

    @classmethod
    def read(cls, source: str) -> Self:
        folder = sources.folder_of(source)
        state = {"config": as_tensor((folder / sources.CONFIG).read_bytes())}
        if licence := sources.licence_of(source):
            state["licence"] = as_tensor(licence.encode())
        with safe_open(folder / sources.WEIGHTS, "pt") as file:
            names = file.keys()
            _check_memory(source, sum(math.prod(file.get_slice(name).get_shape()) for name in names))
            state |= {f"model.{name}": _halved(file.get_tensor(name), source) for name in names}
        return cls(source, state)

    @classmethod
    def unpacked(cls, source: str, content: bytes | np.ndarray) -> Self:
        return cls(source, safetensors.torch.load(bytes(content)))

    def __getitem__(self, key: str) -> Tensor:
        return self._state[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._state)

    def __len__(self) -> int:
        return len(self._state)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).unpacked, (self.source, np.frombuffer(packed(self), np.uint8))

    @property
    def licence(self) -> str:
        return f"licence: {as_bytes(self['licence']).decode()}" if "licence" in self else "no licence stated"

    def hold(self) -> Self:
        """While it lives, its source means this copy, in this process."""
        _held[self.source] = self
        return self

    @cached_property
    def network(self) -> Any:
        """For all the members that use it as it is."""
        return self.build()

    def build(self) -> Any:
        """In float32 on the CPU, with no download, and with no code but the library's."""
        sources.require(*self.family.packages)
        config, model = self.family.classes()
        weights = {key.removeprefix("model."): value for key, value in self.items() if "." in key}
        try:
            with quiet(), torch.random.fork_rng([]):
                network, loaded = model.from_pretrained(
                    None,
                    config=config.from_dict(json.loads(as_bytes(self["config"]))),
                    state_dict=weights,
                    dtype=torch.float32,
                    output_loading_info=True,
                )
        except Exception as error:
            if is_out_of_memory(error):
                raise too_large(self.source, "the memory") from None
            raise sources.damaged(self.source, f"its weights do not fit its {sources.CONFIG}") from error
        if missing := loaded["missing_keys"]:
            raise sources.damaged(self.source, f"it lacks the weight {min(missing)}")
        # With a name, peft would ask the Hub about it.
        network.name_or_path = network.config.name_or_path = ""
        return network


def named(source: str) -> Checkpoint:
    if source in _held:
        return _held[source]
    return (offered[source]() if source in offered else Checkpoint.read(source)).hold()


def too_large(source: str, where: str) -> InputError:
    return InputError(
        f"{source} is too large for {where}. Free some, or give --pretrained a smaller model, "
        "such as amazon/chronos-bolt-small."
    )


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Without the bars and the advice of `transformers`."""
    from transformers.utils import logging

    shown, verbosity = logging.is_progress_bar_enabled(), logging.get_verbosity()
    logging.disable_progress_bar()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if shown:
            logging.enable_progress_bar()


def _check_memory(source: str, weights: int) -> None:
    import psutil

    needed, free = _BYTES_A_WEIGHT * weights / 2**30, psutil.virtual_memory().available / 2**30
    if needed > free:
        raise too_large(source, f"the memory: it needs {needed:.1f} GiB, and {free:.1f} are free")


def _halved(weight: Tensor, source: str) -> Tensor:
    if not (weight.is_floating_point() and weight.numel()):
        return weight
    if not math.isfinite(largest := float(weight.abs().max())):
        raise sources.damaged(source, "some of its weights are not numbers")
    return weight.half() if largest < 6e4 else weight
