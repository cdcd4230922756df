"""Check what a command depends on, before time and money are spent."""

import os
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Unpack

from forecast_platform.cluster.waiting import DEFAULT_TIMEOUT
from forecast_platform.diagnosis.probe import Probe, Step
from forecast_platform.diagnosis.result import Diagnosis
from forecast_platform.diagnosis.workers import OTHER_NODES_SECONDS
from forecast_platform.experiment.progress import listener
from forecast_platform.workflow import validation
from forecast_platform.workflow.options import DoctorOptions
from forecast_platform.workflow.validation import Options

_SECONDS = 90.0
"""For anything but a worker to answer."""


def doctor(**options: Unpack[DoctorOptions]) -> Diagnosis:
    """Check the storage, MLflow, Ray and its workers, as a command with these options would find them.

    A check that fails raises nothing: see the result's `ok` and `checks`. Nothing is left behind.
    """
    given, heard = validation.checked(DoctorOptions, options), listener()
    timeout = validation.seconds(given.get("worker_timeout"), "--worker-timeout") or DEFAULT_TIMEOUT
    with ExitStack() as stack:
        logs = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        probes = [
            stack.enter_context(_storage(given, logs)),
            stack.enter_context(_mlflow(given, logs)),
            stack.enter_context(_ray(given, logs, timeout)),
        ]
        return Diagnosis(tuple(check for probe in probes for check in probe.checks(heard.stage)))


def _storage(given: Options, logs: Path) -> Probe:
    remedy = "Check --storage, AWS_ENDPOINT_URL, and that this machine can reach the server or the disk."
    steps = [Step(name, f"Checking the {name}", _SECONDS, remedy) for name in ("storage", "lock")]
    return Probe("storage", steps, {"options": given}, logs)


def _mlflow(given: Options, logs: Path) -> Probe:
    remedy = "Check --tracking-uri, and that this machine can reach it."
    steps = [Step("mlflow", "Checking MLflow", _SECONDS, remedy)]
    # A subprocess does not inherit this variable.
    arguments = {"options": given, "variable": os.environ.get("MLFLOW_TRACKING_URI", "")}
    return Probe("tracking_store", steps, arguments, logs)


def _ray(given: Options, logs: Path, timeout: float) -> Probe:
    remedy = "Check that --address or RAY_ADDRESS is the head's HOST:6379, and that you have its token."
    status = "Look at `ray status` on the head."
    waiting = f"Waiting up to {timeout:g} s for a worker"
    steps = [
        Step("ray", "Connecting to Ray", _SECONDS, remedy),
        Step("worker", waiting, timeout + OTHER_NODES_SECONDS + _SECONDS, status),
        Step("versions", "Comparing versions", _SECONDS, status),
        Step("gpu", "Checking the GPU", _SECONDS, status),
    ]
    arguments = {key: given.get(key) for key in ("address", "gpus_per_worker", "workers")}
    # Only this process can use a Ray that it has started itself.
    here = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    return Probe("workers", steps, arguments | {"log": logs / "ray.log", "timeout": timeout}, logs, here=here)
