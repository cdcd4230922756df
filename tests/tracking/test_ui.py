import json
import socket
import subprocess
import sys
import urllib.error
import urllib.request

import psutil
import pytest

from forecast_platform.errors import InputError
from forecast_platform.tracking.ui import serve
from forecast_platform.tracking.uri import sqlite_uri
from mlflow_server import client_of, wait_until
from tracked import Tracked, attempt, job


def show(uri, workspace, port=0, on_ready=print):
    serve(uri, workspace, port=port, open_browser=False, on_ready=on_ready)


def test_an_empty_workspace_is_bad_input_and_stays_empty(tmp_path):
    with pytest.raises(InputError, match="no runs"):
        show(sqlite_uri(tmp_path / "mlflow.db"), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_busy_port_is_bad_input(tmp_path):
    (tmp_path / "mlflow.db").write_text("unread")
    with socket.create_server(("127.0.0.1", 0)) as busy, pytest.raises(InputError, match=r"in use.*--port"):
        show(sqlite_uri(tmp_path / "mlflow.db"), tmp_path, busy.getsockname()[1])


def test_a_server_is_linked_without_its_password(tmp_path):
    links = []
    show("https://me:hunter2@127.0.0.1:1", tmp_path, on_ready=links.append)
    assert links == ["https://127.0.0.1:1/#/experiments?workflowType=machine_learning"]


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    workspace = tmp_path_factory.mktemp("ui") / "my runs é"
    uri = sqlite_uri(workspace / "mlflow.db")
    for created, name in enumerate(("older", "latest")):
        experiment = Tracked(workspace, mlflow_experiment=name, created=1.7e9 + 60 * created)
        for number in range(3):
            experiment.record(attempt(job(number, depth=number), started=1.7e9 + 60 * created + 1))
        experiment.finish()
        run_id = experiment.sync().run_id
    return uri, workspace, run_id


@pytest.mark.slow
def test_the_pages_open_on_the_latest_trials_and_end_with_the_command(searched):
    uri, workspace, run_id = searched
    experiment = client_of(uri).get_experiment_by_name("latest")
    view = json.loads(json.loads(experiment.tags["mlflow.sharedViewState.trials"])["state"])
    assert view["compareRunCharts"][0]["selectedParams"] == ["model", "depth"]

    def visit(link):
        address, _, page = link.partition("#")
        assert page.startswith(f"/experiments/{experiment.experiment_id}/runs?")
        assert page.endswith("viewStateShareKey=trials")
        with urllib.request.urlopen(f"{address}get-artifact?path=forecast.csv&run_uuid={run_id}") as answer:
            assert answer.read() == b"a,b\n"
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.urlopen(urllib.request.Request(address, headers={"Host": "elsewhere.invalid"}))
        raise KeyboardInterrupt

    before = psutil.Process().children()
    with pytest.raises(KeyboardInterrupt):
        show(uri, workspace, on_ready=visit)
    assert psutil.Process().children() == before


@pytest.mark.slow
def test_the_server_does_not_outlive_a_killed_command(searched):
    script = (
        "import sys, pathlib; from forecast_platform.tracking.ui import serve\n"
        "serve(sys.argv[1], pathlib.Path(sys.argv[2]), port=0, open_browser=False, on_ready=print)"
    )
    with subprocess.Popen([sys.executable, "-uc", script, *searched[:2]], stdout=subprocess.PIPE) as command:
        try:
            assert command.stdout.readline().startswith(b"http://127.0.0.1:")
            (server,) = psutil.Process(command.pid).children(recursive=True)
        finally:
            command.kill()
    wait_until(lambda: not server.is_running() or server.status() == psutil.STATUS_ZOMBIE)
