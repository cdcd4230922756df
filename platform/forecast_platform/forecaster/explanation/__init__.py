"""Why a blend forecasts what it does, as tables."""

from forecast_platform.forecaster.explanation.tables import Explanation, explanation_of

__all__ = ["Explanation", "explanation_of"]
