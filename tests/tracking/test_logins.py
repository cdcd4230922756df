"""Two users of a real MLflow server with logins."""

import secrets

import pytest

import forecast_platform as fp
from forecast_platform.diagnosis import tracking_store
from made_up import waves
from mlflow_server import Service, client_of
from tracked import Tracked

PASSWORD = "made-up-password"
SETTINGS = """[mlflow]
default_permission = READ
database_uri = sqlite:///logins.db
admin_username = ann
auth_cache_ttl_seconds = 600
"""


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Its administrator is ann, as whom the test looks, and bob is an ordinary user."""
    import requests

    (tmp_path / "auth.ini").write_text(SETTINGS)
    flags = ["--app-name", "basic-auth", "--backend-store-uri", "sqlite:///mlflow.db"]
    server = Service(tmp_path / "server", "server", *flags)
    try:
        server.start(
            MLFLOW_AUTH_CONFIG_PATH=str(tmp_path / "auth.ini"),
            MLFLOW_AUTH_ADMIN_PASSWORD=PASSWORD,
            MLFLOW_FLASK_SERVER_SECRET_KEY=secrets.token_hex(16),
        )
        bob = {"username": "bob", "password": PASSWORD}
        address = f"{server.uri}/api/2.0/mlflow/users/create"
        requests.post(address, json=bob, auth=("ann", PASSWORD)).raise_for_status()
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "ann")
        monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)
        # The doctor's check sets it.
        monkeypatch.setenv("MLFLOW_TRACKING_URI", "")
        yield server
    finally:
        server.stop()


@pytest.mark.slow
def test_a_second_user_gets_their_own_experiment_and_is_told_of_one_that_they_may_not_write(server, tmp_path):
    client, bob = client_of(server.uri), server.uri.replace("://", f"://bob:{PASSWORD}@")
    taken = "DataFrame, horizon 4"
    anns = client.create_experiment(taken)

    result = fp.fit(waves(), model="ridge", horizon=4, tracking_uri=bob, register="bobs", workspace=tmp_path)
    run = client.get_run(result.mlflow_run_id)
    assert client.get_experiment(run.info.experiment_id).name == f"{taken} (bob)"
    assert (run.info.status, run.data.tags["mlflow.user"], result.model_version) == ("FINISHED", "bob", "1")

    problem = Tracked(tmp_path, bob, mlflow_experiment=taken).sync().problem
    assert f"may not write to the experiment {taken!r}" in problem and "--experiment" in problem

    def doctor(name):
        options = {"workspace": tmp_path, "tracking_uri": bob, "mlflow_experiment": name}
        (check,) = tracking_store.checks(options, "")
        return check

    runs = len(client.search_runs([anns, run.info.experiment_id], run_view_type=3))
    refused, own, new = doctor(taken), doctor(f"{taken} (bob)"), doctor("new")
    assert not refused.ok and "may not write" in refused.detail
    assert own.ok and "No file was tried" not in own.detail
    assert new.ok and "No file was tried" in new.detail
    assert len(client.search_runs([anns, run.info.experiment_id], run_view_type=3)) == runs
    assert client.get_experiment_by_name("new") is None
