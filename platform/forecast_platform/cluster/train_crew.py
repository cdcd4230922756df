"""Workers that Ray Train places, watches and restarts."""

import uuid
from typing import Any

import ray

from forecast_platform.cluster.desk import beside_driver
from forecast_platform.cluster.manners import handlers_kept
from forecast_platform.cluster.session import Cluster
from forecast_platform.cluster.worker import Kit
from forecast_platform.errors import WorkError

with handlers_kept():
    from ray.train import Result
    from ray.train.v2._internal.callbacks import DatasetsCallback
    from ray.train.v2._internal.callbacks.placement_group_callback import PlacementGroupCleanerCallback
    from ray.train.v2._internal.execution.controller import TrainController
    from ray.train.v2._internal.execution.scaling_policy import (
        FixedScalingPolicy,
        autoscaling_coordinator_client,
    )
    from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig
    from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

_CONTROLLER_VARIABLES = {
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.5",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
    # After a node is lost, Train first asks for the old number of workers, and waits this long for them.
    "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "10",
    "RAY_WARN_BLOCKING_GET_INSIDE_ASYNC": "0",
}
_MOST_RESTARTS = 1000
_FAREWELL_SECONDS = 3


class _OneMachine(FixedScalingPolicy):
    """Asks no autoscaler for machines. Ray would start a process to do so, and wait for it."""

    def after_controller_start(self, train_run_context: Any) -> None:
        pass

    def _maybe_send_resource_request(self) -> None:
        pass


class _Controller(TrainController):
    """Train reserves machines for three minutes, and a resume would wait that long for a dead job's."""

    def __init__(self, **arguments: Any) -> None:
        autoscaling_coordinator_client.AUTOSCALING_REQUESTS_EXPIRE_TIME_S = 15
        autoscaling_coordinator_client.AUTOSCALING_REQUESTS_INTERVAL_S = 3
        super().__init__(**arguments)


class _BackgroundTrainer(DataParallelTrainer):
    """A trainer whose `fit` returns at once, so that the driver can serve the workers and keep Ctrl-C."""

    embedded = False
    scaling_config: Any

    def _create_default_callbacks(self) -> list[Any]:
        # Each starts a process of 200 MB: one for Ray Data, and one to tidy up what `dismiss` tidies up.
        needless = (DatasetsCallback, PlacementGroupCleanerCallback)
        return [call for call in super()._create_default_callbacks() if not isinstance(call, needless)]

    def _initialize_and_run_controller(self, **arguments: Any) -> Result:
        if self.embedded:
            arguments["scaling_policy"] = _OneMachine(self.scaling_config)
        options = {**beside_driver(), "runtime_env": {"env_vars": _CONTROLLER_VARIABLES}}
        controller: Any = ray.remote(**options)(_Controller).remote(**arguments)
        self.controller, self.running = controller, controller.run.remote()
        return Result(metrics=None, checkpoint=None, error=None, path="")


class TrainCrew:
    def __init__(
        self, cluster: Cluster, kit: Kit, sizes: list[int | tuple[int, int]], parallel: bool
    ) -> None:
        self._trainers = [_start(cluster, kit, size, parallel) for size in sizes]

    @classmethod
    def independent(cls, cluster: Cluster, kit: Kit, workers: int) -> "TrainCrew":
        """One Train job whose workers each train models of their own. It grows and shrinks with a cluster."""
        return cls(cluster, kit, [workers if cluster.embedded else (1, workers)], parallel=False)

    @classmethod
    def parallel(cls, cluster: Cluster, kit: Kit, groups: int) -> "TrainCrew":
        """A Train job for each group. A group trains one model after another, data-parallel."""
        return cls(cluster, kit, [cluster.workers_per_trial] * groups, parallel=True)

    def check(self) -> None:
        for trainer in self._trainers:
            if ray.wait([trainer.running], timeout=0)[0]:
                ray.get(trainer.running)
                raise WorkError(f"Ray Train stopped: {ray.get(trainer.controller.get_result.remote()).error}")

    def dismiss(self, *, gently: bool) -> None:
        running = [trainer.running for trainer in self._trainers]
        ended, _ = ray.wait(running, num_returns=len(running), timeout=_FAREWELL_SECONDS if gently else 0)
        for trainer in self._trainers:
            if trainer.running not in ended:
                trainer.controller.abort.remote()


def _start(cluster: Cluster, kit: Kit, size: int | tuple[int, int], parallel: bool) -> _BackgroundTrainer:
    fields = vars(kit)

    def serve() -> None:
        # This travels by value, so that a node without the project can say so. Train would retry in silence.
        try:
            from forecast_platform.cluster import worker

            ready = worker.Worker(worker.Kit(**fields), parallel=parallel)
        except Exception as error:
            ray.get(fields["desk"].ask.remote("trouble", f"{type(error).__name__}: {error}"))
            raise
        ready.serve()

    trainer = _BackgroundTrainer(
        serve,
        scaling_config=ScalingConfig(
            num_workers=size, use_gpu=cluster.gpus_per_worker > 0, resources_per_worker=cluster.resources
        ),
        run_config=RunConfig(  # type: ignore[arg-type]
            name=f"platform-{uuid.uuid4().hex[:8]}",
            # Nothing is checkpointed, so only the controller, beside the driver, writes here.
            storage_path=str(cluster.scratch),
            failure_config=FailureConfig(max_failures=_MOST_RESTARTS),
        ),
    )
    trainer.embedded = cluster.embedded
    trainer.fit()
    return trainer
