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
from mlflow.entities import ViewType
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from forecast_platform.errors import WorkError
from forecast_platform.folder import scratch_near
from forecast_platform.tracking import store
from forecast_platform.tracking.process import explain
from forecast_platform.tracking.uri import is_database, is_server, side_folder, sqlite_file, sqlite_uri

_NAME = "platform-doctor"
_NO_EXPERIMENT = str(2**31 - 1)
"""The largest id that the databases hold."""


def dry_run(uri: str, workspace: Path) -> None:
    """Raises what a command would meet."""
    database = sqlite_file(uri)
    if is_database(uri):
        with scratch_near(side_folder(uri, workspace), "--workspace or --tracking-uri") as scratch:
            if database and not (database.exists() and database.stat().st_size):
                _log_a_run(sqlite_uri(scratch / "mlflow.db"), scratch)
                return
    client = MlflowClient(uri) if database else store.connect(uri, workspace)
    found = client.search_experiments(ViewType.ALL, max_results=1)
    for experiment in found:
        with _refused("RESOURCE_ALREADY_EXISTS"):
            client.delete_experiment(client.create_experiment(experiment.name))
    with _refused("RESOURCE_DOES_NOT_EXIST"), _unless_per_experiment():
        client.delete_run(client.create_run(_NO_EXPERIMENT, run_name=_NAME).info.run_id)
    if is_server(uri) and found and found[0].artifact_location.startswith("mlflow-artifacts:"):
        _upload_and_delete()


def _log_a_run(uri: str, workspace: Path) -> None:
    client = store.connect(uri, workspace)
    run_id = client.create_run(store.experiment_id(client, _NAME, uri, workspace)).info.run_id
    client.log_metric(run_id, "score", 1.0)
    store.upload(client, run_id, {"file": b"content"})
    client.set_terminated(run_id)


def _upload_and_delete() -> None:
    """Files, unlike runs, can be erased."""
    folder = get_artifact_repository(f"mlflow-artifacts:/{_NAME}-{secrets.token_hex(8)}")
    try:
        with _unless_per_experiment(), tempfile.NamedTemporaryFile() as file:
            folder.log_artifact(file.name)
            folder.delete_artifacts()
    except Exception as error:
        raise WorkError(
            f"The MLflow server takes runs, but not their files: {explain(error)}. "
            "Check its --artifacts-destination, and its access there."
        ) from None


@contextlib.contextmanager
def _refused(code: str) -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if error.error_code != code:
            raise


@contextlib.contextmanager
def _unless_per_experiment() -> Iterator[None]:
    """A server with logins grants each user their own experiments, and these writes belong to none."""
    try:
        yield
    except Exception as error:
        if "'Permission denied'" not in str(error) and not str(error).endswith("text: Permission denied"):
            raise
