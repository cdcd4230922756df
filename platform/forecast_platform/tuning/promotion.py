"""Training the good trials for longer: from their checkpoints, or afresh if their kind saves none."""

from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

from forecast_platform.data.problem import Problem
from forecast_platform.members.effort import lengthened
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.training.records import CUT_SHORT, Attempt
from forecast_platform.tuning.space import Space, completed

_GOOD_SHARE = 3
"""The best one in so many of a model's finished trials is good."""
_MOST_GOOD = 4
"""Each may keep a checkpoint, of five times the size of its weights."""
_MOST_EFFORT = 64.0


@dataclass(frozen=True)
class Promotion:
    trial: Attempt
    settings: dict[str, Any]
    effort: float


@dataclass
class Promotions:
    problem: Problem
    checkpoints: MutableMapping[int, bytes]
    """By the trials' numbers."""
    effort: float = 1.0
    """How many times longer than at first this round's trials may train."""

    def first_settings(self, space: Space, settings: dict[str, Any]) -> tuple[dict[str, Any], float]:
        """Of a new point, with their effort. That grows more slowly than the good trials'."""
        if self.effort <= 1:
            return settings, 1.0
        whole, effort = completed(space.model, settings, self.problem), self.effort**0.5
        return self._longer(space, whole, effort), effort

    def next(
        self, space: Space, ranked: Sequence[Attempt], taken: set[int], seconds: float
    ) -> Promotion | None:
        """For the best good trial that is not `taken`, and can gain from so many `seconds`."""
        for trial in _good(ranked):
            resumable = trial.job.number in self.checkpoints
            promotion = None if trial.job.number in taken else self._plan(space, trial, resumable)
            if promotion is None:
                continue
            share = 0.5 if resumable else promotion.effort / trial.job.effort
            if share * trial.seconds <= seconds:
                return promotion
        return None

    def offer(self, space: Space, trial: Attempt, checkpoint: bytes, ranked: Sequence[Attempt]) -> None:
        """Keep the checkpoints of a model's good trials, and only until they have been continued."""
        continued = {one.job.continues for one in ranked}
        wanted = {one.job.number for one in _good(ranked)} - continued
        for number in {one.job.number for one in ranked}.intersection(self.checkpoints) - wanted:
            del self.checkpoints[number]
        if checkpoint and trial.job.number in wanted and self._plan(space, trial, resumable=True):
            self.checkpoints[trial.job.number] = checkpoint

    def _plan(self, space: Space, trial: Attempt, resumable: bool) -> Promotion | None:
        """None for a network with no checkpoint, which has stopped improving."""
        job, neural = trial.job, recipe_of(space.model).is_neural
        if neural and not resumable:
            return None
        if resumable and trial.reason == CUT_SHORT:
            effort = max(self.effort, job.effort)
            return Promotion(
                trial, self._longer(space, job.settings, effort / job.effort, trial.best_step), effort
            )
        if (effort := min(max(self.effort, 2 * job.effort), _MOST_EFFORT)) <= job.effort:
            return None
        settings = self._longer(space, job.settings, effort / job.effort, trial.best_step)
        grows = settings["max_steps"] > job.settings["max_steps"] if neural else settings != job.settings
        return Promotion(trial, settings, effort) if grows else None

    def _longer(
        self, space: Space, settings: dict[str, Any], factor: float, best_step: int = 0
    ) -> dict[str, Any]:
        if recipe_of(space.model).is_neural:
            return lengthened(recipe_of(space.model, settings), factor, space.pinned, best_step)
        longer = kind_of(space.model).longer(settings, factor, self.problem)
        return longer | {key: settings[key] for key in space.pinned}


def _good(ranked: Sequence[Attempt]) -> Sequence[Attempt]:
    """Of a model's finished trials, best first."""
    return ranked[: min(max(1, len(ranked) // _GOOD_SHARE), _MOST_GOOD)]
