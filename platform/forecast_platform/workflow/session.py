"""One process's work on an experiment: what its steps share, and who hears of their records."""

import contextlib
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import torch

from forecast_platform.budget.command import Budget, Round, Workload
from forecast_platform.budget.sizes import REWEIGHING_WINDOWS
from forecast_platform.budget.workers import threads_speed
from forecast_platform.cluster import Cluster
from forecast_platform.ensembling.weights import Cells
from forecast_platform.errors import InputError, WorkError
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import Listener
from forecast_platform.forecaster.adaptation import steps_to_adapt, stride_for
from forecast_platform.forecaster.bags import Bag
from forecast_platform.forecaster.group_scores import GroupScores, windows_for_groups
from forecast_platform.forecaster.past_errors import windows_for_dependence
from forecast_platform.members.arrays import unpack
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.notes import WarningNote
from forecast_platform.tracking import Tracker
from forecast_platform.training.dataset import CPU
from forecast_platform.training.records import Attempt, Check, Job, Observer, Outcome
from forecast_platform.workflow.dealing import Dealer
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.scoring import Assessment, scope_of
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workers import Workers, is_large

if TYPE_CHECKING:
    from forecast_platform.cluster.tasks import JobTasks


@dataclass
class Session(Observer):
    experiment: Experiment
    tracker: Tracker
    listener: Listener
    workers: Workers
    options: Options = field(default_factory=dict)
    """As this command was given them. A resume may have others."""
    notes: list[str] = field(default_factory=list)

    # What each step leaves for those after it.
    round: Round = field(default=Round(), init=False)
    tasks: "JobTasks | None" = field(default=None, init=False)
    pretrained_tasks: "JobTasks | None" = field(default=None, init=False)
    """The members that are being fitted beside the search."""
    searched: tuple[list[list[Attempt]], list[float]] | None = field(default=None, init=False)
    """The trials and the other members before the bags, and their weights."""
    members: list[tuple[list[Attempt], float]] = field(init=False)
    """The attempts of each bag that is delivered, and its weight. The weightiest as scored comes first."""
    assessment: Assessment = field(init=False)
    calibration: Calibration = field(init=False)
    groups: GroupScores | None = field(default=None, init=False)
    forecast: pd.DataFrame | None = field(init=False)
    result: Result = field(init=False)
    writing: Future[None] | None = field(default=None, init=False)
    """The scored bundle, which is written while the driver goes on."""

    @cached_property
    def budget(self) -> Budget:
        """The rounds that ended before an interruption have used their part of it."""
        plan = self.experiment.plan
        return Budget(plan.budget, self.listener.began - self.experiment.history().seconds_of(plan))

    @property
    def cluster(self) -> Cluster | None:
        return self.workers.cluster

    @cached_property
    def speed(self) -> float:
        """How many times faster than one core the work that follows training will run."""
        problem, here = self.experiment.problem, threads_speed(torch.get_num_threads())
        if self.cluster and is_large(problem) and not self.experiment.plan.joint:
            return max(here, min(self.cluster.workers, len(problem.panel)))
        return here

    @cached_property
    def workload(self) -> Workload:
        problem, scope = self.experiment.problem, scope_of(self.experiment)
        series, horizon = len(problem.panel), problem.horizon
        logged = series * steps_to_adapt(horizon) / stride_for(horizon) * ("test" in scope.parts)
        plan, training = self.experiment.plan, self.experiment.training
        reweighing = min(REWEIGHING_WINDOWS, len(training.windows("test"))) * (plan.command == "run")
        in_driver = (len(training.sample) + reweighing) / threads_speed(torch.get_num_threads())
        series += windows_for_groups(problem, scope.parts)
        measuring = logged / self.speed + windows_for_dependence(problem, scope.parts)
        by_all = in_driver + (scope.forecasts(problem) + series) / self.speed + measuring * scope.complete
        if layout := plan.shards:
            each = layout.series / min(self.cluster.workers if self.cluster else 1, len(layout.filled))
            return Workload(by_all + each, measuring + each * steps_to_adapt(horizon) / stride_for(horizon))
        return Workload(by_all, measuring * (not scope.complete))

    @cached_property
    def background(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1)

    @cached_property
    def dealer(self) -> Dealer:
        return Dealer.of(self.experiment)

    @cached_property
    def trainer(self) -> Trainer:
        """For what is worked out in the driver itself."""
        return Trainer(self.experiment.training, CPU)

    @cached_property
    def cells(self) -> Cells:
        """Of validation, which the members' saved forecasts are of."""
        return Cells.of(self.trainer.dataset)

    def search_deadline(self) -> float:
        """By `time.time`, for this round."""
        assert self.cluster
        experiment, plan = self.experiment, self.experiment.plan
        # The first round's search may have had some of its time before an interruption.
        earlier = [] if plan.round or self.round.number > 1 else experiment.attempts("trial")
        spent = compute_of(earlier) / self.cluster.workers
        return self.budget.search_deadline(alone=not plan.replicas, spent=spent)

    @property
    def elapsed(self) -> float:
        return time.time() - self.listener.began

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.listener.note(text)

    def started(self, job: Job) -> None:
        self.tracker.started(job)
        self.listener.started(job)

    def checked(self, job: Job, check: Check) -> None:
        self.tracker.checked(job, check)
        self.listener.checked(job, check)

    def lost(self, jobs: Sequence[Job], reason: str) -> None:
        first, pack = jobs[0], f" with its pack of {len(jobs)}" * (len(jobs) > 1)
        self.listener.say(
            WarningNote(
                f"the worker of {first.kind} {first.number} was lost, so it starts again{pack}. {reason}"
            )
        )

    def ended(self, outcome: Outcome) -> None:
        self.experiment.record(outcome)
        self.tracker.ended(outcome.attempt)
        self.listener.ended(outcome.attempt)


def saved_forecast(experiment: Experiment, attempt: Attempt) -> torch.Tensor:
    return experiment.remembered(attempt.job, _saved_forecast)


def _saved_forecast(arrays: bytes) -> torch.Tensor:
    return unpack(arrays, "saved")["forecast"]


def compute_of(attempts: Iterable[Attempt]) -> float:
    """In seconds of one worker."""
    return sum(attempt.own_seconds for attempt in attempts)


def bag_of(
    experiment: Experiment, attempts: list[Attempt], weight: float = 1.0, *, refit: bool = False
) -> Bag:
    """The stored replicas of one configuration; with `refit`, their refits."""
    recipe = recipe_of(attempts[0].job.model, attempts[0].job.settings)
    part = "refit" if refit else "weights"
    states = (experiment.arrays(attempt.job, lambda arrays: unpack(arrays, part)) for attempt in attempts)
    shape = kind_of(recipe.model).shape_for(
        recipe, experiment.training.whole() if refit else experiment.training
    )
    return Bag.restore(recipe, shape, states, weight)


@contextlib.contextmanager
def log_folder(experiment: Experiment) -> Iterator[Path]:
    """Where Ray's and MLflow's chatter goes. For an experiment in S3, it is sent there at the end."""
    if experiment.folder.local:
        (experiment.folder.local / "logs").mkdir(exist_ok=True)
        yield experiment.folder.local / "logs"
        return
    with tempfile.TemporaryDirectory() as scratch:
        try:
            yield Path(scratch)
        finally:
            stamp = time.strftime("%Y%m%d-%H%M%S")
            with contextlib.suppress(InputError, WorkError):
                for log in Path(scratch).glob("*.log"):
                    experiment.folder.write(f"logs/{stamp}-{log.name}", log.read_bytes())
