"""What MLflow ought to hold for one experiment, folded from the driver's messages."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from forecast_platform.tracking import sanitize
from forecast_platform.tracking.process import Message

Points = dict[tuple[str, int], float]
"""Metrics by name and step."""


@dataclass
class ChildRun:
    """The latest try at one trial, replica or baseline. `attempt` is None while it trains."""

    job: dict[str, Any]
    began: float
    curve: list[dict[str, Any]] = field(default_factory=list)
    attempt: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        kind, number, model = self.job["kind"], self.job["number"], self.job["model"]
        if kind == "baseline":
            return "-".join([kind, model, *map(str, self.job.get("searched", {}).values())])
        return f"{kind}-{number:03}-{model}"

    @property
    def status(self) -> str:
        return self.attempt["status"] if self.attempt else "running"

    @property
    def digest(self) -> str:
        """Tells whether MLflow already holds this very attempt."""
        record = json.dumps([self.job, self.attempt], sort_keys=True)
        return hashlib.sha256(record.encode()).hexdigest()[:16] if self.attempt else ""

    def params(self) -> dict[str, str]:
        """MLflow cannot change a parameter, so they wait until they are final."""
        if self.attempt is None:
            return {}
        own = ["model", "seed", *(["bag", "bootstrap"] if self.job["kind"] == "replica" else [])]
        return sanitize.params(self.job["settings"] | {name: self.job[name] for name in own})

    def tags(self) -> dict[str, str]:
        tags = {name: self.job[name] for name in ("kind", "number", "model")}
        if self.attempt:
            tags |= {name: self.attempt[name] for name in ("reason", "node", "device") if self.attempt[name]}
        return sanitize.tags(tags | {"status": self.status})

    def points(self) -> Points:
        points: Points = {}
        for check in self.curve:
            points["train_loss", check["step"]] = check["loss"]
            points["check_score", check["step"]] = check["score"]
        if attempt := self.attempt:
            final = {name: attempt[name] for name in ("score", "steps", "best_step", "parameters", "seconds")}
            final |= {f"validation_{name}": value for name, value in attempt["validation"].items()}
            points |= {(sanitize.key(name), 0): value for name, value in final.items() if value is not None}
        return points


@dataclass
class Records:
    children: dict[str, ChildRun] = field(default_factory=dict)
    """By `kind/number`."""
    points: Points = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    model: Message | None = None
    pending: dict[tuple[str, str], int] = field(default_factory=dict)
    """What has changed since it was last sent, with how often sending it has failed."""

    def add(self, message: Message) -> None:
        match message["what"]:
            case "metrics":
                self.points |= {(name, message["step"]): value for name, value in message["values"].items()}
                self.pending["metrics", ""] = 0
            case "artifact":
                self.files |= message["files"]
                self.pending |= {("file", name): 0 for name in message["files"]}
            case "model":
                self.model = message
                self.pending["model", ""] = 0
            case _:
                self._add_to_child(message)

    def mark_all_pending(self) -> None:
        """For a parent run that has just been made anew."""
        self.pending |= {("run", slot): 0 for slot in self.children}
        self.pending |= {("file", name): 0 for name in self.files}
        self.pending |= {("metrics", ""): 0} | ({("model", ""): 0} if self.model else {})

    def _add_to_child(self, message: Message) -> None:
        job = message["job"]
        slot = f"{job['kind']}/{job['number']}"
        child = self.children.get(slot)
        if child is None or message["what"] == "started" or child.job["seed"] != job["seed"]:
            child = self.children[slot] = ChildRun(job, message["time"])
        if message["what"] == "checked" and child.attempt is None:
            # A step that goes back belongs to a retry.
            check = message["check"]
            child.curve = [*(seen for seen in child.curve if seen["step"] < check["step"]), check]
        elif message["what"] == "ended":
            attempt = message["attempt"]
            child.job, child.attempt = job, attempt
            # A worker that died hands in no curve, but its checks were seen on the way.
            child.curve = attempt["curve"] or child.curve
            child.began = attempt["started"] or child.began
        self.pending["run", slot] = 0
