"""One experiment's runs in MLflow. Each write looks at what is there, so that it can be repeated."""

import contextlib
import getpass
import math
import os
import re
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlflow import MlflowClient, MlflowException
from mlflow.entities import Metric, Param, RunTag

from forecast_platform.tracking import sanitize, store, views
from forecast_platform.tracking.records import ChildRun, ParentRun, Points
from forecast_platform.tracking.uri import artifact_location

_KEY, _SLOT, _DIGEST = "platform.experiment", "platform.run", "platform.record"
_PARENT = "parent"
# MLflow has no status for pruned or interrupted; the tag `status` tells them apart.
_STATUS = {
    "running": "RUNNING",
    "finished": "FINISHED",
    "failed": "FAILED",
    "pruned": "KILLED",
    "interrupted": "KILLED",
}


@dataclass
class _Stored:
    """What MLflow is known to hold of one run."""

    id: str
    began: int
    status: str
    params: dict[str, str]
    tags: dict[str, str]
    unread: list[str]
    """Metrics whose history has not been fetched into `points`."""
    points: Points = field(default_factory=dict)

    @classmethod
    def of(cls, run: Any) -> "_Stored":
        info, data = run.info, run.data
        return cls(info.run_id, info.start_time, info.status, data.params, data.tags, list(data.metrics))


def open_runs(uri: str, workspace: Path, storage: str, parent: ParentRun) -> "Runs":
    """With the parent running. On a server with logins, the experiment of the default name belongs to
    whoever came first, so anyone who may not write to it gets their own."""
    client, default = store.connect(uri, workspace), parent.default_experiment
    names = [parent.experiment] if parent.experiment else [default, f"{default} ({_login()})"]
    for name in names:
        try:
            runs = Runs(client, store.experiment_id(client, name, artifact_location(uri, storage)), parent)
            runs.put_parent("running")
            return runs
        except MlflowException as error:
            if not store.is_denied(error):
                raise
    raise store.Denied(names[-1])


def _login() -> str:
    """A user name with no password may be a token."""
    given = os.environ.get("MLFLOW_TRACKING_PASSWORD") and os.environ.get("MLFLOW_TRACKING_USERNAME")
    with contextlib.suppress(KeyError, OSError):
        return given or getpass.getuser()
    return "unknown"


