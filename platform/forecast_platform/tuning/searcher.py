"""Tune's searcher. Tune's own `OptunaSearch` holds one study, and a search has one for each model."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, Literal

from optuna.samplers import BaseSampler
from ray.tune.search import Searcher

from forecast_platform.training.records import Attempt, Job
from forecast_platform.tuning.budget import SearchBudget
from forecast_platform.tuning.sizes import Affordable
from forecast_platform.tuning.space import Space
from forecast_platform.tuning.study import Study

Refit = Literal["none", "best", "all"]
"""Which trials also train on all the rows. `best` are those that beat every trial before them."""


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
    ) -> None:
        super().__init__(metric="score", mode="min")
        self._budget, self._seed, self._refit = budget, seed, refit
        self._scores = [a.score for a in done if a.status == "finished" and a.score is not None]
        # A trial that was interrupted leaves its number, and with it its MLflow run, to the next.
        taken = {attempt.job.number for attempt in done}
        self._numbers = (number for number in itertools.count() if number not in taken)
        # A sampler keeps state for one study, so each further model gets a copy.
        samplers = [sampler, *(copy.deepcopy(sampler) for _ in spaces[1:])]
        self._studies = {
            space.model: Study(space, own, seed + len(done), affordable)
            for space, own in zip(spaces, samplers, strict=True)
        }
        for attempt in done:
            if study := self._studies.get(attempt.job.model):
                study.tell(attempt)
        self.jobs: dict[str, Job] = {}
        """By Tune's id, the trials that have not ended."""
        self._lanes: dict[str, int] = {}

    def suggest(self, trial_id: str) -> Any:
        ranked = [self._studies[model] for model in self._budget.ranked()]
        for study in ranked:
            if (point := study.ask()) is not None:
                return self._config(trial_id, study, point, repeat=False)
        # Where every point has been tried, a count of trials is made up with new seeds.
        if ranked and self._budget.counted:
            return self._config(trial_id, ranked[0], ranked[0].best, repeat=True)
        return Searcher.FINISHED

    def tell(self, trial_id: str, attempt: Attempt) -> None:
        job = self.jobs.pop(trial_id)
        del self._lanes[trial_id]
        score = attempt.score if attempt.status == "finished" else None
        self._scores += [] if score is None else [score]
        self._budget.end(job.model, job.number, attempt.seconds, score=score)
        self._studies[job.model].tell(attempt)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """`tell` hears of it, with the whole record."""

    def save(self, checkpoint_path: str) -> None:
        """The experiment's folder is the record. Tune is never restored."""

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def _config(self, trial_id: str, study: Study, point: dict[str, Any], *, repeat: bool) -> dict[str, Any]:
        space, number = study.space, next(self._numbers)
        seed = self._seed + number * repeat
        settings, searched = space.settings_at(point), space.searched_at(point)
        job = Job(
            kind="trial",
            number=number,
            model=space.model,
            settings=settings,
            searched=searched,
            seed=seed,
            refit=self._refit != "none",
            refit_below=min(self._scores, default=None) if self._refit == "best" else None,
        )
        seconds, deadline = self._budget.start(space.model, number)
        self.jobs[trial_id] = job
        self._lanes[trial_id] = min(set(range(len(self.jobs))) - set(self._lanes.values()))
        limits = {"seconds": seconds, "deadline": deadline, "lane": self._lanes[trial_id]}
        return job.model_dump() | limits | {"defaults": space.is_start(searched)}
