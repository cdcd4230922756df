"""WEITS, with its wavelet bands, convolutions and stacks."""

from forecast_platform.models.weits.network import Weits

__all__ = ["Weits"]
