"""What differs when this process is the driver of a Ray job."""

import json
import os
import sys
from pathlib import Path
from typing import Any

_THREADS = "OMP_NUM_THREADS"


def is_submitted_job() -> bool:
    """True under `ray job submit` and KubeRay's RayJob, whose working directory is temporary."""
    return "job_submission_id" in (_job().get("metadata") or {})


def is_temporary(path: Path | None, workspace: Path) -> bool:
    """Whether it is a submitted job's workspace or the database there, or in its working directory."""
    if path is None or not is_submitted_job():
        return False
    return path in (workspace, workspace / "mlflow.db") or path.resolve().is_relative_to(Path.cwd())


def use_all_cores() -> None:
    """Ray gives one thread to the actor that starts a job, and the driver inherits that limit.

    One that the job itself asked for, in its `runtime_env` or by reserving several CPUs, stands.
    """
    asked = (_job().get("runtime_env") or {}).get("env_vars") or {}
    if not is_submitted_job() or os.environ.get(_THREADS) != "1" or _THREADS in asked:
        return
    from joblib import cpu_count
    from threadpoolctl import threadpool_limits

    cores = cpu_count()
    os.environ[_THREADS] = str(cores)
    # Those that are loaded have read the variable already.
    threadpool_limits(cores)
    for module, setter in (("torch", "set_num_threads"), ("pyarrow", "set_cpu_count")):
        if module in sys.modules:
            getattr(sys.modules[module], setter)(cores)


def _job() -> dict[str, Any]:
    try:
        return dict(json.loads(os.environ["RAY_JOB_CONFIG_JSON_ENV_VAR"]))
    except (KeyError, TypeError, ValueError):
        return {}
