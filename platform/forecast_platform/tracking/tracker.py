"""The driver's side of tracking: hand records to the mirror process, and learn whether they arrived."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from types import TracebackType
from typing import Any, Literal, Self

from forecast_platform.tracking import sanitize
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
    """What reached MLflow. Sending everything again, under the same key, completes it."""

    run_id: str | None
    complete: bool
    problem: str = ""
    model_uri: str | None = None
    model_version: str | None = None


class Tracker:
    """One command's parent run and its children. No method waits for MLflow except `close`, and none
    fails because of it.

    `key` identifies the experiment: a later tracker with the same key goes on with the same runs.
    `group` names the MLflow experiment. `tags` go on the children too.
    """

    def __init__(
        self,
        uri: str,
        workspace: Path,
        *,
        key: str,
        name: str,
        group: str,
        command: str,
        params: Mapping[str, Any],
        tags: Mapping[str, str],
        log: Path,
    ) -> None:
        self._uri = uri
        self._log = log
        self._sent: list[Message] = []
        self._problem = self._failure = ""
        self._delivery: Delivery | None = None
        self._mirror: Subprocess | None = None
        self._send(
            "open",
            uri=uri,
            workspace=str(workspace.absolute()),
            key=key,
            name=sanitize.text(name, sanitize.KEY_LENGTH),
            group=sanitize.text(group, sanitize.KEY_LENGTH).strip() or "forecasts",
            command=sanitize.text(command, sanitize.TAG_LENGTH),
            params=sanitize.params(params),
            tags=sanitize.tags(tags),
        )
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
        self._send("checked", job=job.model_dump(exclude={"settings", "searched"}), check=check.model_dump())

    def ended(self, attempt: Attempt) -> None:
        self._send("ended", job=attempt.job.model_dump(), attempt=attempt.model_dump(exclude={"job"}))

    def metrics(self, values: Mapping[str, float], step: int = 0) -> None:
        self._send("metrics", values={sanitize.key(k): float(v) for k, v in values.items()}, step=int(step))

    def artifact(self, name: str, content: bytes) -> None:
        self._send("artifact", files={_relative(name): content})

    def model(self, files: Mapping[str, bytes], register: str | None = None) -> None:
        """Log a bundle as an MLflow model. It is tried out here, where its networks are already imported."""
        from forecast_platform.tracking.model_files import model_files

        try:
            self._send("model", register=register, **model_files({_relative(k): v for k, v in files.items()}))
        except Exception as error:
            self._problem = f"The model was not logged to MLflow: {explain(error)}."

    def close(self, status: Ending, timeout: float) -> Delivery:
        """End the runs and the mirror. A second call returns what the first did."""
        if self._delivery is None:
            seconds = min(timeout, _INTERRUPTED_SECONDS) if status == "interrupted" else timeout
            if self._mirror is None or self._mirror.wait(0):
                self._start()
            self._send("close", status=status, deadline=time.time() + seconds)
            replies = self._await(seconds)
            problem = " ".join(filter(None, [replies["problem"], self._problem]))
            self._delivery = Delivery(
                replies.get("run_id"),
                not problem,
                problem,
                replies.get("model_uri"),
                replies.get("model_version"),
            )
            self._sent.clear()
        return self._delivery

    def _send(self, what: str, **fields: Any) -> None:
        if self._delivery is None:
            message = {"what": what, "time": time.time(), **fields}
            self._sent.append(message)
            if self._mirror:
                self._mirror.send(message)

    def _start(self) -> None:
        """Start a mirror and tell it all so far, which also makes up for one that was killed."""
        if self._mirror:
            self._mirror.stop()
        try:
            self._mirror = Subprocess(f"{__package__}.mirror", self._log)
        except OSError as error:
            self._mirror, self._failure = None, explain(error)
            return
        for message in self._sent:
            self._mirror.send(message)

    def _await(self, seconds: float) -> Message:
        mirror, began = self._mirror, time.monotonic()
        if mirror is None:
            return {"problem": f"Nothing was sent to MLflow: {self._failure}."}
        last_up = began
        while not (ended := mirror.wait(0.05)):
            now = time.monotonic()
            if not mirror.replies.get("down"):
                last_up = now
            if now > min(last_up, began + seconds) + _GRACE_SECONDS:
                break
        mirror.stop()
        replies = mirror.replies
        if "problem" not in replies:
            cause = replies.get("down") or (f"see {self._log}" if ended else "the time ran out")
            replies["problem"] = cause
        if replies["problem"]:
            replies["problem"] = (
                f"Not every record reached MLflow at {redact(self._uri)}: {replies['problem']}."
            )
        return replies


def attach(
    uri: str, workspace: Path, run_id: str, name: str, content: bytes, *, log: Path, timeout: float = 60
) -> Delivery:
    """Add a file to an existing run, and leave its status and times as they are."""
    message = {"uri": uri, "workspace": str(workspace.absolute()), "run_id": run_id}
    files = {_relative(name): content}
    try:
        child = Subprocess(f"{__package__}.artifact_upload", log)
    except OSError as error:
        cause = explain(error)
    else:
        try:
            child.send(message | {"files": files})
            child.wait(timeout)
        finally:
            child.stop()
        cause = child.replies.get("problem", "there was no answer in time")
    return Delivery(run_id, not cause, cause and f"{name} did not reach MLflow at {redact(uri)}: {cause}.")


def _relative(name: str) -> str:
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError(f"A file's name must be a relative path, and {name!r} is not.")
    return str(path)
