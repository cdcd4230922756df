"""An experiment's folder with made-up records, and what MLflow holds of it."""

import json
import uuid
from collections import Counter

from forecast_platform.data.task import Task
from forecast_platform.experiment.experiment import FORECAST, PLAN, Experiment
from forecast_platform.experiment.plan import Plan, Source
from forecast_platform.folder import Folder
from forecast_platform.tracking import Tracker, tracking_uri
from forecast_platform.training.records import Attempt, Check, Job, Outcome
from mlflow_server import client_of

CURVE = (Check(step=10, loss=1.0, score=0.9), Check(step=20, loss=0.5, score=0.4))


def job(number, kind="trial", seed=1, **settings):
    return Job(kind=kind, number=number, model="weits", settings=settings, seed=seed)


def attempt(of, status="finished", **fields):
    usual = {"score": 0.4, "validation": {"mae": 2.0}, "curve": CURVE, "started": 1.7e9, "seconds": 3.0}
    return Attempt(job=of, status=status, **usual | fields)


class Tracked:
    """Unless the plan says otherwise, it has an MLflow experiment of its own."""

    def __init__(self, workspace, uri=None, **plan):
        self.workspace, self.key = workspace, uuid.uuid4().hex
        self.uri = uri or tracking_uri(None, workspace)
        self.log = workspace / f"{self.key}.log"
        self.folder = Folder.at(workspace / self.key / "parent")
        self.plan(**plan)

    def plan(self, **changes):
        source = Source(label="sales.csv", location=None, fingerprint="f00", spec={})
        usual = dict.fromkeys(("budget", "register_as", "tracking_uri", "workers", "gpus_per_worker"))
        usual |= {"key": self.key, "command": "run", "created": 1.7e9, "notes": (), "seed": 0, "levels": ()}
        usual |= {"source": source, "task": Task(horizon=4), "replicas": 40, "mlflow_experiment": self.key}
        self.folder.write(PLAN, Plan(**usual | changes).model_dump_json())

    def tracker(self):
        return Tracker(self.folder, self.uri, self.workspace, Folder.at(self.workspace), self.log)

    def record(self, ended, tracker=None):
        Experiment(self.folder).record(Outcome(ended))
        if tracker:
            tracker.ended(ended)

    def finish(self):
        result = {"round": 0, "replicas": 1, "metric": "wql", "test": {"mae (%)": 1.5, "mape": None}}
        result |= {"by_replicas": {"test": {1: 0.3, 2: 0.2}}, "forecast_file": FORECAST}
        self.folder.write(FORECAST, "a,b\n")
        self.folder.write("result.json", json.dumps(result))

    def sync(self):
        return self.tracker().close("finished", 900)

    @property
    def client(self):
        return client_of(self.uri)

    def runs(self, name=None):
        """By name, which also shows that none is doubled."""
        found = self.client.get_experiment_by_name(name or self.key)
        runs = self.client.search_runs([found.experiment_id], max_results=5000) if found else []
        assert max(Counter(run.info.run_name for run in runs).values(), default=1) == 1
        return {run.info.run_name: run for run in runs}

    def statuses(self):
        return {name: (run.info.status, run.data.tags["status"]) for name, run in self.runs().items()}

    def history(self, name, metric):
        points = self.client.get_metric_history(self.runs()[name].info.run_id, metric)
        return sorted((point.step, point.value) for point in points)