class Runs:
    """Reads the runs that exist when it is made. After any failed write, make a new one."""

    def __init__(self, client: MlflowClient, experiment_id: str, parent: ParentRun) -> None:
        self.client, self.experiment_id, self.parent = client, experiment_id, parent
        self._key = re.sub(r"[^\w.-]", "_", parent.key)
        self._stored: dict[str, _Stored] = {}
        self._views: dict[str, str] = {}
        found = store.pages(self.client.search_runs, [self.experiment_id], f"tags.`{_KEY}` = '{self._key}'")
        # Listed in full first, since deleting a run would shift the pages.
        for run in sorted({run.info.run_id: run for run in found}.values(), key=_preference):
            stored = _Stored.of(run)
            if self._stored.setdefault(stored.tags[_SLOT], stored) is not stored:
                self._delete(stored)

    @property
    def parent_id(self) -> str:
        return self._stored[_PARENT].id

    def put_parent(self, status: str) -> None:
        parent = self.parent
        tags = {"kind": "command", "command": parent.command, "status": status}
        stored = self._stored.get(_PARENT) or self._create(_PARENT, parent.name, parent.began, tags)
        changed = {f"resumed.{k}": v for k, v in parent.params.items() if stored.params.get(k, v) != v}
        self._write(stored, {}, parent.params, parent.tags | tags | sanitize.tags(changed))
        self._set_status(stored, status, time.time())

    def put_scores(self) -> None:
        self._write(self._stored[_PARENT], self.parent.points, {}, {})

    def put_file(self, name: str, content: bytes) -> None:
        store.upload(self.client, self.parent_id, name, content)

    def put_child(self, slot: str, child: ChildRun, *, stopped: bool) -> None:
        status = "interrupted" if stopped and child.attempt is None else child.status
        tags = child.tags() | {"status": status, "mlflow.parentRunId": self.parent_id}
        stored = self._stored.get(slot)
        if stored and stored.tags.get(_DIGEST) and stored.status != "RUNNING":
            same = child.attempt is not None and stored.tags[_DIGEST] == child.digest
            if same and stored.tags["status"] == status:
                self._write(stored, {}, {}, tags)
                return
            if child.attempt is None and stored.params.get("seed") == str(child.job.seed):
                return  # Perhaps a replay: how it ends will tell.
        if stored and self._contradicts(stored, child):
            self._delete(self._stored.pop(slot))
        stored = self._stored.get(slot) or self._create(slot, child.name, child.began, tags)
        self._write(
            stored, child.points(), child.params(), tags | ({_DIGEST: child.digest} if child.attempt else {})
        )
        self._set_status(
            stored, status, child.began + child.attempt.seconds if child.attempt else time.time()
        )

    def put_views(self) -> None:
        parent = self._stored[_PARENT]
        wanted = {views.COMMANDS: views.commands({name for name, _ in self._points(parent)}, parent.began)}
        trials = [run.params for slot, run in self._stored.items() if slot.startswith("trial/")]
        if trials:
            wanted[views.TRIALS] = views.trials(trials, parent.began)
        for name, view in wanted.items() - self._views.items():
            self._views[name] = view
            self.client.set_experiment_tag(self.experiment_id, views.TAG + name, view)

    def running(self) -> list[str]:
        return [slot for slot, run in self._stored.items() if run.status == "RUNNING" and slot != _PARENT]

    def interrupt(self, slot: str) -> None:
        self._write(self._stored[slot], {}, {}, {"status": "interrupted"})
        self._set_status(self._stored[slot], "interrupted", time.time())

    def _contradicts(self, stored: _Stored, child: ChildRun) -> bool:
        """MLflow can take back neither a parameter nor a point of a curve."""
        if stored.tags.get("model") != child.job.model or stored.params.items() - child.params().items():
            return True
        points, ended = child.points(), child.attempt is not None
        return any(
            not _same(value, points[at]) if at in points else ended
            for at, value in self._points(stored).items()
        )

    def _create(self, slot: str, name: str, began: float, tags: dict[str, str]) -> _Stored:
        tags = self.parent.tags | tags | {_KEY: self._key, _SLOT: slot}
        tags |= {"mlflow.source.name": "platform", "mlflow.user": _login()}
        run = self.client.create_run(self.experiment_id, round(began * 1000), tags, name)
        self._stored[slot] = _Stored.of(run)
        return self._stored[slot]

    def _delete(self, stored: _Stored) -> None:
        """Move a superseded run to MLflow's bin."""
        if stored.status == "RUNNING":
            self._write(stored, {}, {}, {"status": "interrupted"})
            self._set_status(stored, "interrupted", time.time())
        self.client.delete_run(stored.id)

    def _points(self, stored: _Stored) -> Points:
        while stored.unread:
            history = self.client.get_metric_history(stored.id, stored.unread.pop())
            stored.points |= {(m.key, m.step): m.value for m in sorted(history, key=lambda m: m.timestamp)}
        return stored.points

    def _write(self, stored: _Stored, points: Points, params: dict[str, str], tags: dict[str, str]) -> None:
        """Send what is new. The client splits it into batches within MLflow's limits."""
        known = self._points(stored) if points else {}
        points = {at: value for at, value in points.items() if at not in known or not _same(known[at], value)}
        params = {name: value for name, value in params.items() if name not in stored.params}
        tags = {name: value for name, value in tags.items() if stored.tags.get(name) != value}
        now = round(time.time() * 1000)
        self.client.log_batch(
            stored.id,
            [Metric(name, float(value), now, step) for (name, step), value in points.items()],
            [Param(*item) for item in params.items()],
            [RunTag(*item) for item in tags.items()],
        )
        stored.points |= points
        stored.params |= params
        stored.tags |= tags

    def _set_status(self, stored: _Stored, status: str, ended: float) -> None:
        if status == "running":
            if stored.status != "RUNNING":
                self.client.update_run(stored.id, "RUNNING")
        else:
            self.client.set_terminated(stored.id, _STATUS[status], max(round(ended * 1000), stored.began))
        stored.status = _STATUS[status]


def _preference(run: Any) -> tuple[int, int]:
    """Of two runs for one job, the one that holds more is kept."""
    return -len(run.data.params) - len(run.data.metrics), run.info.start_time


def _same(stored: float, value: float) -> bool:
    """MLflow's databases hold infinity as the largest float."""
    if math.isinf(value):
        return stored * math.copysign(1, value) > 1e308
    return math.isclose(stored, value, rel_tol=1e-9) or (math.isnan(stored) and math.isnan(value))
