"""Put a bundle into MLflow as a model, and into the registry, once each."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from mlflow import MlflowException
from mlflow.entities import LoggedModelOutput
from mlflow.models import Model, ModelSignature
from mlflow.pyfunc import save_model
from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema
from mlflow.types.schema import AnyType

from forecast_platform.folder import Folder
from forecast_platform.tracking import store
from forecast_platform.tracking.process import Message
from forecast_platform.tracking.runs import Runs

_DIGEST = "platform.bundle"


def log(runs: Runs, description: Message) -> str:
    """The id of the parent run's model of this bundle."""
    client, run_id = runs.client, runs.parent_id
    found = store.pages(client.search_logged_models, [runs.experiment_id], f"source_run_id = '{run_id}'")
    model = next((model for model in found if model.tags.get(_DIGEST) == description["digest"]), None)
    if model is None:
        tags = {_DIGEST: description["digest"]}
        model = client.create_logged_model(runs.experiment_id, "model", run_id, tags)
    if model.status != "READY":
        with tempfile.TemporaryDirectory() as folder:
            record = Model(run_id=run_id, model_uuid=model.model_id, model_id=model.model_id)
            client.log_model_artifacts(model.model_id, str(_save(Path(folder), description, record)))
        outputs = client.get_run(run_id).outputs
        if not outputs or model.model_id not in {output.model_id for output in outputs.model_outputs}:
            client.log_outputs(run_id, [LoggedModelOutput(model.model_id, 0)])
        client.finalize_logged_model(model.model_id, "READY")
    return str(model.model_id)


def register(runs: Runs, model_id: str, name: str) -> str:
    """The version that this model has under `name`."""
    client, source = runs.client, f"models:/{model_id}"
    for version in store.pages(client.search_model_versions, f"run_id = '{runs.parent_id}'"):
        if (version.name, version.source) == (name, source):
            return str(version.version)
    try:
        client.create_registered_model(name)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_ALREADY_EXISTS", "ALREADY_EXISTS"):
            raise
    return str(client.create_model_version(name, source, runs.parent_id, model_id=model_id).version)


def _save(folder: Path, description: Message, record: Model) -> Path:
    for name, (source, file) in description["files"].items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(Folder(source).read(file))
    params = [
        ParamSpec("level", "double", description["config"]["level"], (-1,)),
        ParamSpec("quantiles", "double", [], (-1,)),
        *(ParamSpec(name, "boolean", False) for name in ("mean", "cumulative")),
        *(ParamSpec(name, "long", 0) for name in ("samples", "seed")),
    ]
    save_model(
        str(folder / "model"),
        mlflow_model=record,
        python_model=str(Path(__file__).with_name("pyfunc_model.py")),
        artifacts={"bundle": str(folder / "bundle")},
        code_paths=[str(path) for path in sorted((folder / "code").iterdir())],
        model_config=description["config"],
        signature=ModelSignature(
            _schema(description["inputs"]), _schema(description["outputs"]), ParamSchema(params)
        ),
        input_example=pd.DataFrame(**description["example"]),
        pip_requirements=description["requirements"],
    )
    return folder / "model"


def _schema(columns: list[dict[str, Any]]) -> Schema | None:
    specs = [
        ColSpec(AnyType() if c["type"] == "any" else c["type"], c["name"], c["required"]) for c in columns
    ]
    return Schema([*specs]) if specs else None
