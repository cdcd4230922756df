"""Progress on standard error: a live view in a terminal, and plain lines in a log."""

import contextlib
import math
import re
import sys
import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from forecast_platform.experiment.progress import Listener, listening
from forecast_platform.notes import WarningNote
from forecast_platform.training.records import Attempt, Check, Job


def printable(text: str) -> str:
    """Control characters in users' text must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", text)


class _Lines(Listener):
    """A stage that is long silent shows that it is alive, and how far it has come."""

    _SILENT_SECONDS, _QUIET_SECONDS = 30, 5

    def __init__(self) -> None:
        super().__init__()
        self._stream, self._due = sys.stderr, math.inf
        self._title = self._state = ""
        self._stopped = threading.Event()
        threading.Thread(target=self._show_life, daemon=True).start()

    def say(self, line: str) -> None:
        self._due = time.time() + self._SILENT_SECONDS
        print(printable(line) + "\n", end="", file=self._stream, flush=True)

    def stage(self, title: str, total: int | None = None, done: int = 0) -> None:
        self._title, self._state = title, ""
        self._say_stage()

    def quiet_stage(self, title: str) -> None:
        self._title, self._state, self._due = title, "", time.time() + self._QUIET_SECONDS

    def advanced(self, done: int, total: int) -> None:
        self._state = f": {done} of {total} shards"

    def checked(self, job: Job, check: Check) -> None:
        self._state = (
            f": {job.kind} {job.number}  {job.model}  step {check.step:,}  validation {check.score:.4g}"
        )

    def stop(self) -> None:
        self._stopped.set()

    def _say_stage(self) -> None:
        self.say(f"[{time.time() - self.began:.0f} s] {self._title}{self._state}")

    def _show_life(self) -> None:
        with contextlib.suppress(OSError):
            while not self._stopped.wait(1):
                if self._title and time.time() >= self._due:
                    self._say_stage()


class _Live(Listener):
    """A bar for the stage, with a line under it for each of the first few jobs in training."""

    _MOST_LINES = 8

    def __init__(self, console: Console) -> None:
        super().__init__()
        self.progress = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(20),
            TextColumn("{task.fields[state]}", markup=False),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._stage: TaskID | None = None
        self._jobs: dict[int, TaskID] = {}
        self._done, self._total, self._best = 0, 0, float("inf")

    def say(self, line: str) -> None:
        style = "yellow" if isinstance(line, WarningNote) else None
        self.progress.console.print(printable(line), style=style, soft_wrap=True)

    def stage(self, title: str, total: int | None = None, done: int = 0) -> None:
        for task in self.progress.task_ids:
            self.progress.remove_task(task)
        self._jobs, self._done, self._total, self._best = {}, done, total or 0, float("inf")
        self._stage = self.progress.add_task(printable(title), total=total, completed=done, state="")
        self.progress.start()

    def quiet_stage(self, title: str) -> None:
        self.stage(title)

    def advanced(self, done: int, total: int) -> None:
        if self._stage is not None:
            self.progress.update(self._stage, completed=done, total=total)

    def stop(self) -> None:
        self.progress.stop()

    def started(self, job: Job) -> None:
        if job.number not in self._jobs and len(self._jobs) < self._MOST_LINES:
            title = f"  {job.kind} {job.number}: {job.model}"
            self._jobs[job.number] = self.progress.add_task(title, total=None, state="")

    def checked(self, job: Job, check: Check) -> None:
        if job.number in self._jobs:
            self.progress.update(self._jobs[job.number], state=f"step {check.step:,}, {check.score:.4g}")

    def ended(self, attempt: Attempt) -> None:
        job = attempt.job
        if job.number in self._jobs:
            self.progress.remove_task(self._jobs.pop(job.number))
        if job.kind != "replica" or attempt.status == "failed":
            super().ended(attempt)
        if job.kind == "baseline":
            # Some end during the search, and are not its trials.
            return
        self._done += job.kind != "replica" or attempt.status == "finished"
        if attempt.status == "finished" and attempt.score is not None:
            self._best = min(self._best, attempt.score)
        if self._stage is not None:
            count = f"{self._done} of {self._total}" if self._total else f"{self._done} done"
            best = f", best {self._best:.4g}" * (self._best < float("inf"))
            self.progress.update(self._stage, completed=self._done, state=count + best)


@contextlib.contextmanager
def displaying(began: float) -> Iterator[None]:
    """Meanwhile whatever else is printed goes to standard error, which keeps standard output for results."""
    console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False)
    listener: _Live | _Lines = _Live(console) if console.is_terminal else _Lines()
    listener.began = began
    try:
        with listening(listener), contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        listener.stop()
