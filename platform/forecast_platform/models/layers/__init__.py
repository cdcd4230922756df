"""Blocks that several networks share."""

from forecast_platform.models.layers.dropout import Dropout
from forecast_platform.models.layers.linear import product, uniform
from forecast_platform.models.layers.smoothing import moving_average

__all__ = ["Dropout", "moving_average", "product", "uniform"]
