"""The processes that import MLflow: how they are started, and how they are spoken to.

A message is one line of JSON. The tracking URI travels in a message, because anyone on the machine can read
a process's arguments.
"""

import contextlib
import io
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from forecast_platform.tracking.uri import redact, split_login

Message = dict[str, Any]

_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_UV_AUTO_DETECT": "false",
    # MLflow's own retries last minutes, and would repeat a request that made a run but lost its answer.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "OMP_NUM_THREADS": "1",
}
_CALLERS_OWN = ("MLFLOW_RUN_ID", "MLFLOW_ACTIVE_MODEL_ID", "_MLFLOW_ACTIVE_MODEL_ID", "MLFLOW_TRACKING_URI")
HOST_REFUSED = "Invalid Host header"
"""By default a server answers only to localhost and to private IP addresses."""


class Subprocess:
    """A module of the project in a process of its own. Sending to it never blocks."""

    def __init__(self, module: str, log: Path) -> None:
        environment = {"MLFLOW_HTTP_REQUEST_TIMEOUT": "20", **os.environ, **_ENVIRONMENT}
        for name in _CALLERS_OWN:
            environment.pop(name, None)
        package_root = str(Path(__file__).parents[2])
        environment["PYTHONPATH"] = os.pathsep.join(
            filter(None, [os.environ.get("PYTHONPATH"), package_root])
        )
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as errors:
            # In its own session, it outlives a Ctrl-C or a kill of the process group, and can record it.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=environment,
                start_new_session=True,
            )
        self.replies: Message = {}
        """Its replies, each laid over the ones before."""
        self._outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        threading.Thread(target=self._write, daemon=True).start()

    def send(self, message: Message) -> None:
        self._outbox.put(message)

    def wait(self, seconds: float) -> bool:
        """Whether it has ended."""
        self._listener.join(seconds)
        return not self._listener.is_alive()

    def stop(self, grace: float = 0) -> None:
        """Kill it, after SIGTERM and up to `grace` seconds in which it may clean up."""
        if grace:
            self._process.terminate()
            self.wait(grace)
        self._process.kill()
        self._process.wait()
        self._outbox.put(None)
        self.wait(1)

    def _write(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            while (message := self._outbox.get()) is not None:
                pipe.write(json.dumps(message, default=str).encode() + b"\n")
                pipe.flush()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for line in pipe:
                with contextlib.suppress(ValueError):
                    self.replies = self.replies | json.loads(line)


class ParentProcess:
    """The other end, in the subprocess. From here on, whatever is printed is redacted and goes to the log."""

    def __init__(self) -> None:
        self._pid = os.getppid()
        self._replies = os.dup(1)
        os.dup2(2, 1)
        sys.stdout = sys.stderr = _Redacted(io.FileIO(2, "w", closefd=False), "utf-8", "replace")

    @property
    def gone(self) -> bool:
        """True even where a fork of the dead parent holds the pipe open."""
        return os.getppid() != self._pid

    def messages(self) -> Iterator[Message]:
        """Ends when the parent does. A message that was cut short is dropped."""
        pipe: IO[bytes] = io.BufferedReader(io.FileIO(0, closefd=False))
        while (line := pipe.readline()).endswith(b"\n"):
            yield json.loads(line)

    def reply(self, **fields: Any) -> None:
        with contextlib.suppress(OSError):
            os.write(self._replies, json.dumps(fields).encode() + b"\n")


class _Redacted(io.TextIOWrapper):
    def write(self, text: str, /) -> int:
        # A full disk must not stop records that are bound for a server.
        with contextlib.suppress(OSError):
            super().write(redact(text))
            self.flush()
        return len(text)


def explain(error: BaseException) -> str:
    """One line for a person. The traceback belongs in the log."""
    if HOST_REFUSED in str(error):
        host = split_login(os.environ.get("MLFLOW_TRACKING_URI", ""))[0].partition("://")[2].split("/")[0]
        return (
            "the server answered 403, as it does not know itself by this host name. "
            f"Start `mlflow server` with --allowed-hosts {host or 'HOST:PORT'}"
        )
    cause = error
    while deeper := cause.__cause__ or cause.__context__:
        cause = deeper
    words = str(cause if isinstance(cause, OSError) else error)
    return redact(" ".join(words.split()))[:300].rstrip(".") or type(error).__name__
