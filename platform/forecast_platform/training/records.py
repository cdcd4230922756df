"""What is asked of a worker, and what comes back. Experiments store these as JSON."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

Status = Literal["finished", "pruned", "failed"]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Job(_Record):
    """One model to train."""

    kind: Literal["trial", "replica", "baseline"]
    number: int
    model: str
    settings: dict[str, Any]
    """By dotted name. What is left out takes the model's default."""
    seed: int
    searched: dict[str, Any] = {}
    """For a trial: what Optuna chose. For a ridge that only joins blends: its look-back."""
    bag: int = 0
    """For a replica: which of the ensemble's configurations it belongs to."""
    bootstrap: Literal["block", "none"] = "none"
    refit: bool = False
    """Also train on all the rows, for as many steps as proved best."""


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
    parameters: int = 0
    started: float = 0.0
    """Seconds since 1970."""
    seconds: float = 0.0
    window_seconds: float = 0.0
    """How long it takes to forecast one window."""
    node: str = ""
    device: str = ""


@dataclass(frozen=True)
class Outcome:
    attempt: Attempt
    arrays: bytes = b""
    """Safetensors: a finished attempt's weights, and its forecasts of the fixed validation sample."""
