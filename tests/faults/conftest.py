import os
import resource
import shutil
import subprocess
import sys
import urllib.request
from contextlib import suppress
from types import SimpleNamespace

import pytest

from faults.running import Running
from made_up import waves
from mlflow_server import Service, free_port


@pytest.fixture(scope="module", autouse=True)
def _fair_share():
    """Ray lowers its workers' priority, and on a busy machine they would hardly run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_worker_niceness", "0")
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A working directory that holds data.csv."""
    folder = tmp_path_factory.mktemp("faults")
    waves().to_csv(folder / "data.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def bucket(folder):
    """An empty bucket on a local S3 server. The environment leads there, and nowhere else."""
    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "made-up-key-id",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret-key",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }

    def created():
        request = urllib.request.Request(f"{settings['AWS_ENDPOINT_URL']}/bucket", method="PUT")
        with suppress(OSError), urllib.request.urlopen(request, timeout=30):
            return True

    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        with Running(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port, cwd=folder) as moto:
            moto.until(created)
            yield "s3://bucket"


@pytest.fixture(scope="session")
def tracking(tmp_path_factory):
    """A real MLflow server."""
    folder = tmp_path_factory.mktemp("mlflow-server")
    server = Service(folder, "server", "--backend-store-uri", "sqlite:///mlflow.db")
    try:
        server.start()
        yield server
    finally:
        server.stop()


@pytest.fixture
def disk(tmp_path):
    """A small file system where one may be mounted. Elsewhere, the command is allowed no larger file."""
    path = tmp_path / "disk"
    path.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", path]
    mounted = shutil.which("mount") and subprocess.run(mount, capture_output=True).returncode == 0
    if not mounted and not hasattr(resource, "prlimit"):
        pytest.skip("needs tmpfs or prlimit")

    def fill(command):
        if mounted:
            with suppress(OSError):
                (path / "ballast").write_bytes(bytes(2**25))
        else:
            resource.prlimit(command.pid, resource.RLIMIT_FSIZE, (100, 100))

    yield SimpleNamespace(path=path, fill=fill, free=lambda: (path / "ballast").unlink(missing_ok=True))
    if mounted:
        subprocess.run(["umount", "--lazy", path], check=True)
