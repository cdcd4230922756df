"""Try the writes that a command makes, and store nothing.

MLflow cannot erase a run or an experiment: it only marks them as deleted. So a store that exists is sent
writes that pass its host check, its login and its database, and that it must refuse at the last step.
"""

import contextlib
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mlflow import MlflowClient, MlflowException
from mlflow.entities import Experiment, ViewType
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from forecast_platform.folder import scratch_near
from forecast_platform.tracking import store
from forecast_platform.tracking.process import explain
from forecast_platform.tracking.uri import (
    artifact_location,
    is_database,
    is_server,
    side_folder,
    sqlite_file,
    sqlite_uri,
)

_NAME = "platform-doctor"
_PROXIED = "mlflow-artifacts:"


class FilesRefused(Exception):
    """The server takes runs, but not their files."""


def dry_run(uri: str, workspace: Path, name: str | None) -> str:
    """Raises what a command would meet in the MLflow experiment `name`. Returns what could not be tried."""
    database = sqlite_file(uri)
    if is_database(uri):
        with scratch_near(side_folder(uri, workspace), "--workspace or --tracking-uri") as scratch:
            if database and not (database.exists() and database.stat().st_size):
                _log_a_run(sqlite_uri(scratch / "mlflow.db"), scratch)
                return ""
    client = MlflowClient(uri) if database else store.connect(uri, workspace)
    experiment = named = _try_run(client, name) if name else None
    if experiment is None:
        # A command would make an experiment, and own it.
        experiment = next(iter(client.search_experiments(ViewType.ALL, max_results=1)), None)
        if experiment is None:
            return "No write was tried, as this login sees no experiment."
        with _refused("RESOURCE_ALREADY_EXISTS"):
            client.delete_experiment(client.create_experiment(experiment.name))
    if not (is_server(uri) and experiment.artifact_location.startswith(_PROXIED)):
        return ""
    return _try_file(named.artifact_location if named else _PROXIED)


def _log_a_run(uri: str, workspace: Path) -> None:
    client = store.connect(uri, workspace)
    experiment_id = store.experiment_id(client, _NAME, artifact_location(uri, str(workspace)))
    run_id = client.create_run(experiment_id).info.run_id
    client.log_metric(run_id, "score", 1.0)
    store.upload(client, run_id, "file", b"content")
    client.set_terminated(run_id)


def _try_run(client: MlflowClient, name: str) -> Experiment | None:
    """The experiment, if it is there. It is sent a run with two names."""
    try:
        experiment = client.get_experiment_by_name(name)
        if experiment is None or experiment.lifecycle_stage != "active":
            return None
        with _refused("INVALID_PARAMETER_VALUE"):
            run = client.create_run(experiment.experiment_id, tags={"mlflow.runName": "-"}, run_name=_NAME)
            client.delete_run(run.info.run_id)
    except MlflowException as error:
        if store.is_denied(error):
            raise store.Denied(name) from None
        raise
    return experiment


def _try_file(location: str) -> str:
    """Files, unlike runs, can be erased. A login that may not erase one is not sent one."""
    folder = get_artifact_repository(f"{location}/{_NAME}-{secrets.token_hex(8)}")
    try:
        folder.delete_artifacts()
    except Exception as error:
        if "Permission denied" in str(error) and "403" in str(error):
            return "No file was tried, as this login could not remove it."
    try:
        with tempfile.NamedTemporaryFile() as file:
            folder.log_artifact(file.name)
            folder.delete_artifacts()
    except Exception as error:
        raise FilesRefused(explain(error)) from None
    return ""


@contextlib.contextmanager
def _refused(code: str) -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if error.error_code != code:
            raise
