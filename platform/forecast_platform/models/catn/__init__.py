"""CATN, with the clustering that gives its tree."""

from forecast_platform.models.catn.network import Catn

__all__ = ["Catn"]
