"""What MLflow ought to hold for one experiment: what its folder holds, and the jobs that are in training."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, Self, get_args

from forecast_platform.data.task import point_metric
from forecast_platform.experiment.experiment import FORECAST, REPORT, Experiment
from forecast_platform.folder import Folder
from forecast_platform.tracking import sanitize
from forecast_platform.tracking.process import Message
from forecast_platform.training.records import Attempt, Check, Job

Points = dict[tuple[str, int], float]
"""Metrics by name and step."""


@dataclass(frozen=True)
class ParentRun:
    """The command. Its scores, its files and the number of its replicas are there once it has finished."""

    key: str
    name: str
    command: str
    began: float
    experiment: str | None
    """The MLflow experiment that was asked for."""
    default_experiment: str
    params: dict[str, str]
    tags: dict[str, str]
    """These go on the children too."""
    points: Points
    files: list[str]
    register_as: str | None

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        plan, folder = experiment.plan, experiment.folder
        result = (experiment.finished and experiment.read_result(json.loads)) or {}
        default = f"{plan.first_label}, horizon {plan.task.horizon}"
        tags = {"fingerprint": plan.source.fingerprint, "version": plan.version, "directory": folder}
        files = {FORECAST: result.get("forecast_file"), REPORT: result.get("report_file")}
        outcome = {
            k: result[k]
            for k in ("replicas", "reconciliation", "rounds", "stopped_by")
            if result.get(k) is not None
        }
        return cls(
            key=plan.key,
            name=sanitize.text(experiment.name, sanitize.KEY_LENGTH),
            command=plan.command,
            began=plan.created,
            experiment=plan.mlflow_experiment,
            default_experiment=sanitize.text(default, sanitize.KEY_LENGTH),
            params=sanitize.params(_options(experiment) | outcome),
            tags=sanitize.tags(tags),
            points=_scores(result),
            files=[name for name, path in files.items() if path and folder.has(name)],
            register_as=plan.register_as,
        )


def _options(experiment: Experiment) -> dict[str, Any]:
    plan = experiment.plan
    options = {"data": plan.source.label, **plan.task.model_dump(exclude={"data"}, exclude_none=True)}
    options |= plan.model_dump(include={"seed", "combine", "bootstrap", "refit"})
    options["replicas_requested"] = plan.replicas
    if plan.configuration:
        options |= {"model": plan.configuration.model, **plan.configuration.settings}
    if plan.carried:
        options["refit_of"] = plan.carried.experiment
        options["scores_from"] = plan.carried.result["scores_from"] or plan.carried.experiment
    if plan.spaces:
        options["models"] = ",".join(space["model"] for space in plan.spaces)
    return options


def _scores(result: dict[str, Any]) -> Points:
    points: Points = {}
    for part in ("validation", "test"):
        points |= {(f"{part}_{name}", 0): value for name, value in (result.get(part) or {}).items()}
        for grouping, parts in (result.get("groups") or {}).items():
            name = grouping.replace(",", "-")
            points |= {
                (f"groups/{name}/{part}_{key}", 0): value for key, value in parts.get(part, {}).items()
            }
        for size, score in result.get("by_replicas", {}).get(part, {}).items():
            points[f"{part}_{point_metric(result['metric'])}_by_replicas", int(size)] = score
    for point in result.get("error_by_compute") or ():
        points["relative_error_by_compute", round(point["compute"])] = point["error"]
    return _fitted(points)


def _fitted(points: dict[tuple[str, int], Any]) -> Points:
    return {(sanitize.key(name), step): value for (name, step), value in points.items() if value is not None}


@dataclass
class ChildRun:
    """The latest try at one job. `attempt` is None while it trains."""

    job: Job
    began: float
    curve: list[Check] = field(default_factory=list)
    attempt: Attempt | None = None

    @property
    def name(self) -> str:
        job = self.job
        if job.kind == "baseline":
            return "-".join([job.kind, job.model, *map(str, job.searched.values())])
        return f"{job.kind}-{job.number:03}-{job.model}"

    @property
    def status(self) -> str:
        return self.attempt.status if self.attempt else "running"

    @property
    def digest(self) -> str:
        """Tells whether MLflow already holds this very attempt."""
        return (
            hashlib.sha256(self.attempt.model_dump_json().encode()).hexdigest()[:16] if self.attempt else ""
        )

    def params(self) -> dict[str, str]:
        """MLflow cannot change a parameter, so they wait until they are final."""
        if self.attempt is None:
            return {}
        own = {"model", "seed", *(["bag", "bootstrap"] if self.job.kind == "replica" else [])}
        return sanitize.params(self.job.settings | self.job.model_dump(include=own))

    def tags(self) -> dict[str, str]:
        tags = self.job.model_dump(include={"kind", "number", "model"})
        if self.attempt:
            tags |= self.attempt.model_dump(include={"reason", "node", "device"}, exclude_defaults=True)
        return sanitize.tags(tags | {"status": self.status})

    def points(self) -> Points:
        points: Points = {}
        for check in self.curve:
            points["train_loss", check.step] = check.loss
            points["check_score", check.step] = check.score
        if attempt := self.attempt:
            final = attempt.model_dump(include={"score", "steps", "best_step", "parameters", "seconds"})
            final |= {f"validation_{name}": value for name, value in attempt.validation.items()}
            points |= _fitted({(name, 0): value for name, value in final.items()})
        return points


@dataclass
class Records:
    folder: Folder
    parent: ParentRun | None = None
    children: dict[str, ChildRun] = field(default_factory=dict)
    """By `kind/number`."""
    unsent: dict[str, None] = field(default_factory=dict)
    """The children that have changed since they were last sent, in order."""

    def read(self) -> None:
        experiment = Experiment(self.folder)
        for kind in get_args(Job.model_fields["kind"].annotation):
            for attempt in experiment.attempts(kind):
                self._end(attempt, experiment.plan.created)
        self.parent = ParentRun.of(experiment)

    def add(self, message: Message) -> None:
        if message["what"] == "ended":
            self._end(Attempt.model_validate(message["attempt"]), message["time"])
            return
        child = self._changed(
            Job.model_validate(message["job"]), message["time"], message["what"] == "started"
        )
        if message["what"] == "checked" and not (child.attempt and child.attempt.curve):
            # A step that goes back belongs to a retry.
            check = Check.model_validate(message["check"])
            child.curve = [*(seen for seen in child.curve if seen.step < check.step), check]

    def _end(self, attempt: Attempt, time: float) -> None:
        child = self._changed(attempt.job, time)
        child.job, child.attempt = attempt.job, attempt
        # A worker that died hands in no curve, but its checks were seen on the way.
        child.curve = list(attempt.curve) or child.curve
        child.began = attempt.started or child.began

    def _changed(self, job: Job, time: float, anew: bool = False) -> ChildRun:
        slot = f"{job.kind}/{job.number}"
        if anew or slot not in self.children or self.children[slot].job.seed != job.seed:
            self.children[slot] = ChildRun(job, time)
        self.unsent[slot] = None
        return self.children[slot]
