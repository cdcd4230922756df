"""Whether this process is the driver of a Ray job."""

import json
import os


def is_submitted_job() -> bool:
    """True under `ray job submit` and KubeRay's RayJob, whose working directory is temporary."""
    try:
        return "job_submission_id" in json.loads(os.environ["RAY_JOB_CONFIG_JSON_ENV_VAR"])["metadata"]
    except (KeyError, TypeError, ValueError):
        return False
