"""An experiment's folder: the record of truth. Only the driver writes in it, and each file whole."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import BaseModel
from safetensors import SafetensorError

from forecast_platform.data.panel import Panel
from forecast_platform.data.problem import Problem
from forecast_platform.data.selection import take, trained_on
from forecast_platform.data.store import dump_panel, fingerprint, load_panel
from forecast_platform.errors import InputError
from forecast_platform.experiment.history import History
from forecast_platform.experiment.lock import is_locked
from forecast_platform.experiment.plan import Allocation, Plan
from forecast_platform.folder import Folder
from forecast_platform.shards.layout import anonymous
from forecast_platform.shards.store import Shards
from forecast_platform.training.records import Attempt, Job, Outcome
from forecast_platform.version import refuse_newer

PLAN = "experiment.json"
BUNDLE = "bundle"
SCORED_BUNDLE = "scored_bundle"
EARLIER_BUNDLE = "earlier_bundle"
FORECAST = "forecast.csv"
FORECAST_PARTS = "forecast"
SHARDS = "data/shards"
REPORT = "report.html"
_RESULT = "result.json"
_ALLOCATION = "roster.json"
_HISTORY = "rounds.json"
_FAILURE = "failure.txt"

_Read = TypeVar("_Read")


class Experiment:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.name = folder, folder.name
        self.plan = self._read(PLAN, self._plan)
        self._remembered: dict[tuple[str, Callable[[bytes], Any]], Any] = {}

    @classmethod
    def create(cls, folder: Folder, plan: Plan, problem: Problem, files: Mapping[str, bytes] = {}) -> Self:
        """The plan is written last, so an experiment that is there has its data and its `files`."""
        for name, content in files.items():
            folder.write(name, content)
        description, content = dump_panel(problem.panel)
        folder.write("data/panel.safetensors", content)
        folder.write("data/panel.json", json.dumps(description))
        folder.write(PLAN, plan.model_dump_json(indent=1))
        experiment = cls(folder)
        experiment.panel = problem.panel
        experiment.problem = experiment._for_members(problem)
        return experiment

    def revise(self, plan: Plan) -> None:
        self.folder.write(PLAN, plan.model_dump_json(indent=1))
        self.plan = plan

    @cached_property
    def panel(self) -> Panel:
        """The stored copy of the data."""
        description = self._read("data/panel.json", json.loads)
        panel = self._read("data/panel.safetensors", lambda content: load_panel(description, content))
        if fingerprint(panel) != self.plan.source.fingerprint:
            raise self._damaged("its copy of the data does not match its fingerprint")
        return panel

    @cached_property
    def problem(self) -> Problem:
        if carried := self.plan.carried:
            return self._for_members(
                replace(Problem.unsplit(self.panel, self.plan.task), scarce=carried.scarce)
            )
        return self._for_members(Problem.of(self.panel, self.plan.task))

    @cached_property
    def whole(self) -> Problem:
        """With every row in the training part, for the refit."""
        return self._for_members(self.problem.whole())

    @cached_property
    def training(self) -> Problem:
        """What the workers get: the series that the members train on, with the scaling of their refit."""
        plan = self.plan
        whole_encoding = self.whole.encoding if plan.refit else None
        problem = replace(
            self.problem,
            most_windows=plan.most_windows,
            whole_origins=plan.joint or not plan.most_windows,
            neighbours=plan.samples_neighbours,
            whole_encoding=whole_encoding,
        )
        if self.shards:
            return self.shards.offered_to(problem)
        return take(problem, np.array(plan.training_series)) if plan.training_series else problem

    @cached_property
    def shards(self) -> Shards | None:
        layout = self.plan.shards
        return Shards.beside(self.panel, self.folder / SHARDS, layout) if layout else None

    def _for_members(self, problem: Problem) -> Problem:
        if self.shards:
            return self.shards.offered_to(anonymous(problem))
        series = self.plan.training_series
        return trained_on(problem, np.array(series)) if series else problem

    def attempts(self, kind: str) -> list[Attempt]:
        names = (name for name in (self.folder / f"{kind}s").names() if name.endswith(".json"))
        attempts = [self._remember(f"{kind}s/{name}", Attempt.model_validate_json) for name in names]
        return sorted(attempts, key=lambda attempt: attempt.job.number)

    def record(self, outcome: Outcome) -> None:
        """The attempt is written last, so an attempt that is there has its arrays."""
        stem = _stem(outcome.attempt.job)
        self._remembered = {k: v for k, v in self._remembered.items() if not k[0].startswith(f"{stem}.")}
        if outcome.arrays:
            self.folder.write(f"{stem}.safetensors", outcome.arrays)
        self.folder.write(f"{stem}.json", outcome.attempt.model_dump_json(indent=1))

    def arrays(self, job: Job, unpack: Callable[[bytes], _Read]) -> _Read:
        return self._read(f"{_stem(job)}.safetensors", unpack)

    def remembered(self, job: Job, unpack: Callable[[bytes], _Read]) -> _Read:
        """As `arrays`, for something small that every round asks for. It is read once."""
        return self._remember(f"{_stem(job)}.safetensors", unpack)

    def pretrained(self, place: int, unpack: Callable[[bytes], _Read]) -> _Read | None:
        """The stored copy of one of the plan's pretrained models, if there is one yet."""
        name = f"pretrained/{place}.safetensors"
        return self._read(name, unpack) if self.folder.has(name) else None

    def record_pretrained(self, place: int, content: bytes) -> None:
        self.folder.write(f"pretrained/{place}.safetensors", content)

    def files_of(self, job: Job) -> dict[str, bytes]:
        """A finished attempt's, for another experiment to copy."""
        return {name: self._read(name, bytes) for name in (f"{_stem(job)}.safetensors", f"{_stem(job)}.json")}

    def record_journal(self, model: str, text: str) -> None:
        self.folder.write(f"studies/{model}.log", text)

    def journal_length(self, model: str) -> int:
        """How many trials it holds. After the study's own line, each has one."""
        name = f"studies/{model}.log"
        return self.folder.read(name).count(b"\n") - 1 if self.folder.has(name) else 0

    def studies(self) -> tuple[dict[str, str], ...]:
        folder = self.folder / "studies"
        names = [name for name in folder.names() if name.endswith(".log")] if self.plan.spaces else []
        return tuple({"name": name.removesuffix(".log"), "journal": str(folder / name)} for name in names)

    def allocation(self) -> Allocation | None:
        return (
            self._read(_ALLOCATION, Allocation.model_validate_json) if self.folder.has(_ALLOCATION) else None
        )

    @property
    def bags_chosen(self) -> bool:
        """In this round. The search and the other members bear on that choice, so they end with it."""
        allocation, history = self.allocation(), self.history()
        if allocation is None or allocation.round != self.plan.round:
            return False
        return allocation.rounds_before == len(history.rounds) or bool(history.ending_of(self.plan))

    def record_allocation(self, allocation: Allocation) -> None:
        self.folder.write(_ALLOCATION, allocation.model_dump_json(indent=1))

    def history(self) -> History:
        return self._read(_HISTORY, History.model_validate_json) if self.folder.has(_HISTORY) else History()

    def record_history(self, history: History) -> None:
        self.folder.write(_HISTORY, history.model_dump_json(indent=1))

    def read_result(self, parse: Callable[[bytes], _Read]) -> _Read | None:
        return self._read(_RESULT, parse) if self.folder.has(_RESULT) else None

    def record_result(self, result: BaseModel) -> None:
        self.folder.write(_RESULT, result.model_dump_json(indent=1))
        self.folder.remove(_FAILURE)

    def record_failure(self, reason: str) -> None:
        self.folder.write(_FAILURE, reason)

    @property
    def forecast_file(self) -> str | None:
        """Of sharded data, a folder. None if no forecast was written."""
        name = FORECAST_PARTS if self.plan.shards else FORECAST
        return str(self.folder / name) if self.folder.has(name) else None

    @property
    def finished(self) -> bool:
        return self.read_result(lambda content: json.loads(content)["round"]) == self.plan.round

    @property
    def status(self) -> str:
        if is_locked(self.folder):
            return "running"
        return "finished" if self.finished else "failed" if self.folder.has(_FAILURE) else "interrupted"

    def _plan(self, content: bytes) -> Plan:
        refuse_newer(json.loads(content)["format"], f"The experiment {self.folder}")
        return Plan.model_validate_json(content)

    def _remember(self, name: str, parse: Callable[[bytes], _Read]) -> _Read:
        if (name, parse) not in self._remembered:
            self._remembered[name, parse] = self._read(name, parse)
        value: _Read = self._remembered[name, parse]
        return value

    def _read(self, name: str, parse: Callable[[bytes], _Read]) -> _Read:
        try:
            return parse(self.folder.read(name))
        except InputError:
            raise
        except FileNotFoundError:
            raise self._damaged(f"{name} is missing") from None
        except (ValueError, KeyError, TypeError, SafetensorError):
            raise self._damaged(f"{name} cannot be read") from None

    def _damaged(self, how: str) -> InputError:
        return InputError(
            f"The experiment {self.folder} is damaged: {how}. Restore it from a copy, or start anew."
        )


def _stem(job: Job) -> str:
    return f"{job.kind}s/{job.number:04}"
