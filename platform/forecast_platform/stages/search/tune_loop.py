"""Ray Tune's control loop. It runs in a process of its own, which leaves the driver free for the results."""

from contextlib import suppress
from typing import Any

import ray
from ray import tune
from ray.tune.experiment import Trial

from forecast_platform.cluster.worker import Kit, Worker


class _Trial(tune.Trainable):
    """Tune reuses the actor, and with it the worker and the data that it has prepared."""

    def setup(self, config: dict[str, Any], kit: Kit) -> None:  # type: ignore[override]
        self._kit = kit
        self._worker: Worker | None = None

    def step(self) -> dict[str, Any]:
        outcome = None
        with suppress(ray.exceptions.RayActorError):
            self._worker = self._worker or Worker(self._kit)
            outcome = self._worker.train_next()
        return {"done": True, "score": outcome and outcome.attempt.score}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True


class _Openings(tune.search.Searcher):
    """Opens as many trials as the driver has a use for. Optuna fills each in when its actor is ready."""

    def __init__(self, desk: Any, slots: int) -> None:
        super().__init__()
        self._desk, self._slots = desk, slots
        self._open: set[str] = set()

    def suggest(self, trial_id: str) -> Any:
        if len(self._open) >= self._slots:
            return None
        demand = _demand(self._desk)
        if demand is None:
            return self.FINISHED
        if len(self._open) >= max(demand, 1):
            return None
        self._open.add(trial_id)
        return {}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        self._open.discard(trial_id)

    def save(self, checkpoint_path: str) -> None:
        """The experiment's folder is the record; Tune is never restored."""


class _Closing(tune.Stopper):
    def __init__(self, desk: Any) -> None:
        self._desk = desk

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return _demand(self._desk) is None


class _Troubles(tune.Callback):
    def __init__(self, desk: Any) -> None:
        self._desk = desk

    def on_trial_error(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        self._desk.ask.remote("trouble", str(trial.get_error() or "The worker died."))


def _demand(desk: Any) -> int | None:
    """None once the desk is closed."""
    try:
        return int(ray.get(desk.demand.remote()))
    except ray.exceptions.RayActorError:
        return None


def run(kit: Kit, slots: int, resources: dict[str, float], scratch: str) -> None:
    tune.run(
        tune.with_parameters(_Trial, kit=kit),
        name="search",
        storage_path=scratch,
        search_alg=_Openings(kit.desk, slots),
        num_samples=-1,
        resources_per_trial=tune.PlacementGroupFactory([resources]),
        reuse_actors=True,
        stop=_Closing(kit.desk),
        # Tune reads its results back when it ends, and complains of each that has no file.
        callbacks=[_Troubles(kit.desk), tune.logger.JsonLoggerCallback()],
        raise_on_failed_trial=False,
        verbose=0,
    )
