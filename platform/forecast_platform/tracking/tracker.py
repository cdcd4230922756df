"""The driver's side of tracking: start the process that syncs the folder, and learn what reached MLflow."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Any, Literal, Self

from forecast_platform.folder import Folder
from forecast_platform.tracking.process import Message, Subprocess, explain
from forecast_platform.tracking.uri import redact
from forecast_platform.training.records import Attempt, Check, Job

Ending = Literal["finished", "failed", "interrupted"]

_INTERRUPTED_SECONDS = 3.0
"""How long an interrupted command goes on sending its backlog."""
_GRACE_SECONDS = 4.0
"""Added to any time limit for ending the runs, and all that a store known to be down is given."""


@dataclass(frozen=True)
class Delivery:
    """What reached MLflow. Another sync of the folder completes it."""

    run_id: str | None
    complete: bool
    problem: str = ""
    model_uri: str | None = None
    model_version: str | None = None


class Tracker:
    """Keeps MLflow in step with an experiment's `folder`. No method waits for MLflow except `close`, and none
    fails because of it.

    `storage` holds the experiments, and with them the artifacts of a database server.
    """

    def __init__(self, folder: Folder, uri: str, workspace: Path, storage: Folder, log: Path) -> None:
        self._uri, self._log = uri, log
        self._request = {"folder": folder, "uri": uri, "workspace": workspace.absolute(), "storage": storage}
        self._model: Message | None = None
        self._problem = self._failure = ""
        self._delivery: Delivery | None = None
        self._sync: Subprocess | None = None
        self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is None:
            self.close("finished", 60)
        else:
            self.close("failed" if isinstance(error, Exception) else "interrupted", 20)

    def started(self, job: Job) -> None:
        self._send("started", job=job.model_dump())

    def checked(self, job: Job, check: Check) -> None:
        self._send("checked", job=job.model_dump(), check=check.model_dump())

    def ended(self, attempt: Attempt) -> None:
        self._send("ended", attempt=attempt.model_dump())

    def model(self, bundle: Folder) -> None:
        """Have `close` log a bundle as an MLflow model. It is tried here, where its networks are known."""
        # It needs torch, which the subprocesses that import this module do without.
        from forecast_platform.tracking.model_files import describe

        try:
            self._model = describe(bundle)
        except Exception as error:
            self._problem = f"The model was not logged to MLflow: {explain(error)}."

    def close(self, status: Ending, timeout: float) -> Delivery:
        """Sync once more, and end the runs. A second call returns what the first did."""
        if self._delivery is None:
            seconds = min(timeout, _INTERRUPTED_SECONDS) if status == "interrupted" else timeout
            if self._sync is None or self._sync.wait(0):
                self._start()
            self._send("close", status=status, deadline=time.time() + seconds, model=self._model)
            replies = self._await(seconds)
            problem = " ".join(filter(None, [replies["problem"], self._problem]))
            self._delivery = Delivery(
                replies.get("run_id"),
                not problem,
                problem,
                replies.get("model_uri"),
                replies.get("model_version"),
            )
        return self._delivery

    def _send(self, what: str, **fields: Any) -> None:
        if self._sync and self._delivery is None:
            self._sync.send({"what": what, "time": time.time(), **fields})

    def _start(self) -> None:
        """A sync reads the folder first, so a new one makes up for one that was killed."""
        if self._sync:
            self._sync.stop()
        try:
            self._sync = Subprocess(f"{__package__}.sync", self._log)
        except OSError as error:
            self._sync, self._failure = None, explain(error)
        else:
            self._sync.send(self._request)

    def _await(self, seconds: float) -> Message:
        sync, began = self._sync, time.monotonic()
        if sync is None:
            return {"problem": f"Nothing was sent to MLflow: {self._failure}."}
        last_up = began
        while not (ended := sync.wait(0.05)):
            now = time.monotonic()
            if not sync.replies.get("down"):
                last_up = now
            if now > min(last_up, began + seconds) + _GRACE_SECONDS:
                break
        sync.stop()
        replies = sync.replies
        if "problem" not in replies:
            cause = replies.get("down") or (f"see {self._log}" if ended else "the time ran out")
            replies["problem"] = cause
        if replies["problem"]:
            replies["problem"] = (
                f"Not every record reached MLflow at {redact(self._uri)}: {replies['problem']}."
            )
        return replies


def attach(uri: str, workspace: Path, run_id: str, name: str, content: bytes, *, log: Path) -> Delivery:
    """Add a file to an existing run, and leave its status and times as they are."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, name)).write_bytes(content)
            child = Subprocess(f"{__package__}.artifact_upload", log)
            try:
                child.send({"uri": uri, "workspace": workspace.absolute(), "run_id": run_id, "file": file})
                child.wait(60)
            finally:
                child.stop()
        cause = child.replies.get("problem", "there was no answer in time")
    except OSError as error:
        cause = explain(error)
    return Delivery(run_id, not cause, cause and f"{name} did not reach MLflow at {redact(uri)}: {cause}.")
