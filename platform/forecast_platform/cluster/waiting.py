"""Waiting for a cluster to supply a worker: say so, and give up in the end."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from forecast_platform.errors import WorkError

DEFAULT_TIMEOUT = 20 * 60.0
WITHOUT_AUTOSCALER = 120.0
_QUIET_SECONDS = 30.0


@dataclass
class WorkerWait:
    """Call it often, with whether any worker is up."""

    worker: str
    """What one takes, in words."""
    timeout: float
    has_node: Callable[[], bool]
    autoscales: bool
    say: Callable[[str], None]
    clock: Callable[[], float] = time.monotonic
    _since: float | None = None
    _told: float | None = None

    def __call__(self, running: bool) -> None:
        now = self.clock()
        if running or self._since is None:
            self._since, self._told = None if running else now, None
            return
        if (waited := now - self._since) < 1:
            return
        has_node = self.has_node()
        cause = (
            "a free worker" if has_node else "the autoscaler to start a node" if self.autoscales else "a node"
        )
        limit = self.timeout if has_node or self.autoscales else min(self.timeout, WITHOUT_AUTOSCALER)
        if waited >= limit:
            remedy = (
                "Other jobs may be holding the machines: see 'ray status'."
                if has_node
                else "Check the cloud's quota and spot capacity: 'ray status' shows launches that failed."
                if self.autoscales
                else "The cluster has lost its workers, and has no autoscaler to replace them. Add a node."
            )
            raise WorkError(
                f"No worker with {self.worker} came in {waited:.0f} s of waiting for {cause}. {remedy} "
                "--worker-timeout sets how long to wait."
            )
        if (not has_node or waited >= _QUIET_SECONDS) and (self._told is None or now - self._told >= 60):
            self._told = now
            self.say(
                f"Waiting for {cause} with {self.worker}: {waited:.0f} s so far, of {limit:.0f} s at most."
            )
