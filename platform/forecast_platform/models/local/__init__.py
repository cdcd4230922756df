"""The local forecast: what a network's own forecast is added to, under `local`."""

from forecast_platform.models.local.forecast import LocalForecast, knot_basis

__all__ = ["LocalForecast", "knot_basis"]
