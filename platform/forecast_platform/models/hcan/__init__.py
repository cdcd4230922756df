"""HCAN, with its evidential losses."""

from forecast_platform.models.hcan.model import PRESETS, Hcan, config_around

__all__ = ["PRESETS", "Hcan", "config_around"]
