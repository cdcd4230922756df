"""Sync experiments' folders to MLflow. Only child processes import MLflow itself."""

from forecast_platform.tracking.sanitize import check_model_name
from forecast_platform.tracking.tracker import Delivery, Tracker, attach
from forecast_platform.tracking.uri import experiment_name, redact, tracking_uri

__all__ = ["Delivery", "Tracker", "attach", "check_model_name", "experiment_name", "redact", "tracking_uri"]
