"""What a worker needs before it trains, under Tune, under Train or in a task, and how its death is told."""

import os
import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import ray

from forecast_platform.cluster.process_state import collect_garbage_rarely
from forecast_platform.errors import GpuFull, WorkError
from forecast_platform.training.graph_switch import CUDA_GRAPHS, graphs_wanted
from forecast_platform.training.records import Outcome
from forecast_platform.version import __version__

if TYPE_CHECKING:
    import torch

    from forecast_platform.members.trainer import Trainer

MOST_CRASHES = 3
MOST_LOSSES = 10
"""Losses include those that are not the job's doing: a node that vanishes, a group that restarts."""


@dataclass(frozen=True)
class WorkerConfig:
    """It imports no torch until it is used, so Ray's own helpers can carry it cheaply."""

    problem: Any
    """A reference into the object store."""
    networks: bytes
    gpus: float
    home: str | None
    """The user's HOME, where Ray runs under another."""
    version: str
    cuda_graphs: bool = field(default_factory=graphs_wanted)
    """The driver's choice holds on every node."""
    checkpoints: tuple[tuple[str, Any], ...] = ()
    """Each pretrained model's source, and a reference to its weights, which only its own jobs fetch."""

    def arrive(self) -> None:
        """Sets this process up to read and write shards."""
        if self.version != __version__:
            raise WorkError(
                f"A node has version {__version__}, and the driver {self.version}. Install the same on all."
            )
        if self.home is not None:
            os.environ["HOME"] = self.home
        collect_garbage_rarely()
        pa.set_cpu_count(1)

    def prepare(self) -> "torch.device":
        """Sets this process up as a worker. Returns its device."""
        self.arrive()
        os.environ[CUDA_GRAPHS] = str(int(self.cuda_graphs))
        import torch

        from forecast_platform.cluster.device import worker_device
        from forecast_platform.cluster.shipping import unpack_networks
        from forecast_platform.members.pretrained.checkpoints import offered

        # The number of threads changes the order of sums, and a replica must be the same on any worker.
        torch.set_num_threads(1)
        unpack_networks(self.networks)
        fetch: Any = ray.get
        offered.update({source: partial(fetch, weights) for source, weights in self.checkpoints})
        return worker_device(self.gpus)

    def trainer(self, *, data_parallel: bool = False) -> "Trainer":
        device = self.prepare()
        from forecast_platform.members.trainer import Trainer
        from forecast_platform.training.devices import is_out_of_memory, wait_for_share
        from forecast_platform.training.distributed import Ranks

        ranks = Ranks() if data_parallel else None
        start = partial(Trainer, ray.get(self.problem), device, ranks, self.gpus)
        try:
            return start()
        except RuntimeError as error:
            if device.type != "cuda" or not is_out_of_memory(error):
                raise
        wait_for_share(device, self.gpus)
        return start()


def with_node(outcome: Outcome) -> Outcome:
    """Several of Ray's nodes can have one host name."""
    node = f"{outcome.attempt.node}/{ray.get_runtime_context().get_node_id()[:8]}"
    return replace(outcome, attempt=outcome.attempt.model_copy(update={"node": node}))


def start_failure(cause: str) -> WorkError:
    if cause.startswith(("WorkError: ", "GpuFull: ")):
        return WorkError(f"The workers fail as they start. {cause.partition(': ')[2]}")
    return WorkError(
        f"The workers fail as they start: {cause.rstrip('.')}. "
        "Check that every node has the same version of the project, and memory enough for the data."
    )


@dataclass(frozen=True)
class Loss:
    """Why a worker stopped in the middle of a job."""

    reason: str = "Its node was lost, or its group was restarted."
    crashed: bool = False
    """Whether the job may be to blame."""

    @classmethod
    def of(cls, error: str) -> "Loss":
        """From the text of Ray's error."""
        if GpuFull.REASON in error:
            return cls(GpuFull.REASON)
        if re.search(r"node (has died|was terminated|is dead|died)|placement group|unavailable", error, re.I):
            return cls()
        if re.search(r"OutOfMemoryError: .*\bnode\b|low on memory", error):
            return cls("Ray killed it because its machine ran out of memory.", crashed=True)
        if re.search(r"actor died|worker (process )?(has )?died", error, re.I):
            return cls("It crashed or was killed, most often for lack of memory.", crashed=True)
        lines = re.findall(r"^[\w.]*(?:Error|Exception): .*", error, re.M) or error.strip().splitlines()
        return cls(lines[-1][:400] if lines else "It failed.", crashed=True)


def gave_up(losses: list[Loss]) -> str | None:
    """The reason to record, once a job has lost its worker too often."""
    if sum(loss.crashed for loss in losses) < MOST_CRASHES and len(losses) < MOST_LOSSES:
        return None
    return f"Its worker died {len(losses)} times. {losses[-1].reason}"
