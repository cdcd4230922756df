"""The driver's side of a stage: hand out jobs, pass on what comes back, and retry what is lost.

A worker gets its job only when it is ready to train. So each job is chosen from all the results so far,
its time limit is true, and none waits on a machine that the autoscaler never delivers.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

import ray
from ray._private.state import state

from forecast_platform.cluster.desk import Desk, beside_driver
from forecast_platform.cluster.plan import Plan
from forecast_platform.cluster.session import Cluster
from forecast_platform.cluster.shipping import pack_networks
from forecast_platform.cluster.worker import Assignment, Kit
from forecast_platform.data.problem import Problem
from forecast_platform.errors import WorkError
from forecast_platform.training.records import Attempt, Check, Job, Outcome, Status
from forecast_platform.version import __version__

_log = logging.getLogger("ray.platform")

_MOST_CRASHES = 3
_MOST_LOSSES = 10
"""Losses include those that are not the job's doing: a node that vanishes, a group that restarts."""
_WATCH_SECONDS = 0.5
_BARREN_SECONDS = 120
"""How long a cluster with no room for a worker is given to get a node back."""


class Crew(Protocol):
    """Workers that Tune or Train keeps running."""

    def check(self) -> None:
        """Raise `WorkError` if they have given up."""

    def dismiss(self, *, gently: bool) -> None: ...


@dataclass
class _Errand:
    job: Job
    started: float = 0.0
    crashes: int = 0
    losses: int = 0
    worker: str = ""
    """Its actor's id. A handle would make the desk and the driver import Tune or Train."""


def dispatch(
    cluster: Cluster, problem: Problem, models: Iterable[str], plan: Plan, hire: Callable[[Kit], Crew]
) -> None:
    """Carry out a plan. Its methods are called in this thread, and what they raise ends the stage."""
    if not plan.left() or time.time() >= plan.deadline:
        return
    networks = pack_networks(models)
    desk: Any = ray.remote(Desk).options(**beside_driver(), max_concurrency=100_000).remote()
    crew, done = None, False
    try:
        crew = hire(
            Kit(
                desk,
                cluster.share(problem),
                networks,
                cluster.gpus_per_worker,
                plan.prunes,
                home=cluster.home,
                shared_folder=str(cluster.scratch) if cluster.embedded else None,
                version=__version__,
            )
        )
        _Dispatcher(plan, cluster).serve(desk, crew)
        done = True
    except ray.exceptions.RayError as error:
        _log.exception("Ray failed.")
        raise WorkError(f"Ray failed: {str(error).strip().splitlines()[-1]}") from error
    finally:
        ray.kill(desk)
        if crew is not None:
            crew.dismiss(gently=done)


class _Dispatcher:
    def __init__(self, plan: Plan, cluster: Cluster) -> None:
        self._plan, self._cluster = plan, cluster
        self._hopeful = time.monotonic()
        self._leases = count()
        self._out: dict[int, _Errand] = {}
        self._again: deque[_Errand] = deque()
        self._troubles = 0

    def serve(self, desk: Any, crew: Crew) -> None:
        topics: dict[str, Callable[..., Any]] = {
            "claim": self._claim,
            "check": self._check,
            "outcome": self._outcome,
            "crash": self._crash,
            "trouble": self._trouble,
        }
        answers: dict[int, Any] = {}
        watched = 0.0
        while demand := self._demand():
            questions = ray.get(desk.exchange.remote(answers, demand, _WATCH_SECONDS))
            answers = {ticket: topics[topic](*args) for ticket, topic, args in questions}
            if time.monotonic() - watched >= _WATCH_SECONDS:
                watched = time.monotonic()
                self._watch()
                crew.check()
            if time.time() >= self._plan.deadline:
                self._abandon()
                return

    def _demand(self) -> int:
        return len(self._out) + len(self._again) + self._plan.left()

    def _claim(self, worker: str) -> Assignment | None:
        self._troubles = 0
        while True:
            if self._again:
                errand = self._again.popleft()
            elif job := self._plan.next():
                errand = _Errand(job)
            else:
                return None
            if (seconds := self._plan.admit(errand.job)) is not None:
                break
            if errand.losses:
                self._give_up(errand, "failed", "Its worker was lost, with no time left to try again.")
        if not errand.losses:
            self._plan.on_start(errand.job)
        errand.started, errand.worker = time.time(), worker
        lease = next(self._leases)
        self._out[lease] = errand
        return Assignment(lease, errand.job, None if math.isinf(seconds) else seconds)

    def _check(self, lease: int, check: Check) -> bool:
        return lease in self._out and self._plan.on_check(self._out[lease].job, check)

    def _outcome(self, lease: int, outcome: Outcome) -> None:
        if self._out.pop(lease, None):
            self._plan.on_outcome(outcome)

    def _crash(self, lease: int, reason: str) -> None:
        self._lose(lease, reason, crashed=True)

    def _trouble(self, reason: str) -> None:
        """A worker failed outside any job. That is chance, unless it goes on with no worker getting ready."""
        self._troubles += 1
        _log.warning("A worker failed: %s", reason)
        if self._troubles > 2 * self._cluster.slots and not self._out:
            raise WorkError(
                f"The workers fail as they start: {reason.strip().splitlines()[-1].rstrip('.')}. "
                "Check that every node has the same version of the project, and memory enough for the data."
            )

    def _watch(self) -> None:
        if self._out or self._cluster.has_room():
            self._hopeful = time.monotonic()
        elif time.monotonic() - self._hopeful > _BARREN_SECONDS:
            raise WorkError(
                "The cluster has lost its workers, and has no autoscaler to replace them. Add a node."
            )
        for lease, errand in list(self._out.items()):
            actor = state.actor_table(errand.worker)
            if actor.get("State", "DEAD") != "DEAD":
                continue
            cause = str(actor.get("DeathCause"))
            _log.warning("A worker died: %s", cause)
            if "oom_context" in cause:
                self._lose(lease, "Ray killed it because its machine ran out of memory.", crashed=True)
            elif "SYSTEM_ERROR" in cause:
                self._lose(lease, "It crashed or was killed, most often for lack of memory.", crashed=True)
            else:
                self._lose(lease, "Its node was lost, or its group was restarted.", crashed=False)

    def _lose(self, lease: int, reason: str, *, crashed: bool) -> None:
        if (errand := self._out.pop(lease, None)) is None:
            return
        errand.losses += 1
        errand.crashes += crashed
        _log.warning("The worker of %s %d was lost: %s", errand.job.kind, errand.job.number, reason)
        if errand.crashes >= _MOST_CRASHES or errand.losses >= _MOST_LOSSES:
            self._give_up(errand, "failed", f"Its worker died {errand.losses} times. {reason}")
        else:
            self._again.append(errand)
            job = errand.job
            self._cluster.warn(
                f"the worker of {job.kind} {job.number} was lost, so it starts again. {reason}"
            )

    def _abandon(self) -> None:
        for errand in [*self._out.values(), *self._again]:
            self._give_up(errand, "pruned", "The time budget ran out before it ended.")

    def _give_up(self, errand: _Errand, status: Status, reason: str) -> None:
        seconds = time.time() - errand.started
        attempt = Attempt(
            job=errand.job, status=status, reason=reason, started=errand.started, seconds=seconds
        )
        self._plan.on_outcome(Outcome(attempt))
