"""What is asked of a worker, and what comes back. Experiments store these as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

Status = Literal["finished", "pruned", "failed"]
CUT_SHORT = "Cut short by the time budget."


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Job(_Record):
    """One model to train."""

    kind: Literal["trial", "replica", "baseline", "finetuning"]
    """As its folder is named. The members that are not networks are stored with the baselines."""
    number: int
    model: str
    settings: dict[str, Any]
    """By dotted name. What is left out takes the model's default."""
    seed: int
    searched: dict[str, Any] = {}
    """For a trial: what Optuna chose. For a member's further configuration: what sets it apart."""
    bag: int = 0
    """For a replica: which of the ensemble's configurations it belongs to."""
    bootstrap: Literal["block", "none"] = "none"
    refit: bool = False
    """Then also train on all the rows."""
    refit_below: float | None = None
    """Where only the best trial is wanted: the score to beat for a refit."""
    steps: int | None = None
    """Train a network for just so many steps, with no validation; with `refit`, on all the rows."""
    continues: int | None = None
    """For a trial: the number of the one that it trains for longer."""
    effort: float = 1.0
    """For a trial: about how many times the usual compute its settings allow."""
    shards: tuple[int, ...] = ()
    """Of sharded data: those that it learns from, in place of the sample. It is scored on the sample."""


class Check(_Record):
    """One look at validation during training."""

    step: int
    loss: float
    """The mean training loss since the last check."""
    score: float
    """The task's metric on the fixed sample of validation windows."""


class Attempt(_Record):
    """How a job went."""

    job: Job
    """Once trained, its settings are complete, the look-back included."""
    status: Status
    reason: str = ""
    """Why it failed, or that the clock cut it short."""
    score: float | None = None
    """The task's metric, of the weights that were kept. Only a finished attempt's is comparable."""
    validation: dict[str, float] = {}
    curve: tuple[Check, ...] = ()
    steps: int = 0
    best_step: int = 0
    refit_steps: int | None = None
    """Format 1 does not state them: a refit took `best_step`."""
    further_steps: int = 0
    further_seconds: float = 0.0
    further_shards: tuple[int, ...] = ()
    """What a `run`'s long refit has added. No other field counts them."""
    parameters: int = 0
    started: float = 0.0
    """Seconds since 1970."""
    seconds: float = 0.0
    earlier_seconds: float = 0.0
    """The part of `seconds` that another trial spent, before this one went on from its checkpoint."""
    window_seconds: float = 0.0
    """How long it takes to forecast one window."""
    node: str = ""
    device: str = ""

    @property
    def all_shards(self) -> tuple[int, ...]:
        return (*self.job.shards, *self.further_shards)

    @property
    def own_seconds(self) -> float:
        return self.seconds - self.earlier_seconds

    @property
    def all_steps(self) -> int:
        """With those of its refit."""
        refitted = self.job.refit and self.status == "finished"
        return self.steps + (self.best_step * refitted if self.refit_steps is None else self.refit_steps)


@dataclass(frozen=True)
class Outcome:
    attempt: Attempt
    arrays: bytes = b""
    """Safetensors: a finished attempt's weights, and its forecasts of the fixed validation sample."""
    checkpoint: bytes = b""
    """Safetensors, where they were asked for: what a trial needs to train further."""


class Observer:
    """Hears how jobs go. A job starts and ends once, however often its worker is lost in between."""

    def started(self, job: Job) -> None:
        pass

    def checked(self, job: Job, check: Check) -> None:
        pass

    def lost(self, jobs: Sequence[Job], reason: str) -> None:
        """Their worker died, and they start again from their first step."""

    def ended(self, outcome: Outcome) -> None:
        pass


@dataclass
class Forwarding(Observer):
    """Passes everything on, for a subclass to add to."""

    observer: Observer

    def started(self, job: Job) -> None:
        self.observer.started(job)

    def checked(self, job: Job, check: Check) -> None:
        self.observer.checked(job, check)

    def lost(self, jobs: Sequence[Job], reason: str) -> None:
        self.observer.lost(jobs, reason)

    def ended(self, outcome: Outcome) -> None:
        self.observer.ended(outcome)
