"""Start or join Ray, and carry jobs to its workers. Ray itself is imported only once `connect` is entered."""

from forecast_platform.cluster.session import Cluster, connect

__all__ = ["Cluster", "connect"]
