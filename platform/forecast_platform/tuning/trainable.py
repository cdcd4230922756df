"""The function that Tune runs for each trial. It reports each check, and at last the whole outcome."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from ray import tune

from forecast_platform.cluster.train.train_loop import Pack
from forecast_platform.cluster.train.worker_group import WorkerGroup
from forecast_platform.cluster.worker import WorkerConfig, start_failure, with_node
from forecast_platform.errors import GpuFull, WorkError
from forecast_platform.training.records import Check, Job, Observer, Outcome

if TYPE_CHECKING:
    from forecast_platform.members.trainer import Trainer


def train_trial(
    config: dict[str, Any],
    worker: WorkerConfig,
    metric: str,
    groups: Sequence[WorkerGroup],
    watch: Callable[[bool], None],
) -> None:
    """With `groups`, the trial is data-parallel: it trains on one of those, and this only passes it on."""
    # Tune gives up on reusing an actor, and loses its trial, if a stopped trial takes 2 s to unwind.
    os.environ["TUNE_FUNCTION_THREAD_TIMEOUT_S"] = "120"
    job, reporter = Job(**{key: config[key] for key in Job.model_fields}), _Reporter(metric)

    def seconds() -> float | None:
        limit = min(config["seconds"], config["deadline"] - time.time())
        return None if math.isinf(limit) else max(limit, 1.0)

    try:
        if groups:
            groups[config["lane"]].train([job], lambda *_: Pack((job,), seconds()), reporter, watch)
        else:
            outcome = _trainer(worker).run(
                job, on_check=lambda c: reporter.checked(job, c), seconds=seconds()
            )
            reporter.ended(with_node(outcome))
    except WorkError as error:
        tune.report({"done": True, "fatal": str(error)})


@cache
def _trainer(worker: WorkerConfig) -> "Trainer":
    """Tune reuses the actor, and with it the data that it has prepared."""
    try:
        return worker.trainer()
    except GpuFull:
        raise
    except Exception as error:
        raise start_failure(f"{type(error).__name__}: {error}") from error


@dataclass
class _Reporter(Observer):
    metric: str
    latest: dict[str, float] = field(default_factory=dict)

    def checked(self, job: Job, check: Check) -> None:
        """If the scheduler stops the trial, this does not return."""
        self.latest = check.model_dump() | {self.metric: check.score}
        tune.report(dict(self.latest))

    def ended(self, outcome: Outcome) -> None:
        # Ray passes a large array through the object store, outside the message.
        arrays = np.frombuffer(outcome.arrays, np.uint8)
        tune.report(self.latest | {"done": True, "attempt": outcome.attempt, "arrays": arrays})
