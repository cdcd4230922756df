"""One model's Optuna study: it proposes hyperparameters, and learns how they did."""

import copy
import json
import math
import random
from collections.abc import Container, Mapping
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState, create_trial

from forecast_platform.errors import InputError
from forecast_platform.training.records import Attempt
from forecast_platform.tuning.coverage import untried_values
from forecast_platform.tuning.dimensions import Choice, Range
from forecast_platform.tuning.sizes import Affordable
from forecast_platform.tuning.space import Point, Space

_RANDOM_TRIALS = 4
_TRIES = 60


class _Storage(InMemoryStorage):
    """Optuna cannot change a finished trial's value, and what a trial adds to a blend changes with that."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[int, float] = {}
        """By Optuna's numbers."""

    def get_all_trials(
        self, study_id: int, deepcopy: bool = True, states: Container[TrialState] | None = None
    ) -> list[FrozenTrial]:
        trials = [copy.copy(trial) for trial in super().get_all_trials(study_id, deepcopy, states)]
        for trial in trials:
            if trial.number in self.values:
                trial.value = self.values[trial.number]
        return trials


class Study:
    """The defaults, an earlier study's best points and the portfolio come first. A sampler draws the others.

    With ten or twenty hyperparameters and as many trials, a draw of them all at once is all but random. So
    `tpe` keeps the best trial so far, and redraws only a few of its hyperparameters, more as trials gather.
    """

    def __init__(self, space: Space, sampler: str | BaseSampler, seed: int, affordable: Affordable) -> None:
        self.space, self._affordable, self._local = space, affordable, sampler == "tpe"
        self._random = random.Random(f"{space.model} {seed}")
        seed = self._random.getrandbits(32)
        if sampler == "tpe":
            sampler = TPESampler(
                n_startup_trials=_RANDOM_TRIALS, multivariate=False, constant_liar=False, seed=seed
            )
        self._storage = _Storage()
        self._study = optuna.create_study(
            storage=self._storage, sampler=RandomSampler(seed) if isinstance(sampler, str) else sampler
        )
        self._asked: dict[str, optuna.Trial] = {}
        self._seen: set[str] = set()
        self._tried: dict[str, Point] = {}
        """Those of the seen points that were given out."""
        for point in space.members:
            self._claim(point)
        earlier, portfolio = space.warm_start, space.portfolio * self._local
        self._queue = [*earlier[:1], space.start, *earlier[1:], *portfolio]
        self.best = space.start
        self._finished: dict[int, tuple[int, Point]] = {}
        """By a trial's number: Optuna's number for it, and its point."""
        self._failures, self._exhausted = 0, False

    def ask(self) -> Point | None:
        """A point that has not been tried and that the model accepts, or None if there seems to be none."""
        while self._queue:
            if self._claim(point := self._queue.pop(0)):
                return point
        for tries in range(_TRIES if self.space.settings else 0):
            if self._exhausted:
                break
            trial, point = self._draw(tries)
            if self._claim(point):
                if trial:
                    self._asked[_key(self.space.searched_at(point))] = trial
                return point
            if trial:
                self._tell(trial, None, TrialState.FAIL)
        self._exhausted = True
        return None

    def tell(self, attempt: Attempt) -> None:
        """Results arrive the same way from a worker and from an earlier command's records."""
        searched, record = attempt.job.searched, frozen_trial(self.space, attempt)
        self._seen.add(_key(searched))
        self._tried[_key(searched)] = searched
        self._failures += attempt.status == "failed"
        value = record.value if record.state == TrialState.COMPLETE else None
        # TPE ranks pruned trials below finished ones, and ignores failed ones, which it would repeat.
        state = TrialState.PRUNED if value is None else TrialState.COMPLETE
        steps = {0: record.value} if record.state == TrialState.PRUNED and record.value is not None else {}
        if trial := self._asked.pop(_key(searched), None):
            for step, score in steps.items():
                trial.report(score, step)
            self._tell(trial, value, state)
            number = trial.number
        else:
            given: Any = {"params": record.params, "distributions": record.distributions}
            self._study.add_trial(create_trial(state=state, value=value, intermediate_values=steps, **given))
            number = (
                self._storage.get_n_trials(self._storage.get_study_id_from_name(self._study.study_name)) - 1
            )
        if value is not None:
            self._finished[attempt.job.number] = (
                number,
                self.space.start | {k: searched[k] for k in record.params},
            )

    def revalue(self, values: Mapping[int, float]) -> None:
        """What the sampler is to minimise, for every finished trial by its number."""
        self._storage.values = {own: values[number] for number, (own, _) in self._finished.items()}
        if self._finished:
            best = min(self._finished, key=values.__getitem__)
            # Where the defaults are a member of the blend, a trial must add to it to take their place.
            self.best = (
                self.space.start if self.space.members and values[best] >= 1 else self._finished[best][1]
            )

    def _draw(self, tries: int) -> tuple[optuna.Trial | None, Point]:
        space, keys = self.space, list(self.space.settings)
        if self._local:
            if tries >= _TRIES // 2:
                return None, space.random_point(self._random)
            untried = untried_values(space, self._tried.values(), self._random)
            # Until something works, each failure is a reason to look further afield.
            width = 2 + len(self._tried) // 4 + (0 if self._finished else 2 * self._failures)
            redrawn = self._random.sample(keys, min(len(keys), max(0, width + tries // 2 - len(untried))))
            kept = [key for key in keys if key not in redrawn and space.settings[key].holds(self.best[key])]
            given = {key: self.best[key] for key in kept} | untried
            self._study.enqueue_trial({key: _encode(value) for key, value in given.items()})
        trial, point = self._study.ask(), dict(self.best)
        for key, dimension in space.settings.items():
            if key in space.settings_at(point):
                try:
                    point[key] = _suggest(trial, key, dimension)
                except ValueError as error:
                    name = type(self._study.sampler).__name__
                    raise InputError(
                        f"{name} cannot draw {key} for {space.model}: {str(error).rstrip('.')}. "
                        "Give it a search space that it covers, or choose another sampler."
                    ) from None
        return trial, point

    def _tell(self, trial: optuna.Trial, value: float | None, state: TrialState) -> None:
        try:
            self._study.tell(trial, value, state)
        except RuntimeError as error:
            # A sampler that has run out of points calls `Study.stop`, which only `optimize` allows.
            if "Study.stop" not in str(error):
                raise
            self._exhausted = True

    def _claim(self, point: Point) -> bool:
        """Whether it is new, and can be trained. It then counts as tried."""
        space, searched = self.space, self.space.searched_at(point)
        if (key := _key(searched)) in self._seen:
            return False
        self._seen.add(key)
        if point != space.start and (space.refusal(point) or not self._affordable(space, point)):
            return False
        self._tried[key] = searched
        return True


def check_sampler(sampler: object) -> None:
    if not isinstance(sampler, BaseSampler):
        raise InputError(
            f"sampler cannot be a {type(sampler).__name__}. Give tpe, random or an Optuna sampler."
        )


def frozen_trial(space: Space, attempt: Attempt) -> FrozenTrial:
    """A stored trial as Optuna holds it."""
    job, score = attempt.job, attempt.score
    held = {k: d for k, d in space.settings.items() if k in job.searched and d.holds(job.searched[k])}
    value = score if score is not None and math.isfinite(score) else None
    states = {
        "finished": TrialState.FAIL if value is None else TrialState.COMPLETE,
        "pruned": TrialState.PRUNED,
    }
    state = states.get(attempt.status, TrialState.FAIL)
    return create_trial(
        state=state,
        value=None if state == TrialState.FAIL else value,
        params={key: _encode(job.searched[key]) for key in held},
        distributions={key: _distribution(dimension) for key, dimension in held.items()},
        intermediate_values={check.step: check.score for check in attempt.curve},
        user_attrs={"trial": job.number, "seed": job.seed}
        | ({"reason": attempt.reason} if attempt.reason else {}),
    )


def _key(searched: Point) -> str:
    return json.dumps(searched, sort_keys=True)


def _encode(value: Any) -> Any:
    """Optuna takes no lists."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def _distribution(dimension: Choice | Range) -> BaseDistribution:
    if isinstance(dimension, Choice):
        return CategoricalDistribution([_encode(choice) for choice in dimension.choices])
    if dimension.integer:
        return IntDistribution(int(dimension.low), int(dimension.high), log=dimension.log)
    return FloatDistribution(dimension.low, dimension.high, log=dimension.log)


def _suggest(trial: optuna.Trial, key: str, dimension: Choice | Range) -> Any:
    if isinstance(dimension, Choice):
        labels = [_encode(choice) for choice in dimension.choices]
        return dimension.choices[labels.index(trial.suggest_categorical(key, labels))]
    if dimension.integer:
        return trial.suggest_int(key, int(dimension.low), int(dimension.high), log=dimension.log)
    return dimension.tidy(trial.suggest_float(key, dimension.low, dimension.high, log=dimension.log))
