"""Trials' checkpoints, as files on the driver's machine. They travel through Ray, so nodes share no disk."""

import uuid
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import ray
from ray import tune
from ray.tune.experiment import Trial
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from forecast_platform.cluster.ray_compat import beside_driver

_Result = TypeVar("_Result")

_KEPT = 2
"""Of a live trial. Population-based training may clone the one before the latest."""


def _node() -> str:
    return str(ray.get_runtime_context().get_node_id())


def _read(path: str) -> bytes:
    return Path(path).read_bytes()


def _write(path: str, content: bytes) -> None:
    Path(path).write_bytes(content)


@dataclass(frozen=True)
class CheckpointFiles:
    """Made by the driver, and used on any node."""

    folder: Path
    _driver_node: str = field(default_factory=_node)
    _placement: dict[str, Any] = field(default_factory=beside_driver)

    def write(self, content: bytes) -> str:
        path = str(self.folder / f"{uuid.uuid4().hex}.safetensors")
        self._on_driver_node(_write, path, content)
        return path

    def read(self, path: str) -> bytes:
        return self._on_driver_node(_read, path)

    def _on_driver_node(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        if _node() == self._driver_node:
            return function(*arguments)
        # A task would otherwise be confined to its trial's placement group.
        anywhere = PlacementGroupSchedulingStrategy(placement_group=None)  # type: ignore[arg-type]
        task: Any = ray.remote(function).options(**self._placement, scheduling_strategy=anywhere)
        result: _Result = ray.get(task.remote(*arguments))
        return result


class RemoveCheckpoints(tune.Callback):
    """Those that no trial can go on from. Tune's `num_to_keep` may remove one that a clone needs."""

    def __init__(self) -> None:
        self._saved: dict[Trial, list[str]] = defaultdict(list)

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def on_checkpoint(
        self, iteration: int, trials: list[Trial], trial: Trial, checkpoint: tune.Checkpoint, **info: Any
    ) -> None:
        self._saved[trial].append(checkpoint.path)
        needed = {one.checkpoint.path for one in trials if one.checkpoint and not one.is_finished()}
        for owner, paths in self._saved.items():
            for path in set(paths if owner.is_finished() else paths[:-_KEPT]) - needed:
                paths.remove(path)
                Path(path).unlink()

    def on_trial_complete(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        if path := trial.config["checkpoint"]:
            Path(path).unlink()
