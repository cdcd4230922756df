import json

import pytest

import forecast_platform as fp
from commands import platform
from forecast_platform.diagnosis import storage

NAMES = ["storage", "lock", "mlflow", "ray", "worker", "versions", "gpu"]


def test_it_passes_on_this_machine_and_leaves_nothing(tmp_path):
    found = json.loads(platform("doctor", "--gpus-per-worker", 0, "--json", cwd=tmp_path).stdout)
    assert found["ok"] and [(check["name"], check["ok"]) for check in found["checks"]] == [
        (n, True) for n in NAMES
    ]
    assert all(set(check) == {"name", "ok", "detail"} and check["detail"] for check in found["checks"])
    assert not list(tmp_path.iterdir())


def test_a_storage_that_exists_is_left_as_it_was(tmp_path):
    (tmp_path / "kept").touch()
    assert [check.ok for check in storage.checks({"storage": tmp_path})] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]


def test_a_link_that_leads_nowhere_is_no_storage(tmp_path):
    (tmp_path / "unmounted").symlink_to(tmp_path / "absent")
    with pytest.raises(fp.WorkError, match=r"Cannot create .*unmounted/runs.*--storage"):
        list(storage.checks({"storage": tmp_path / "unmounted/runs"}))


def test_a_malformed_option_is_bad_input():
    with pytest.raises(fp.InputError, match="--worker-timeout"):
        fp.doctor(worker_timeout="soon")
