"""Tune's searcher. Tune's own `OptunaSearch` holds one study, and a search has one for each model."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from optuna.samplers import BaseSampler
from ray.tune.search import Searcher

from forecast_platform.errors import InputError
from forecast_platform.members.registry import recipe_of
from forecast_platform.training.records import Attempt, Job
from forecast_platform.tuning.budget import SearchBudget
from forecast_platform.tuning.promotion import Promotion, Promotions
from forecast_platform.tuning.sizes import Affordable
from forecast_platform.tuning.space import Point, Space
from forecast_platform.tuning.study import Study

Refit = Literal["none", "best", "all"]
"""Which trials also train on all the rows. `best` are those that beat every trial before them."""
Objective = Callable[[Sequence[Attempt]], Mapping[int, float]]
"""What the search minimises, for all the finished trials, by their numbers. Earlier values may change."""

_NEW_POINTS = 2
"""A model tries so many between two trials that it trains for longer."""


def own_scores(trials: Sequence[Attempt]) -> dict[int, float]:
    return {trial.job.number: trial.score for trial in trials if trial.score is not None}


class OptunaSearcher(Searcher):
    def __init__(
        self,
        spaces: Sequence[Space],
        sampler: str | BaseSampler,
        budget: SearchBudget,
        seed: int,
        done: Sequence[Attempt],
        affordable: Affordable = lambda space, point: True,
        refit: Refit = "none",
        *,
        complete: Callable[[str, dict[str, Any]], dict[str, Any]] = lambda model, settings: settings,
        objective: Objective = own_scores,
        promotions: Promotions | None = None,
        publish: Callable[[bytes], str] = lambda _: "",
        window_seconds: float = math.inf,
    ) -> None:
        """`complete` fills in a model's settings as its worker would, for a scheduler to read and change.

        `publish` puts a checkpoint where a worker can read it, and says where.
        `window_seconds` is how long a member that is not a network may take to forecast one window.
        """
        super().__init__(metric="score", mode="min")
        self._budget, self._seed, self._refit, self._objective = budget, seed, refit, objective
        self._promotions, self._publish, self._window_seconds = promotions, publish, window_seconds
        self._complete = complete
        # A trial that was interrupted leaves its number, and with it its MLflow run, to the next.
        taken = {attempt.job.number for attempt in done}
        self._numbers = (number for number in itertools.count() if number not in taken)
        # A sampler keeps state for one study, so each further model gets a copy.
        samplers = [sampler, *(copy.deepcopy(sampler) for _ in spaces[1:])]
        self._studies = {
            space.model: Study(space, own, seed + len(done), affordable)
            for space, own in zip(spaces, samplers, strict=True)
        }
        done = [attempt for attempt in done if attempt.job.model in self._studies]
        for attempt in done:
            self._studies[attempt.job.model].tell(attempt)
        self._finished = [attempt for attempt in done if _has_score(attempt)]
        # A network whose longer training was abandoned at a deadline still has its checkpoint.
        ended = (a for a in done if a.status != "pruned" or not recipe_of(a.job.model).is_neural)
        self._promoted = {attempt.job.continues for attempt in ended if attempt.job.continues is not None}
        self._new_points = dict.fromkeys(self._studies, _NEW_POINTS if done else 0)
        """By model, since its last promotion. A round begins with one."""
        self._revalue()
        self.jobs: dict[str, Job] = {}
        """By Tune's id, the trials that have not ended."""
        self._limits: dict[str, dict[str, Any]] = {}
        self._charged: dict[str, str] = {}
        """The model whose time each takes, which a clone of another model's trial still does."""

    def suggest(self, trial_id: str) -> Any:
        ranked = [self._studies[model] for model in self._budget.ranked()]
        for study in ranked:
            model = study.space.model
            if self._new_points[model] >= _NEW_POINTS and (promotion := self._promotion(study.space)):
                return self._promote(trial_id, promotion)
            if (point := study.ask()) is not None:
                self._new_points[model] += 1
                return self._try(trial_id, study.space, point, repeat=False)
            if promotion := self._promotion(study.space):
                return self._promote(trial_id, promotion)
        # Where every point has been tried, a count of trials is made up with new seeds.
        if ranked and self._budget.counted:
            return self._try(trial_id, ranked[0].space, ranked[0].best, repeat=True)
        return Searcher.FINISHED

    def tell(self, trial_id: str, attempt: Attempt, checkpoint: bytes = b"") -> None:
        job, finished = self.jobs.pop(trial_id), _has_score(attempt)
        del self._limits[trial_id]
        self._budget.end(self._charged.pop(trial_id), job.number, attempt.own_seconds, finished=finished)
        study = self._studies[job.model]
        study.tell(attempt)
        if finished:
            self._finished.append(attempt)
            self._revalue()
            if self._promotions:
                self._promotions.offer(study.space, attempt, checkpoint, self._ranked(job.model))

    def adopted(self, trial_id: str, config: dict[str, Any]) -> dict[str, Any]:
        """Population-based training gives a trial another's whole config, perturbed. It keeps its own number
        and limits, and is recorded with the new settings, unless its model refuses them."""
        own = self.jobs[trial_id]
        if config["number"] == own.number:
            return config
        source = next(job for job in self.jobs.values() if job.number == config["number"])
        before = self._complete(source.model, source.settings)
        flat = {
            key: config[key]
            for key in before.keys() - Job.model_fields.keys() - self._limits[trial_id].keys()
        }
        changes = {k: v for given in (config["settings"], flat) for k, v in given.items() if v != before[k]}
        try:
            settings = self._complete(source.model, before | changes)
        except InputError:
            settings = before
        searched = {key: settings[key] if key in changes else value for key, value in source.searched.items()}
        update = {"number": own.number, "settings": settings, "searched": searched}
        self.jobs[trial_id] = source.model_copy(update=update)
        return self._config(trial_id)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """`tell` hears of it, with the whole record."""

    def save(self, checkpoint_path: str) -> None:
        """The experiment's folder is the record. Tune is never restored."""

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def _revalue(self) -> None:
        self._values = self._objective(self._finished)
        for model, study in self._studies.items():
            study.revalue(self._values)
            if ranked := self._ranked(model):
                self._budget.rank(model, self._values[ranked[0].job.number])

    def _ranked(self, model: str) -> list[Attempt]:
        own = (trial for trial in self._finished if trial.job.model == model)
        return sorted(own, key=lambda trial: self._values[trial.job.number])

    def _promotion(self, space: Space) -> Promotion | None:
        ranked, seconds = self._ranked(space.model), self._budget.allowance(space.model)
        return self._promotions.next(space, ranked, self._promoted, seconds) if self._promotions else None

    def _promote(self, trial_id: str, promotion: Promotion) -> dict[str, Any]:
        assert self._promotions
        job, number = promotion.trial.job, next(self._numbers)
        self._promoted.add(job.number)
        self._new_points[job.model] = 0
        changes = {"settings": promotion.settings, "effort": promotion.effort, "continues": job.number}
        limits: dict[str, Any] = {}
        if checkpoint := self._promotions.checkpoints.get(job.number):
            limits = {"checkpoint": self._publish(checkpoint), "earlier_seconds": promotion.trial.seconds}
        else:
            changes["seed"] = self._seed + number
        return self._start(trial_id, job.model_copy(update=changes | {"number": number}), limits)

    def _try(self, trial_id: str, space: Space, point: Point, *, repeat: bool) -> dict[str, Any]:
        number, settings, effort = next(self._numbers), space.settings_at(point), 1.0
        if self._promotions:
            settings, effort = self._promotions.first_settings(space, settings)
        job = Job(
            kind="trial",
            number=number,
            model=space.model,
            settings=settings,
            searched=space.searched_at(point),
            seed=self._seed + number * repeat,
            effort=effort,
        )
        return self._start(trial_id, job, {"defaults": space.is_start(job.searched)})

    def _start(self, trial_id: str, job: Job, limits: dict[str, Any]) -> dict[str, Any]:
        best = min(own_scores(self._finished).values(), default=None) if self._refit == "best" else None
        self.jobs[trial_id] = job.model_copy(update={"refit": self._refit != "none", "refit_below": best})
        seconds, deadline = self._budget.start(job.model, job.number)
        self._charged[trial_id] = job.model
        self._limits[trial_id] = {
            "seconds": seconds,
            "deadline": deadline,
            "window_seconds": math.inf if recipe_of(job.model).is_neural else self._window_seconds,
            "lane": min(set(range(len(self.jobs))) - {other["lane"] for other in self._limits.values()}),
            "defaults": False,
            "checkpoint": "",
            "earlier_seconds": 0.0,
            "keeps_checkpoint": self._promotions is not None,
            **limits,
        }
        return self._config(trial_id)

    def _config(self, trial_id: str) -> dict[str, Any]:
        """A scheduler finds each of the model's settings both by its name and under `settings`."""
        job = self.jobs[trial_id]
        settings = self._complete(job.model, job.settings)
        return settings | job.model_dump() | {"settings": settings} | self._limits[trial_id]


def _has_score(attempt: Attempt) -> bool:
    return attempt.status == "finished" and attempt.score is not None and math.isfinite(attempt.score)
