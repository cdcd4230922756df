"""The search, and the records that it leaves."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from forecast_platform.cluster.process_state import handlers_kept
from forecast_platform.ensembling.weights import Cells
from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.trial_checkpoints import TrialCheckpoints
from forecast_platform.members.arrays import without_weights
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Attempt, Forwarding, Outcome
from forecast_platform.tuning.contribution import Contributions
from forecast_platform.workflow.allocation import finished, shortlist
from forecast_platform.workflow.session import Session, saved_forecast
from forecast_platform.workflow.spaces import spaces_of
from forecast_platform.workflow.steps.failures import reasons
from forecast_platform.workflow.strategies import NAMED

if TYPE_CHECKING:
    from forecast_platform.tuning.journal import Journal

_JOURNAL_SECONDS = 5.0
_CELLS = 2**14
"""Of the saved forecasts: enough to steer a search, at a few milliseconds a trial."""


def trials_wanted(experiment: Experiment) -> int:
    plan = experiment.plan
    if not plan.spaces or experiment.bags_chosen:
        return 0
    return max(0, (10**6 if plan.trials is None else plan.trials) - len(experiment.attempts("trial")))


def search(session: Session) -> None:
    experiment, budget, cluster = session.experiment, session.budget, session.cluster
    if not (cluster and trials_wanted(experiment)):
        return
    with handlers_kept():
        from forecast_platform.tuning import tuner
        from forecast_platform.tuning.searcher import own_scores
    if session.tasks:
        session.tasks.wait(cluster.workers - cluster.workers_per_trial)
    if not budget.allows_a_stage():
        return
    plan, done = experiment.plan, experiment.attempts("trial")
    spaces = list(spaces_of(experiment).values())
    title = f"Searching {', '.join(space.model for space in spaces)}"
    trials = session.round.trials or plan.trials
    session.listener.stage(title, None if budget.limited else trials, len(done))
    observer = _TrialRecords(session, done)
    try:
        tuner.search(
            cluster,
            experiment.training,
            spaces,
            observer,
            trials=trials,
            deadline=session.search_deadline(),
            seed=plan.seed,
            done=done,
            sampler=_strategy(session, "sampler"),
            scheduler=_strategy(session, "scheduler"),
            refit="none" if not plan.refit else "all" if plan.replicas else "best",
            objective=_contributions(session) if plan.replicas else own_scores,
            checkpoints=TrialCheckpoints(experiment.folder),
            effort=session.round.effort,
            window_seconds=budget.member_limits(1, cluster.workers, session.workload).window_seconds,
        )
    except BaseException:
        with contextlib.suppress(InputError, WorkError):
            observer.write_journals()
        raise
    observer.write_journals()


def _contributions(session: Session) -> Contributions:
    experiment, cells = session.experiment, Cells.of(session.trainer.dataset)
    cells = cells[np.sort(np.random.default_rng(0).permutation(len(cells.places))[:_CELLS])]
    return Contributions(
        lambda: finished(experiment.attempts("baseline")),
        lambda attempt: saved_forecast(experiment, attempt)[cells.places] - cells.actuals,
        cells.weights,
        cells.power,
    )


def _strategy(session: Session, key: str) -> Any:
    if not isinstance(own := session.options.get(key, ""), str):
        return own
    if (name := getattr(session.experiment.plan, key)) in NAMED[key]:
        return name
    session.note(
        WarningNote(
            f"the search began with the {key} {name}, which is not stored, so it goes on with "
            f"{NAMED[key][0]}. In Python, resume({key}=...) takes it again."
        )
    )
    return NAMED[key][0]


def refuse_failed_search(experiment: Experiment) -> None:
    trials = experiment.attempts("trial")
    if trials and all(trial.status == "failed" for trial in trials):
        raise WorkError(
            f"All {len(trials)} trials failed. {reasons(trials)} "
            f"A resume needs --trials above {len(trials)}, as failed trials are not repeated."
        )


def complete_journals(experiment: Experiment) -> None:
    """A killed command may have left them a few trials behind, and format 1 had none."""
    trials = experiment.attempts("trial")
    if any(
        count > experiment.journal_length(model)
        for model, count in Counter(a.job.model for a in trials).items()
    ):
        with handlers_kept(), _optuna_quiet():
            for model, journal in _journals(experiment, trials).items():
                experiment.record_journal(model, journal.text())


@contextlib.contextmanager
def _optuna_quiet() -> Iterator[None]:
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _journals(experiment: Experiment, trials: Iterable[Attempt]) -> dict[str, "Journal"]:
    from forecast_platform.tuning.journal import Journal

    journals = {model: Journal(space) for model, space in spaces_of(experiment).items()}
    for attempt in trials:
        journals[attempt.job.model].add(attempt)
    return journals


class _TrialRecords(Forwarding):
    def __init__(self, session: Session, done: Sequence[Attempt]) -> None:
        super().__init__(session)
        self._experiment, self._leaders = session.experiment, shortlist(done)
        self._journals, self._written = _journals(session.experiment, done), time.monotonic()
        self._behind = set(self._journals)

    def ended(self, outcome: Outcome) -> None:
        """Only a trial that may join the blend needs its weights; in a `search`, only the best so far."""
        attempt = outcome.attempt
        if attempt.status == "finished":
            self._leaders = shortlist([*self._leaders, attempt])
            wanted = self._leaders if self._experiment.plan.replicas else self._leaders[:1]
            outcome = outcome if attempt in wanted else without_weights(outcome)
        super().ended(outcome)
        self._journals[attempt.job.model].add(attempt)
        self._behind.add(attempt.job.model)
        if time.monotonic() - self._written > _JOURNAL_SECONDS:
            self.write_journals()

    def write_journals(self) -> None:
        while self._behind:
            model = self._behind.pop()
            self._experiment.record_journal(model, self._journals[model].text())
        self._written = time.monotonic()
