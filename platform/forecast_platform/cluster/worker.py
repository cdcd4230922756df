"""What every worker does, under Tune or Train: claim a job, train it and send back the outcome."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import ray

from forecast_platform.errors import WorkError
from forecast_platform.training.records import Check, Job, Outcome
from forecast_platform.version import __version__

_IDLE_SECONDS = 0.2
# A busy driver does not hold training up: a verdict that is late takes effect at the next check.
_VERDICT_SECONDS = 0.25
_RANKS_PATIENCE = timedelta(minutes=10)


@dataclass(frozen=True)
class Kit:
    """All that a worker needs. Opening it is what imports torch, so Ray's helpers can carry it cheaply."""

    desk: Any
    problem: Any
    networks: bytes
    gpus: float
    prunes: bool
    home: str | None
    """The user's HOME, where Ray runs under another."""
    shared_folder: str | None
    """A folder that all the workers see, if they are on one machine."""
    version: str


@dataclass(frozen=True)
class Assignment:
    lease: int
    """Tells this try at the job from earlier ones, whose workers may not be quite dead."""
    job: Job
    seconds: float | None


class Worker:
    def __init__(self, kit: Kit, *, parallel: bool = False) -> None:
        self._kit = kit
        self._rank, self._peers = 0, None
        self._trainer = self._open(parallel)

    def serve(self) -> None:
        """Train jobs until the driver closes its desk."""
        with suppress(ray.exceptions.RayActorError):
            while True:
                if not self.train_next():
                    time.sleep(_IDLE_SECONDS)

    def train_next(self) -> Outcome | None:
        assignment = self._claim()
        if assignment is None:
            return None

        def on_check(check: Check) -> bool:
            verdict = self._kit.desk.ask.remote("check", assignment.lease, check)
            ready, _ = ray.wait([verdict], timeout=_VERDICT_SECONDS if self._kit.prunes else 0)
            return bool(ray.get(verdict)) if ready else True

        try:
            outcome: Outcome = self._trainer.run(
                assignment.job, on_check=None if self._rank else on_check, seconds=assignment.seconds
            )
            # To the survivors, a rank's death looks like a fault of the model. This tells the two apart.
            self._await_ranks()
        except Exception as error:
            self._ask("crash", assignment.lease, f"{type(error).__name__}: {error}")
            raise
        if not self._rank:
            # Several of Ray's nodes can have one host name.
            node = f"{outcome.attempt.node}/{ray.get_runtime_context().get_node_id()[:8]}"
            outcome = replace(outcome, attempt=outcome.attempt.model_copy(update={"node": node}))
            self._ask("outcome", assignment.lease, outcome)
        return outcome

    def _ask(self, topic: str, *args: Any) -> Any:
        return ray.get(self._kit.desk.ask.remote(topic, *args))

    def _claim(self) -> Assignment | None:
        message: list[Any] = ["closed"]
        if not self._rank:
            with suppress(ray.exceptions.RayActorError):
                message = [self._ask("claim", ray.get_runtime_context().get_actor_id())]
        if self._peers is not None:
            import torch.distributed as dist

            dist.broadcast_object_list(message, group=self._peers)
        if message == ["closed"]:
            raise ray.exceptions.RayActorError
        assignment: Assignment | None = message[0]
        return assignment

    def _await_ranks(self) -> None:
        if self._peers is not None:
            import torch.distributed as dist

            dist.barrier(self._peers)

    def _open(self, parallel: bool) -> Any:
        if self._kit.version != __version__:
            raise WorkError(f"A node has version {__version__}, and the driver {self._kit.version}.")
        if self._kit.home is not None:
            os.environ["HOME"] = self._kit.home
        import torch

        from forecast_platform.cluster.shipping import unpack_networks
        from forecast_platform.members.trainer import Trainer
        from forecast_platform.training.distributed import Ranks

        # The number of threads changes the order of sums, and a replica must be the same on any worker.
        torch.set_num_threads(1)
        unpack_networks(self._kit.networks)
        cuda = self._kit.gpus > 0 and torch.cuda.is_available()
        if parallel:
            self._join_ranks(nccl=cuda and self._kit.gpus == 1)
        device = torch.device("cuda:0" if cuda else "cpu")
        return Trainer(ray.get(self._kit.problem), device, Ranks() if parallel else None)

    def _join_ranks(self, nccl: bool) -> None:
        """Ray's own set-up picks NCCL for any GPU, even a logical or a shared one, where it fails."""
        import torch.distributed as dist
        from ray.train import get_context
        from ray.train.collective import broadcast_from_rank_zero

        self._rank = get_context().get_world_rank()
        dist.init_process_group(
            "nccl" if nccl else "gloo",
            init_method=broadcast_from_rank_zero(None if self._rank else self._meeting_place()),
            rank=self._rank,
            world_size=get_context().get_world_size(),
            timeout=_RANKS_PATIENCE,
        )
        self._peers = dist.new_group(backend="gloo", timeout=_RANKS_PATIENCE)

    def _meeting_place(self) -> str:
        if self._kit.shared_folder is not None:
            # Torch's TCP store would listen on every interface.
            return f"file://{self._kit.shared_folder}/ranks-{ray.get_runtime_context().get_actor_id()}"
        from ray._common.network_utils import build_address, find_free_port

        return f"tcp://{build_address(ray.util.get_node_ip_address(), find_free_port())}"
