"""Start a `TorchTrainer` whose workers outlive many packs, since it takes seconds to start."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import ray

from forecast_platform.cluster import ray_compat
from forecast_platform.cluster.connection import Cluster
from forecast_platform.cluster.process_state import handlers_kept
from forecast_platform.cluster.train.queues import CONCURRENCY_GROUPS, Queue, QueueActor, queues_of
from forecast_platform.cluster.train.train_loop import Failure
from forecast_platform.cluster.train.worker_group import WorkerGroup
from forecast_platform.cluster.worker import WorkerConfig

with handlers_kept():
    from ray import train

_VARIABLES = {
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.5",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
    # After a node is lost, Train first asks for the old number of workers, and waits this long for them.
    "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "10",
    "RAY_WARN_BLOCKING_GET_INSIDE_ASYNC": "0",
}


@dataclass
class _NoProcessGroup(train.BackendConfig):
    """Replicas share no gradients, and `TorchConfig` opens a store that listens on every interface."""

    backend: str = "gloo"


@dataclass
class _ReportFailures(train.UserCallback):
    events: Queue

    def after_exception(self, run_context: Any, worker_exceptions: dict[int, Exception]) -> None:
        with suppress(ray.exceptions.RayActorError):
            self.events.put(Failure({rank: str(error) for rank, error in worker_exceptions.items()}))


@contextmanager
def worker_group(
    cluster: Cluster, config: WorkerConfig, workers: int, *, data_parallel: bool = False
) -> Iterator[WorkerGroup]:
    """Returns at once, while the workers start. An independent group grows and shrinks with a cluster."""
    queues = ray_compat.start_train_helper(QueueActor, _VARIABLES, concurrency_groups=CONCURRENCY_GROUPS)
    # These load while the actor starts.
    from ray.train.torch import TorchConfig, TorchTrainer

    from forecast_platform.cluster.device import collective_backend

    packs, events = queues_of(queues)
    backend, fields = collective_backend(config.gpus), vars(config)
    store = f"file://{cluster.scratch}/ranks" if data_parallel and cluster.embedded else None

    def train_loop_per_worker() -> None:
        # This travels by value, so that a node without the project can say so. Train would retry in silence.
        from forecast_platform.cluster import worker
        from forecast_platform.cluster.train import train_loop

        if store:
            from ray.train.collective import broadcast_from_rank_zero
            from torch import distributed

            context, file = train.get_context(), broadcast_from_rank_zero(f"{store}-{uuid.uuid4().hex}")
            rank, size = context.get_world_rank(), context.get_world_size()
            distributed.init_process_group(backend, init_method=file, rank=rank, world_size=size)
        train_loop.train_loop(worker.WorkerConfig(**fields), queues, data_parallel)

    # Ray's annotations describe the first version of Train.
    process_group: Any = (
        TorchConfig(backend, timeout_s=600) if data_parallel and not store else _NoProcessGroup()
    )
    size: Any = workers if data_parallel or cluster.embedded else (1, workers)
    callback: Any = _ReportFailures(events)
    trainer = TorchTrainer(
        train_loop_per_worker,
        torch_config=process_group,
        scaling_config=train.ScalingConfig(
            num_workers=size, use_gpu=config.gpus > 0, resources_per_worker=cluster.resources
        ),
        run_config=train.RunConfig(
            name=f"platform-{uuid.uuid4().hex[:8]}",
            # Nothing is checkpointed, so only the controller, beside the driver, writes here.
            storage_path=str(cluster.scratch),
            failure_config=train.FailureConfig(max_failures=-1),
            callbacks=[callback],
        ),
    )
    ended, abort = ray_compat.fit_in_background(
        trainer, queues, _VARIABLES, one_machine=cluster.embedded, collectives=data_parallel
    )
    try:
        yield WorkerGroup(packs, events, ended, data_parallel)
    finally:
        abort()
        if not cluster.embedded:
            ray.wait([ended], timeout=3)
