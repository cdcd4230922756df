"""The script of a logged model: MLflow runs this file to load it, with the model's `code/` on the path."""

import pkgutil
from typing import Any

import pandas as pd
from mlflow import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel, PythonModelContext

from forecast_platform.errors import InputError, WorkError


class ServedForecaster(PythonModel):
    def load_context(self, context: PythonModelContext) -> None:
        # MLflow also runs this file to log the model, which has no need of torch.
        from forecast_platform.forecaster import Forecaster
        from forecast_platform.models.registry import register

        self._config = context.model_config
        for name, location in self._config["networks"].items():
            register(name)(pkgutil.resolve_name(location))
        self._forecaster = Forecaster.load(context.artifacts["bundle"])

    def predict(
        self, context: PythonModelContext, model_input: pd.DataFrame, params: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        table, params = model_input.reset_index(drop=True), params or {}
        for name in table.columns.intersection(self._config["text"]):
            table[name] = table[name].map(_text, na_action="ignore").astype("str")
        try:
            return self._forecaster.predict(
                table, level=params.get("level", self._config["level"]), quantiles=params.get("quantiles")
            )
        except (InputError, WorkError) as error:
            # The scoring server passes on the message of no other kind of exception.
            raise MlflowException.invalid_parameter_value(str(error)) from None


def _text(cell: object) -> str:
    """JSON's 7 means the id "7", and pandas makes it 7.0 in a column that also holds a null."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


set_model(ServedForecaster())
