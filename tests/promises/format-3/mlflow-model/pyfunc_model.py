"""The script of a logged model: MLflow runs this file to load it, with the model's `code/` on the path."""

import pkgutil
from typing import Any

import pandas as pd
from mlflow import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel, PythonModelContext

from forecast_platform.errors import InputError, WorkError
from forecast_platform.folder import Folder


class ServedForecaster(PythonModel):
    def load_context(self, context: PythonModelContext) -> None:
        # MLflow also runs this file to log the model, which has no need of torch.
        from forecast_platform.forecaster import Forecaster, bundle
        from forecast_platform.models.registry import register

        self._config = context.model_config
        for name, location in self._config["networks"].items():
            register(name)(pkgutil.resolve_name(location))
        fitted = bundle.read(Folder.at(context.artifacts["bundle"]))
        self._forecaster, self._spec = Forecaster(fitted), fitted.task.data

    def predict(
        self, context: PythonModelContext, model_input: pd.DataFrame, params: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        table, params = model_input.reset_index(drop=True), params or {}
        for name in table.columns.intersection(self._config["text"]):
            table[name] = table[name].map(_text, na_action="ignore").astype("str")
        try:
            forecast = self._forecaster.predict(
                table,
                level=params.get("level", self._config["level"]),
                samples=params.get("samples") or None,
                **{key: params[key] for key in ("quantiles", "mean", "cumulative", "seed") if key in params},
            )
        except (InputError, WorkError) as error:
            # The scoring server passes on the message of no other kind of exception.
            raise MlflowException.invalid_parameter_value(str(error)) from None
        notes = " ".join(forecast.attrs["notes"])
        series = forecast
        if self._spec.group:
            series = forecast[forecast["group"] == "series"]
            # JSON has no NaN for the grouping columns that a total leaves empty.
            forecast = forecast.fillna("")
        if unanswered := self._unanswered(table, series):
            raise MlflowException.invalid_parameter_value(
                f"{unanswered:,} of the request's series cannot be forecast. Mend their rows, or leave them "
                f"out. {notes}"
            )
        # The server sends the table's cells alone.
        first_rows = ~forecast["unique_id"].duplicated()
        return forecast.assign(notes=first_rows.map({True: notes, False: ""})) if notes else forecast

    def _unanswered(self, table: pd.DataFrame, forecast: pd.DataFrame) -> int:
        """Each id asks for a series, and for more where it has values of several targets."""
        answered = set(forecast["unique_id"])
        targets, ids = (table.columns.intersection(names) for names in (self._spec.target, self._spec.id_col))
        if ids.empty:
            return len(set(targets) - answered) if len(self._spec.target) > 1 else 0
        keys = [table[name].fillna("").str.strip() for name in ids]
        asked = table[targets].notna().groupby(keys).any().sum(axis=1).clip(lower=1).sum()
        return max(int(asked) - len(answered), 0)


def _text(cell: object) -> str:
    """JSON's 7 means the id "7", and pandas makes it 7.0 in a column that also holds a null."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


set_model(ServedForecaster())
