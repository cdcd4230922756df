"""Start or join Ray, and run work on it. Ray itself is imported only once `connect` is entered."""

from forecast_platform.cluster.connection import Cluster, connect

__all__ = ["Cluster", "connect"]
