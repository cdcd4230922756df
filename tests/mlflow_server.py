"""A real `mlflow server` on loopback. Import the `mlflow_server` fixture into a test module to use it."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request

import pytest

QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=180):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.2)
    return value


def client_of(uri):
    """An MLflow client in the test's own process, with telemetry off."""
    os.environ.update(QUIET)
    from mlflow import MlflowClient

    return MlflowClient(uri, uri)


class Service:
    """An `mlflow` command that listens on a port. It can be killed, and started again on the same port."""

    def __init__(self, folder, *arguments):
        self.folder = folder
        self.port = free_port()
        self.uri = f"http://127.0.0.1:{self.port}"
        self.arguments = [*arguments, "--host", "127.0.0.1", "--port", str(self.port), "--workers", "1"]
        self.process = None

    def start(self, **environment):
        self.folder.mkdir(parents=True, exist_ok=True)
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])  # noqa: PTH120
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "mlflow", *self.arguments],
                cwd=self.folder,
                env=os.environ | QUIET | {"PATH": path} | environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        wait_until(self._answers)

    def stop(self):
        if self.process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with contextlib.suppress(OSError), urllib.request.urlopen(f"{self.uri}/health", timeout=5):
            return True
        return False


@pytest.fixture
def mlflow_server(tmp_path):
    """A running server with `.uri`, `.stop()` and `.start()`. Its records survive a restart."""
    server = Service(tmp_path / "mlflow-server", "server", "--backend-store-uri", "sqlite:///mlflow.db")
    try:
        server.start()
        yield server
    finally:
        server.stop()
