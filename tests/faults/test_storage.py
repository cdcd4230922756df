"""What can go wrong between a command and S3."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest

from forecast_platform import folder as folders
from forecast_platform.errors import InputError, WorkError
from forecast_platform.folder import Folder
from forecast_platform.workflow import lock
from mlflow_server import wait_until

pytestmark = pytest.mark.slow


def lease_of_another(age):
    return json.dumps({"id": "other", "host": "elsewhere", "pid": 1, "renewed": time.time() - age})


def test_ctrl_c_does_not_cut_a_write_short(bucket, monkeypatch):
    def interrupted_once_open(system, path, data):
        with system.open_output_stream(path) as stream:
            os.kill(os.getpid(), signal.SIGINT)
            stream.write(data)

    place = Folder.at(f"{bucket}/cut")
    place.write("file", "old")
    monkeypatch.setattr(folders, "_upload", interrupted_once_open)
    with pytest.raises(KeyboardInterrupt):
        place.write("file", "new")
    assert wait_until(lambda: place.read("file") != b"old") and place.read("file") == b"new"


def test_a_missing_bucket_is_bad_input(bucket):
    with pytest.raises(InputError, match="no bucket 'absent'"), lock.locked(Folder.at("s3://absent/one")):
        pass


def test_the_lease_of_a_dead_machine_runs_out(bucket):
    place = Folder.at(f"{bucket}/lease")
    place.write(lock.LOCK, lease_of_another(age=0))
    with pytest.raises(InputError, match="Another command"), lock.locked(place):
        pass
    place.write(lock.LOCK, lease_of_another(age=61))
    with lock.locked(place):
        assert lock.is_locked(place)
    assert not place.has(lock.LOCK)


def test_a_command_whose_lease_was_taken_over_stops_and_leaves_it(bucket, monkeypatch):
    place = Folder.at(f"{bucket}/taken")
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.5)
    with pytest.raises(WorkError, match="took over"), lock.locked(place):
        wait_until(lambda: place.write(lock.LOCK, lease_of_another(age=0)))
    assert json.loads(place.read(lock.LOCK))["id"] == "other"


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_the_s3_client_reaches_only_the_server_that_it_was_given(bucket, tmp_path):
    script = f"from forecast_platform.folder import Folder; Folder.at({bucket!r}).write('traced', 'x')"
    trace = ["strace", "-f", "--seccomp-bpf", "-qq", "-o", tmp_path / "trace", "-e", "trace=connect"]
    subprocess.run([*trace, sys.executable, "-c", script], check=True)
    reached = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', (tmp_path / "trace").read_text())
    assert set(reached) == {"127.0.0.1"}
