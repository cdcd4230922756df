"""What a stage wants done, apart from how Ray does it."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

from forecast_platform.training.records import Check, Job, Outcome


class Plan(Protocol):
    prunes: bool
    """Whether workers should wait for the verdict of `on_check`."""
    deadline: float
    """The time.time() at which work in flight is abandoned."""

    def left(self) -> int:
        """The most jobs that `next` may yet give."""

    def next(self) -> Job | None: ...

    def admit(self, job: Job) -> float | None:
        """The seconds that a job may take from now, or None to drop it. Asked again before a retry."""

    def on_start(self, job: Job) -> None:
        """Called once for a job, however often it is retried."""

    def on_check(self, job: Job, check: Check) -> bool:
        """Whether to go on. The steps of a job that is retried start again."""

    def on_outcome(self, outcome: Outcome) -> None:
        """Called once for each job that started."""


class Queue:
    """A plan of jobs that are known beforehand, but for the replacements that `on_outcome` returns."""

    prunes = False
    deadline = math.inf

    def __init__(
        self,
        jobs: Iterable[Job],
        admit: Callable[[Job], float | None],
        on_start: Callable[[Job], None],
        on_check: Callable[[Job, Check], object],
        on_outcome: Callable[[Outcome], Job | None],
    ) -> None:
        self._jobs = deque(jobs)
        self._admit, self._on_start, self._on_check, self._on_outcome = admit, on_start, on_check, on_outcome

    def left(self) -> int:
        return len(self._jobs)

    def next(self) -> Job | None:
        return self._jobs.popleft() if self._jobs else None

    def admit(self, job: Job) -> float | None:
        return self._admit(job)

    def on_start(self, job: Job) -> None:
        self._on_start(job)

    def on_check(self, job: Job, check: Check) -> bool:
        self._on_check(job, check)
        return True

    def on_outcome(self, outcome: Outcome) -> None:
        if (replacement := self._on_outcome(outcome)) is not None:
            self._jobs.append(replacement)
