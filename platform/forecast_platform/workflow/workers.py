"""Where a command's work runs: in the driver, or on Ray's workers once they are worth their start."""

import contextlib
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import psutil
import torch

from forecast_platform.budget.workers import RAY_START_SECONDS, TASK_START_SECONDS, workers_worth
from forecast_platform.cluster import Cluster, connect
from forecast_platform.cluster.waiting import DEFAULT_TIMEOUT
from forecast_platform.data.neighbours import BLOCK
from forecast_platform.data.panel import Ints
from forecast_platform.data.problem import Problem
from forecast_platform.data.selection import SHARD_VALUES
from forecast_platform.experiment.progress import Listener
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.runner import Runner, ShardTask, T, Work
from forecast_platform.members.pretrained.checkpoints import Checkpoint
from forecast_platform.shards.pieces import LargeTable
from forecast_platform.shards.routing import Routed
from forecast_platform.workflow import validation
from forecast_platform.workflow.validation import Options

if TYPE_CHECKING:
    from forecast_platform.cluster.train.worker_group import WorkerGroup
    from forecast_platform.cluster.worker import WorkerConfig

_SMALL_VALUES = 2**16
"""Work on fewer is not worth timing, and stays in the driver."""
_TIMED_VALUES = 2**17
_STORE_PARTS = 12
"""While rows are grouped, Ray's object store takes one of so many parts of the memory. The rest spills."""
_MATMUL_SPEED = 0.85
"""Of each of a few threads, in a pretrained model's large products."""


