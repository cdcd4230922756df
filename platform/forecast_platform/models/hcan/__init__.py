"""HCAN, with its evidential losses."""

from forecast_platform.models.hcan.model import Hcan, config_around, presets_around

__all__ = ["Hcan", "config_around", "presets_around"]
