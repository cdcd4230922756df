"""What happens on a Ray that lacks a private name."""

import re
from pathlib import Path

import psutil
import pytest

import forecast_platform
from clusters import QUICK, Recorder, on_train_workers, small_problem
from forecast_platform.cluster import connect, ray_compat
from forecast_platform.errors import WorkError
from forecast_platform.training.records import Job


def test_no_other_module_names_anything_private_of_ray():
    private = re.compile(r"\b(ray|tune|train)(\.\w+)*\._[a-z]|from ray[\w.]* import .*\b_[a-zA-Z]")
    files = Path(forecast_platform.__file__).parent.rglob("*.py")
    assert [file.name for file in files if private.search(file.read_text())] == ["ray_compat.py"]


@pytest.mark.parametrize(
    "name",
    [
        "ray._private.ray_constants.ENABLE_RAY_CLUSTER",
        "ray._private.node.Node.start_api_server",
        "ray._raylet.AuthenticationTokenLoader",
    ],
)
def test_without_a_name_that_the_guard_needs_ray_is_not_started(name, monkeypatch, tmp_path):
    import ray._private.node  # noqa: F401

    monkeypatch.delattr(name)
    before = set(psutil.Process().children())
    with pytest.raises(WorkError, match="off the network"), connect("local", log=tmp_path / "ray.log"):
        pass
    assert set(psutil.Process().children()) <= before


@pytest.mark.slow
def test_without_trains_private_names_a_plain_fit_does_the_work(monkeypatch, tmp_path):
    monkeypatch.setattr(ray_compat, "_TRAIN", "ray.train.gone")
    job = Job(kind="replica", number=0, model="dlinear", settings=QUICK, seed=0)
    with connect("local", log=tmp_path / "ray.log", workers=1) as cluster:
        (attempt,) = on_train_workers(cluster, small_problem(), [job], Recorder()).attempts
    assert attempt.status == "finished"