class Workers(Runner):
    """It times work on a few series in the driver, and sends the rest to Ray if that would end sooner.

    `options` are those of `ClusterOptions`. With `eager`, all the work goes to Ray.
    """

    def __init__(
        self, options: Options, listener: Listener, logs: Path | None = None, *, eager: bool = False
    ) -> None:
        super().__init__(on_progress=listener.advanced)
        self._options, self._listener, self._logs, self._eager = options, listener, logs, eager
        self._timeout = worker_timeout(options)
        self._connection = contextlib.ExitStack()
        self._training = contextlib.ExitStack()
        self._group: tuple[int, float, WorkerGroup] | None = None
        """Ray Train's workers while they are held: how many, and each one's share of a GPU."""
        self._warm = False
        """Whether the workers' processes have been started."""
        self.cluster: Cluster | None = None
        self.checkpoints: dict[str, Checkpoint] = {}
        """The command's pretrained models, by source."""

    @classmethod
    def for_verb(cls, options: Options, listener: Listener) -> Self:
        """For a command that only uses a model. Any of the cluster's flags asks for Ray."""
        return cls(
            options,
            listener,
            eager=bool({"address", "workers"} & options.keys() or options.get("gpus_per_worker")),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.cluster, self._warm = None, False
        try:
            self.release_group()
        finally:
            self._connection.__exit__(*error)

    def disconnect(self) -> None:
        self.__exit__(None, None, None)

    def stop_embedded(self) -> None:
        """A cluster stays joined, so that the command keeps its nodes."""
        if self.cluster and self.cluster.embedded:
            self.disconnect()

    def connect(self, wanted: int, ranks: int = 1, store_bytes: int | None = None) -> float:
        """For `wanted` jobs at once, each on so many `ranks`. Returns the seconds until a worker came."""
        options, stack = self._options, self._connection
        self._listener.stage("Connecting to Ray")
        logs = self._logs or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.cluster = cluster = stack.enter_context(
            connect(
                options.get("address"),
                log=logs / "ray.log",
                gpus_per_worker=options.get("gpus_per_worker"),
                workers=options.get("workers"),
                workers_per_trial=ranks,
                store_bytes=store_bytes,
            )
        )
        cluster.say, cluster.worker_timeout = self._listener.say, self._timeout
        cluster.checkpoints = self.checkpoints
        self._listener.say(cluster.describe())
        return cluster.await_first_worker(wanted)

    def group(self, cluster: Cluster, config: "WorkerConfig", size: int) -> "WorkerGroup":
        """Ray Train's workers. They stay for the next round's bags, until `release_group`."""
        from forecast_platform.cluster.train.torch_trainer import worker_group

        if self._group is None or self._group[0] < size or self._group[1] != config.gpus:
            self.release_group()
            self._group = size, config.gpus, self._training.enter_context(worker_group(cluster, config, size))
        return self._group[2]

    @property
    def held_group(self) -> "WorkerGroup | None":
        return self._group[2] if self._group else None

    def release_group(self) -> None:
        self._group = None
        self._training.close()

    def while_starting(self, blend: Blend, prepare: Callable[[], T]) -> T:
        """Where Ray was asked for, it and its workers start while the driver prepares their work."""
        if not self._eager:
            return prepare()
        with ThreadPoolExecutor(1) as pool:
            prepared = pool.submit(prepare)
            self._on_ray(blend, self._options.get("workers") or torch.get_num_threads())
            return prepared.result()

    def expect(self, blend: Blend, problem: Problem) -> None:
        """For a large panel, the workers' processes start now, while the driver prepares their work."""
        if self.cluster and is_large(problem) and not blend.joint:
            self._on_ray(blend, min(self.cluster.workers, len(problem.panel.values) // _TIMED_VALUES))

    def by_series(
        self, blend: Blend, problem: Problem, work_for: Callable[[Ints], Work[T]], series: Ints | None = None
    ) -> list[tuple[Ints, T]]:
        series = np.arange(len(problem.panel)) if series is None else series
        values = np.cumsum(problem.panel.lengths[series])
        if blend.costly and not self._eager:
            most = self._costly_workers(len(series), blend.joint)
            return (self._on_ray(blend, most) if most else self._here()).by_series(
                blend, problem, work_for, series
            )
        if self._eager or self._wants_gpu(blend) or (self._warm and values[-1] > SHARD_VALUES / 4):
            most = len(series) if self._eager else 1 + values[-1] // _TIMED_VALUES
            return self._on_ray(blend, most).by_series(blend, problem, work_for, series)
        if blend.joint or len(series) < 3 or values[-1] < _SMALL_VALUES or self.device.type != "cpu":
            return self._here().by_series(blend, problem, work_for, series)

        timed = max(1, int(np.searchsorted(values, min(values[-1] / 32, _TIMED_VALUES))))
        began = time.process_time()
        with one_thread():
            results = Runner().by_series(blend, problem, work_for, series[:timed])
        seconds = (time.process_time() - began) * (values[-1] / values[timed - 1] - 1)
        runner = (
            self._on_ray(blend, count)
            if (count := self._worth(seconds, len(series) - timed))
            else self._here()
        )
        return results + runner.by_series(blend, problem, work_for, series[timed:])

    def once(self, blend: Blend, problem: Problem, work: Work[T]) -> T:
        """On a worker if it needs a GPU, or more than a shard of the panel."""
        large = self.cluster and len(problem.panel.values) > 2 * SHARD_VALUES and not self._warm
        if large or self._wants_gpu(blend):
            return self._on_ray(blend, 1).once(blend, problem, work)
        # Threads that share their cores with starting workers spend their time waiting for each other.
        with one_thread() if self._warm else contextlib.nullcontext():
            return self._here().once(blend, problem, work)

    def each(self, tasks: Mapping[int, ShardTask[T]], *models: Fitted) -> Iterator[T]:
        """On Ray, unless the models' data would fit in one shard of the usual size."""
        small = models and all(model.layout and model.layout.values <= SHARD_VALUES for model in models)
        if not tasks or (small and not (self.cluster or self._eager)):
            return self._here().each(tasks, *models)
        return self._on_ray(models[0].blend if models else Blend(()), len(tasks)).each(tasks, *models)

    def routed(self, table: LargeTable, count: int) -> Routed:
        if self.cluster is None:
            self._listener.began += self.connect(
                len(table.pieces), store_bytes=psutil.virtual_memory().total // _STORE_PARTS
            )
        from forecast_platform.cluster.shuffle import shuffled

        assert self.cluster
        self._listener.stage(f"Grouping the {table.rows:,} rows of {table.header.name} into {count:,} shards")
        return shuffled(table, count, self.cluster)

    def costly_speed(self, series: int, joint: bool) -> float:
        """How many times faster than one worker pretrained members will forecast so many series."""
        if self.cluster and (workers := self._costly_workers(series, joint)):
            return max(1.0, workers * (self.cluster.gpus_per_worker or 1))
        return max(1.0, _MATMUL_SPEED * min(torch.get_num_threads(), 4)) if self.device.type == "cpu" else 1.0

    def _costly_workers(self, series: int, joint: bool) -> int:
        """0 for the driver: its threads do as well as two workers, which would each load the models."""
        if self.cluster is None:
            return 0
        workers = 1 if joint else min(self.cluster.workers, math.ceil(series / BLOCK))
        return workers if self.cluster.gpus_per_worker or workers > min(torch.get_num_threads(), 2) else 0

    def _here(self) -> Runner:
        return Runner(self.device, on_progress=self.on_progress)

    def _wants_gpu(self, blend: Blend) -> bool:
        return bool(self.cluster and self.cluster.gpus_per_worker and (blend.replicas or blend.costly))

    def _worth(self, seconds: float, series: int) -> int:
        threads = torch.get_num_threads()
        workers = self.cluster.workers if self.cluster else self._options.get("workers") or threads
        start = 0.0 if self._warm else TASK_START_SECONDS + RAY_START_SECONDS * (self.cluster is None)
        return workers_worth(seconds, min(workers, series), threads, start)

    def _on_ray(self, blend: Blend, most: int) -> Runner:
        if self.cluster is None:
            self.connect(most)
        from forecast_platform.cluster.runner import RayRunner

        assert self.cluster
        runner = RayRunner(self.cluster, max(1, min(most, self.cluster.workers)), gpu=self._wants_gpu(blend))
        runner.on_progress, self._warm = self.on_progress, True
        return runner


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def is_large(problem: Problem) -> bool:
    """Whether the work that follows training surely repays the workers' start."""
    return len(problem.panel) > 1 and len(problem.panel.values) > SHARD_VALUES / 2


def worker_timeout(options: Options) -> float:
    return validation.seconds(options.get("worker_timeout"), "--worker-timeout") or DEFAULT_TIMEOUT
