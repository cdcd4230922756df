"""What can go wrong between a command and S3."""

import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

from forecast_platform import folder as folders
from forecast_platform.folder import Folder
from mlflow_server import wait_until

pytestmark = pytest.mark.slow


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


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_the_s3_client_reaches_only_the_server_that_it_was_given(bucket, tmp_path):
    script = f"from forecast_platform.folder import Folder; Folder.at({bucket!r}).write('traced', 'x')"
    trace = ["strace", "-f", "--seccomp-bpf", "-qq", "-o", tmp_path / "trace", "-e", "trace=connect"]
    subprocess.run([*trace, sys.executable, "-c", script], check=True)
    reached = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', (tmp_path / "trace").read_text())
    assert set(reached) == {"127.0.0.1"}
