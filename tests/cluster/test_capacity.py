import json

import pytest

from forecast_platform.cluster.capacity import (
    Capacity,
    Machine,
    autoscaled_machines,
    capacity_of,
    check_request,
)
from forecast_platform.cluster.submitted import is_submitted_job
from forecast_platform.errors import InputError

HEAD, CPU, GPU = Machine(0), Machine(8), Machine(8, gpus=1)


@pytest.mark.parametrize(
    ("running", "possible", "asked", "expected"),
    [
        ([CPU], [], (None, None, 1), Capacity(8, 8, 0)),
        ([CPU], [], (None, 3, 1), Capacity(3, 3, 0)),
        ([Machine(64, memory=4 * 2**30)], [], (None, None, 1), Capacity(4, 4, 0)),
        ([CPU, GPU], [], (None, None, 1), Capacity(4, 4, 0.25)),
        ([CPU, GPU], [], (0, None, 1), Capacity(16, 16, 0)),
        ([Machine(2, gpus=1)], [], (None, None, 1), Capacity(2, 2, 0.25)),
        ([Machine(8, gpus=2)], [], (0.6, None, 1), Capacity(2, 2, 0.6)),
        ([GPU, GPU], [], (None, None, 2), Capacity(2, 2, 1)),
        ([HEAD], [HEAD, GPU, GPU], (None, None, 1), Capacity(8, 0, 0.25)),
    ],
)
def test_workers(running, possible, asked, expected):
    assert capacity_of(running, possible, *asked) == expected


@pytest.mark.parametrize(
    ("running", "asked", "cause"),
    [
        ([CPU], (0.5, None, 1), "no GPU"),
        ([CPU], (None, None, 9), "at most 8"),
        ([GPU], (None, None, 2), "lower --gpus-per-worker"),
        ([HEAD], (None, None, 1), "PLATFORM_AUTOSCALE"),
        ([GPU], (2, None, 1), "one device"),
        ([GPU], (float("nan"), None, 1), "one device"),
        ([CPU], (None, 0, 1), "1 or more"),
        ([CPU], (None, 2, 4), "only 2"),
    ],
)
def test_what_can_never_be_met_is_refused(running, asked, cause):
    with pytest.raises(InputError, match=cause):
        check_request(*asked)
        capacity_of(running, [], *asked)


def test_the_autoscalers_machines_can_be_declared(monkeypatch):
    monkeypatch.setenv("PLATFORM_AUTOSCALE", "nodes=2, cpus=8, gpus=1")
    assert autoscaled_machines() == [GPU, GPU]
    for wrong in ("8", "nodes=2", "nodes=2,cpus=4,gpu=1", "nodes=two,cpus=4"):
        monkeypatch.setenv("PLATFORM_AUTOSCALE", wrong)
        with pytest.raises(InputError, match="Write it as"):
            autoscaled_machines()


def test_a_submitted_job_is_known_by_what_ray_gives_it(monkeypatch):
    from ray._private.runtime_env.constants import RAY_JOB_CONFIG_JSON_ENV_VAR
    from ray.dashboard.modules.job.common import JOB_ID_METADATA_KEY

    monkeypatch.delenv(RAY_JOB_CONFIG_JSON_ENV_VAR, raising=False)
    assert not is_submitted_job()
    monkeypatch.setenv(RAY_JOB_CONFIG_JSON_ENV_VAR, json.dumps({"metadata": {JOB_ID_METADATA_KEY: "job"}}))
    assert is_submitted_job()
