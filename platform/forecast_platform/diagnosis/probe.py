"""Run a module's checks in a process of their own. The clients of Ray and S3 can block, in native code, for
minutes, and only a process can be stopped there.

Such a module has a generator `checks(**arguments)`. If that raises, the check that was due has failed.
"""

import _thread
import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from forecast_platform.diagnosis.result import Finding
from forecast_platform.errors import InputError, WorkError
from forecast_platform.tracking.process import ParentProcess, Subprocess, explain
from forecast_platform.tracking.uri import redact

_CLEAN_UP_SECONDS = 10.0


@dataclass(frozen=True)
class Step:
    """A check that is yet to be made."""

    name: str
    title: str
    seconds: float
    remedy: str
    """For when it takes longer, or fails in a way that the check does not foresee."""


class Probe:
    """Starts at once. With `here`, the checks run in this process instead, as they are asked for."""

    def __init__(
        self, module: str, steps: Sequence[Step], arguments: dict[str, Any], logs: Path, *, here: bool = False
    ) -> None:
        self._steps, self._since, self._log = steps, time.monotonic(), logs / f"{module}.log"
        self._local = _replies(module, arguments) if here else None
        self._process = None if here else Subprocess(f"{__package__}.probe", self._log)
        if self._process:
            self._process.send({"module": module, "arguments": arguments})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            self._process.stop(grace=_CLEAN_UP_SECONDS)

    def checks(self, announce: Callable[[str], None]) -> Iterator[Finding]:
        for place, step in enumerate(self._steps):
            announce(step.title)
            replies = next(self._local) if self._local else self._wait_for(step)
            if step.name not in replies:
                remedy = f" {step.remedy}" if replies.get("unforeseen") else ""
                yield from _failed(self._steps[place:], replies["error"] + remedy)
                break
            yield Finding(step.name, *replies[step.name])
        if self._local:
            next(self._local, None)
        elif self._process and "error" not in replies:
            self._process.wait(_CLEAN_UP_SECONDS)

    def _wait_for(self, step: Step) -> dict[str, Any]:
        assert self._process
        while True:
            ended, replies = self._process.wait(0.05), self._process.replies
            if step.name in replies or "error" in replies:
                self._since = time.monotonic()
                return replies
            if ended:
                # A native crash ends its log with a stack trace, below the cause.
                log = self._log.read_text(errors="replace").partition("*** StackTrace")[0]
                lines = log.strip().splitlines() or ["it was killed"]
                return {"error": f"The check crashed: {redact(lines[-1])[-300:].rstrip('.')}. {step.remedy}"}
            if time.monotonic() > self._since + step.seconds:
                return {"error": f"There was no answer within {step.seconds:.0f} s. {step.remedy}"}


def _failed(steps: Sequence[Step], detail: str) -> list[Finding]:
    """The first has failed, and the others depend on it."""
    first, *rest = (step.name for step in steps)
    return [
        Finding(first, False, detail),
        *(Finding(name, False, f"Not checked: mend {first} first.") for name in rest),
    ]


def _replies(module: str, arguments: dict[str, Any]) -> Iterator[dict[str, Any]]:
    try:
        with contextlib.closing(import_module(f"{__package__}.{module}").checks(**arguments)) as checks:
            for check in checks:
                yield {check.name: [check.ok, redact(check.detail)]}
    except (InputError, WorkError) as error:
        yield {"error": redact(str(error))}
    except Exception as error:
        yield {"error": f"{type(error).__name__}: {explain(error)}.", "unforeseen": True}


def _interrupt_when_orphaned(parent: ParentProcess) -> None:
    while not parent.gone:
        time.sleep(0.2)
    _thread.interrupt_main(signal.SIGTERM)
    time.sleep(_CLEAN_UP_SECONDS)
    signal.raise_signal(signal.SIGKILL)


if __name__ == "__main__":
    _parent = ParentProcess()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_interrupt_when_orphaned, args=[_parent], daemon=True).start()
    _request = next(_parent.messages())
    for _reply in _replies(_request["module"], _request["arguments"]):
        _parent.reply(**_reply)
