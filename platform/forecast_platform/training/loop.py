"""The one training loop. It counts steps, checks on validation, and keeps each replica's best weights."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from forecast_platform.errors import WorkError
from forecast_platform.models.model import Model
from forecast_platform.models.packs import replica_state
from forecast_platform.training.learner import Learner
from forecast_platform.training.records import Check
from forecast_platform.training.states import joined, part_of

NOT_FINITE = "Its forecast of the validation part is not finite."


class Diverged(WorkError):
    """Training left the finite numbers, or came close."""


Trained = dict[str, Tensor] | Diverged
"""One replica's `state_dict`, or why it has none."""


@dataclass
class Progress:
    """One replica's. Filled in as training goes, so that it survives a failure."""

    curve: list[Check] = field(default_factory=list)
    steps: int = 0
    best_step: int = 0
    ending: Literal["done", "pruned", "out of time"] = "done"
    resumed: Mapping[str, Tensor] = field(default_factory=dict)
    """A checkpoint to go on from. A fit that ignores it starts afresh."""
    checkpoint: Callable[[], Mapping[str, Tensor]] | None = None
    """Set by a fit that can be resumed. It is called during `on_check`, or once the fit has ended."""


def train(
    learner: Learner,
    score: Callable[[Model], Sequence[float]],
    progresses: Sequence[Progress],
    on_check: Callable[[int, Check], bool],
    out_of_time: Callable[[], bool],
) -> list[Trained]:
    """Train each replica until its score stops falling, and give its best weights.

    `score` gives one for each row of a pack, NaN where the forecast is not finite.
    """
    ranks, count = learner.ranks, len(progresses)
    results: dict[int, Trained] = {}
    if count == 1:
        _resume(learner, progresses[0], results)
    best = [min((check.score for check in progress.curve), default=math.inf) for progress in progresses]
    while learner.replicas and learner.steps < learner.planned:
        losses = _steps_to_check(learner, progresses, out_of_time)
        model, going = learner.current(), []
        scores = score(model) if any(map(math.isfinite, losses)) else losses
        for row, (replica, loss, value) in enumerate(zip(learner.replicas, losses, scores, strict=True)):
            if not math.isfinite(loss):
                results[replica] = Diverged(f"The training loss was {loss} by step {learner.steps}.")
                continue
            if math.isnan(value):
                results[replica] = Diverged(NOT_FINITE)
                continue
            progress, check = progresses[replica], Check(step=learner.steps, loss=loss, score=value)
            progress.curve.append(check)
            if value < best[replica] or replica not in results:
                best[replica], results[replica] = value, replica_state(model, row)
                progress.best_step = check.step
            if ranks.any(ranks.rank == 0 and not on_check(replica, check)):
                progress.ending = "pruned"
            elif _is_improving(learner, progress) and learner.steps < learner.planned:
                going.append(row)
        if ranks.any(out_of_time()):
            for row in going:
                progresses[learner.replicas[row]].ending = "out of time"
            break
        learner.keep(going)
    return [results[replica] for replica in range(count)]


def _is_improving(learner: Learner, progress: Progress) -> bool:
    return learner.steps - progress.best_step < learner.config.patience * learner.check_every


def _resume(learner: Learner, progress: Progress, results: dict[int, Trained]) -> None:
    """Go on from a lone replica's checkpoint, if it has one that fits, and offer further ones."""
    curve = progress.curve

    def checkpoint() -> dict[str, Tensor]:
        checks = torch.tensor([[check.step, check.loss, check.score] for check in curve], dtype=torch.float64)
        best = results[0]
        assert not isinstance(best, Diverged)
        return joined({"learner": learner.state(), "best": best}) | {"curve": checks}

    progress.checkpoint = checkpoint
    if (state := part_of(progress.resumed, "learner")) and learner.fits(state):
        learner.restore(state)
        results[0] = part_of(progress.resumed, "best")
        curve += [
            Check(step=at, loss=loss, score=score) for at, loss, score in progress.resumed["curve"].tolist()
        ]
        progress.steps, progress.best_step = learner.steps, min(curve, key=lambda check: check.score).step
        learner.keep([0] if _is_improving(learner, progress) else [])


def _steps_to_check(
    learner: Learner, progresses: Sequence[Progress], out_of_time: Callable[[], bool]
) -> list[float]:
    """Each row's mean loss on the way."""
    ranks, losses = learner.ranks, []
    to_check = learner.check_every - learner.steps % learner.check_every
    for _ in range(min(to_check, learner.planned - learner.steps)):
        losses.append(learner.step())
        for replica in learner.replicas:
            progresses[replica].steps = learner.steps
        if ranks.size == 1 and out_of_time():
            break
    return (ranks.total(torch.stack(losses, 1).mean(1)) / ranks.size).tolist()


def train_for(
    learner: Learner, steps: Sequence[int], out_of_time: Callable[[], bool] = lambda: False
) -> list[Trained]:
    """Train each replica for a known number of steps, with no validation."""
    results: dict[int, Trained] = {}
    for stop in sorted(set(steps)):
        while learner.steps < stop and not out_of_time():
            learner.step()
        model = learner.current()
        weights = [name for name, _ in model.named_parameters()]
        for row, replica in enumerate(learner.replicas):
            if steps[replica] == stop:
                state = replica_state(model, row)
                finite = all(state[name].isfinite().all() for name in weights if name in state)
                results[replica] = state if finite else Diverged("The weights of the refit are not finite.")
        learner.keep([row for row, replica in enumerate(learner.replicas) if replica not in results])
    return [results[replica] for replica in range(len(steps))]
