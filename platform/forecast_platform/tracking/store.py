"""Open MLflow's store, and find things in it. Imported by child processes only."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient, MlflowException

from forecast_platform.tracking import views
from forecast_platform.tracking.process import HOST_REFUSED
from forecast_platform.tracking.uri import is_server, side_folder, split_login, sqlite_file, sqlite_uri


def connect(uri: str, workspace: Path) -> MlflowClient:
    if is_server(uri):
        # Out of the URI, the login cannot turn up in MLflow's messages or in the places that it records.
        uri, user, password = split_login(uri)
        if user or password:
            os.environ.update(MLFLOW_TRACKING_USERNAME=user, MLFLOW_TRACKING_PASSWORD=password)
    elif database := sqlite_file(uri):
        _create(database, side_folder(uri, workspace))
    # Parts of MLflow resolve models:/ and mlflow-artifacts:/ through the global URI, not the client's.
    os.environ["MLFLOW_TRACKING_URI"] = uri
    return MlflowClient(uri)


def _create(database: Path, side: Path) -> None:
    """MLflow's migrations neither lock nor roll back: a race or a kill would leave a broken database."""
    side.mkdir(parents=True, exist_ok=True)
    with FileLock(side / "create.lock"):
        if database.exists() and database.stat().st_size:
            return
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        draft = side / "draft.db"
        for leftover in side.glob("draft.db*"):
            leftover.unlink()
        SqlAlchemyStore(sqlite_uri(draft), (side / "artifacts").as_uri()).engine.dispose()
        draft.replace(database)


def experiment_id(client: MlflowClient, wanted: str, artifacts: str | None) -> str:
    """Made if it is not there. A deleted experiment keeps its name, so its successor is numbered."""
    number = 1
    while True:
        name = wanted if number == 1 else f"{wanted} ({number})"
        experiment = client.get_experiment_by_name(name)
        if experiment is None:
            try:
                return client.create_experiment(
                    name, artifacts, {"mlflow.experimentKind": "custom_model_development"}
                )
            except MlflowException:
                if (experiment := client.get_experiment_by_name(name)) is None:
                    raise
        if experiment.lifecycle_stage == "active":
            return str(experiment.experiment_id)
        number += 1


def is_denied(error: MlflowException) -> bool:
    """Whether the server knows the login, and does not let it do this."""
    return error.error_code == "PERMISSION_DENIED" and HOST_REFUSED not in str(error)


class Denied(Exception):
    def __init__(self, experiment: str) -> None:
        super().__init__(
            f"this login may not write to the experiment {experiment!r}. "
            "Ask its owner for access, or name another with --experiment"
        )


def pages(search: Callable[..., Any], *args: Any, **kwargs: Any) -> Iterator[Any]:
    """Every result of one of the client's searches."""
    page = search(*args, **kwargs)
    yield from page
    while page.token:
        page = search(*args, **kwargs, page_token=page.token)
        yield from page


def runs_table(client: MlflowClient) -> str | None:
    """The address of the table that holds the latest run: its trials, if its command has any."""
    latest = [
        run
        for experiment in pages(client.search_experiments)
        for run in client.search_runs([experiment.experiment_id], max_results=1)
    ]
    if not latest:
        return None
    run = max(latest, key=lambda run: run.info.start_time or 0)
    experiment = client.get_experiment(run.info.experiment_id)
    parent_id = run.data.tags.get("mlflow.parentRunId", run.info.run_id)
    of_trials = f"tags.kind = 'trial' AND tags.`mlflow.parentRunId` = '{parent_id}'"
    searched = client.search_runs([experiment.experiment_id], of_trials, max_results=1)
    view = views.TRIALS if searched else views.COMMANDS
    page = f"#/experiments/{experiment.experiment_id}/runs?workflowType=machine_learning"
    return f"{page}&viewStateShareKey={view}" if views.TAG + view in experiment.tags else page


def upload(client: MlflowClient, run_id: str, name: str, content: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        client.log_artifacts(run_id, folder)
