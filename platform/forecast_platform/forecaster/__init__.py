"""A fitted ensemble: save it, load it, forecast with it and score it. Nothing here needs Ray or MLflow."""

from forecast_platform.forecaster.forecaster import Forecaster

__all__ = ["Forecaster"]
