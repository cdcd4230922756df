"""Blocks that several networks share."""

from forecast_platform.models.layers.dropout import Dropout, MaskOffsets
from forecast_platform.models.layers.linear import affine, by_replica, uniform
from forecast_platform.models.layers.smoothing import moving_average

__all__ = ["Dropout", "MaskOffsets", "affine", "by_replica", "moving_average", "uniform"]
