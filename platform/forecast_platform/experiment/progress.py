"""How a command tells its caller what is going on."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from forecast_platform.training.records import Attempt, Check, Job


class Listener:
    """Hears a command's progress. This one passes it to the `forecast_platform` logger, at level INFO."""

    def __init__(self) -> None:
        self.began = time.time()
        """Time budgets count from here."""

    def say(self, line: str) -> None:
        logging.getLogger("forecast_platform").info(line)

    def note(self, text: str) -> None:
        """Something that the user should know about the data or the result."""
        self.say(text)

    def stage(self, title: str, total: int | None = None, done: int = 0) -> None:
        self.say(title)

    def quiet_stage(self, title: str) -> None:
        """One that is worth showing only if it lasts."""

    def advanced(self, done: int, total: int) -> None:
        """How far a stage that trains nothing has come."""

    def started(self, job: Job) -> None:
        pass

    def checked(self, job: Job, check: Check) -> None:
        pass

    def ended(self, attempt: Attempt) -> None:
        job = attempt.job
        facts = [f"{job.kind} {job.number}", job.model, attempt.status]
        # A pruned trial was scored only on the checks' sample of validation, so the figures do not compare.
        part = "best check" if attempt.status == "pruned" else "validation"
        facts += [f"{part} {attempt.score:.4g}"] if attempt.score is not None else []
        facts += [f"{attempt.steps:,} steps"] if attempt.steps else []
        self.say("  ".join([" ", *facts, f"{attempt.seconds:.1f} s", attempt.reason]).rstrip())


_current: ContextVar[Listener | None] = ContextVar("listener", default=None)


def listener() -> Listener:
    return _current.get() or Listener()


@contextmanager
def listening(chosen: Listener) -> Iterator[None]:
    token = _current.set(chosen)
    try:
        yield
    finally:
        _current.reset(token)
