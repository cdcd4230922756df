"""One process's work on an experiment: where its records go, and who hears of them."""

import contextlib
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import torch

from forecast_platform.budget import Budget
from forecast_platform.data.problem import Problem
from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import Listener
from forecast_platform.forecaster.bags import Bag
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.trainer import Trainer, unpack
from forecast_platform.tracking import Tracker
from forecast_platform.training.dataset import CPU
from forecast_platform.training.records import Attempt, Check, Job, Observer, Outcome
from forecast_platform.workflow.invocation import Invocation


@dataclass
class Session(Observer):
    experiment: Experiment
    tracker: Tracker
    listener: Listener
    invocation: Invocation = field(default_factory=Invocation)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.experiment.plan.budget, self.listener.began)

    @cached_property
    def test_share(self) -> float:
        """The test windows that will be scored, for each of validation."""
        problem, scored = self.experiment.problem, self.experiment.plan.command != "search"
        return scored * len(problem.windows("test")) / max(len(problem.windows("validation")), 1)

    @cached_property
    def scoring_windows(self) -> float:
        """The windows that the final scoring forecasts. The driver's cores help less than their number."""
        problem = self.experiment.problem
        windows = len(problem.windows("validation")) * (1 + self.test_share) + len(problem.comparison)
        return windows / min(torch.get_num_threads(), 4) ** 0.4

    @cached_property
    def trainer(self) -> Trainer:
        """For what is worked out in the driver itself."""
        return Trainer(self.experiment.problem, CPU)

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
            f"Warning: the worker of {first.kind} {first.number} was lost, so it starts again{pack}. {reason}"
        )

    def ended(self, outcome: Outcome) -> None:
        self.experiment.record(outcome)
        self.tracker.ended(outcome.attempt)
        self.listener.ended(outcome.attempt)


def saved_forecast(experiment: Experiment, attempt: Attempt) -> torch.Tensor:
    return experiment.arrays(attempt.job, lambda arrays: unpack(arrays, "saved")["forecast"])


def bag_of(
    experiment: Experiment, attempts: list[Attempt], weight: float = 1.0, whole: Problem | None = None
) -> Bag:
    """The stored replicas of one configuration; given the whole problem, their refits."""
    recipe = recipe_of(attempts[0].job.model, attempts[0].job.settings)
    part = "refit" if whole else "weights"
    states = (experiment.arrays(attempt.job, lambda arrays: unpack(arrays, part)) for attempt in attempts)
    shape = kind_of(recipe.model).shape_for(recipe, whole or experiment.problem)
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
