"""Workers that Ray Tune places, reuses and replaces."""

import os

import ray

from forecast_platform.cluster import Cluster
from forecast_platform.cluster.desk import beside_driver
from forecast_platform.cluster.worker import Kit
from forecast_platform.errors import WorkError

_VARIABLES = {
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_FORCE_TRIAL_CLEANUP_S": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
}


class TuneCrew:
    def __init__(self, cluster: Cluster, kit: Kit, workers: int) -> None:
        task = ray.remote(**beside_driver(), max_calls=1, max_retries=3)(_run)
        self._running = task.remote(kit, workers, cluster.resources, str(cluster.scratch))

    def check(self) -> None:
        if ray.wait([self._running], timeout=0)[0]:
            ray.get(self._running)
            raise WorkError("Ray Tune stopped before the search was over.")

    def dismiss(self, *, gently: bool) -> None:
        """Tune sees that the desk is closed, and ends its actors while the driver moves on."""


def _run(kit: Kit, workers: int, resources: dict[str, float], scratch: str) -> None:
    os.environ.update(_VARIABLES, TUNE_MAX_PENDING_TRIALS_PG=str(workers))
    from forecast_platform.stages.search import tune_loop

    tune_loop.run(kit, workers, resources, scratch)
