"""Choose one model's next settings with Optuna's TPE."""

import json
import math
import random
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState, create_trial

from forecast_platform.stages.search.dimensions import Choice, Range
from forecast_platform.stages.search.sizes import Affordable
from forecast_platform.stages.search.space import Point, Space
from forecast_platform.training.records import Attempt

_RANDOM_TRIALS = 4
_TRIES = 60


class Proposer:
    """Starts at the defaults, and lets TPE redraw a few settings of the best trial, more as trials gather.

    With ten or twenty settings and as many trials, a draw of all of them at once is all but random.
    """

    def __init__(self, space: Space, seed: int, affordable: Affordable) -> None:
        self.space, self._affordable = space, affordable
        self._random = random.Random(f"{space.model} {seed}")
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=_RANDOM_TRIALS,
            multivariate=False,
            constant_liar=False,
            seed=self._random.getrandbits(32),
        )
        self._study = optuna.create_study(sampler=sampler)
        self._distributions = {key: _distribution(dimension) for key, dimension in space.settings.items()}
        self._seen: set[str] = set()
        self._best, self._best_score = space.start, math.inf
        self._failures = 0

    def is_start(self, searched: Point) -> bool:
        return searched == self.space.searched_at(self.space.start)

    def propose(self) -> Point | None:
        """A point that has not been tried and that the model accepts, or None if there seems to be none."""
        if self._claim(self.space.start):
            return self.space.start
        keys = list(self.space.settings)
        # Until something works, each failure is a reason to look further afield.
        width = 2 + len(self._seen) // 4 + (2 * self._failures if math.isinf(self._best_score) else 0)
        for tries in range(_TRIES if keys else 0):
            if tries < _TRIES // 4:
                point = self._best | self._draw(self._random.sample(keys, min(len(keys), width + tries // 2)))
            else:
                point = self.space.random_point(self._random)
            if (
                self.space.refusal(point) is None
                and self._claim(point)
                and self._affordable(self.space, point)
            ):
                return point
        return None

    def repeat(self) -> Point:
        return self._best

    def learn(self, attempt: Attempt) -> None:
        """Results arrive the same way from a worker and from an earlier command's records."""
        searched, score = attempt.job.searched, attempt.score
        self._seen.add(_key(searched))
        held = {
            key: _encode(dimension, searched[key])
            for key, dimension in self.space.settings.items()
            if key in searched and dimension.holds(searched[key])
        }
        result: dict[str, Any]
        if attempt.status == "finished" and score is not None and math.isfinite(score):
            result = {"value": score}
            if score < self._best_score:
                self._best, self._best_score = self.space.start | {k: searched[k] for k in held}, score
        else:
            # TPE ranks pruned trials below finished ones, and ignores failed ones, which it would repeat.
            self._failures += attempt.status == "failed"
            scores = [check.score for check in attempt.curve if attempt.status == "pruned"]
            result = {"state": TrialState.PRUNED, "intermediate_values": {0: min(scores)} if scores else {}}
        distributions = {key: self._distributions[key] for key in held}
        self._study.add_trial(create_trial(params=held, distributions=distributions, **result))

    def _claim(self, point: Point) -> bool:
        key = _key(self.space.searched_at(point))
        new = key not in self._seen
        self._seen.add(key)
        return new

    def _draw(self, keys: list[str]) -> Point:
        trial = self._study.ask({key: self._distributions[key] for key in keys})
        # The whole point is added once it has a result, so this part of it must not count.
        self._study.tell(trial, state=TrialState.FAIL)
        return {key: _decode(self.space.settings[key], value) for key, value in trial.params.items()}


def _key(searched: Point) -> str:
    return json.dumps(searched, sort_keys=True)


def _distribution(dimension: Choice | Range) -> BaseDistribution:
    """A choice goes by its index, since Optuna takes no lists. Numbers in order inform each other."""
    if isinstance(dimension, Choice):
        count = len(dimension.choices)
        return (
            IntDistribution(0, count - 1) if dimension.is_ordered else CategoricalDistribution(range(count))
        )
    if dimension.integer:
        return IntDistribution(int(dimension.low), int(dimension.high), log=dimension.log)
    return FloatDistribution(dimension.low, dimension.high, log=dimension.log)


def _encode(dimension: Choice | Range, value: Any) -> Any:
    return dimension.choices.index(value) if isinstance(dimension, Choice) else value


def _decode(dimension: Choice | Range, value: Any) -> Any:
    return dimension.choices[value] if isinstance(dimension, Choice) else dimension.tidy(value)
