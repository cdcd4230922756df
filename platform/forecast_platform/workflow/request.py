"""From a command's options to a plan, with every mistake named before any work starts."""

import contextlib
import hashlib
import os
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Self

from forecast_platform.budget.sizes import scored_windows, training_values
from forecast_platform.cluster.submitted import is_temporary, use_all_cores
from forecast_platform.data.ends import delays_in_training
from forecast_platform.data.groups import check_groups
from forecast_platform.data.panel import Panel
from forecast_platform.data.problem import Problem
from forecast_platform.data.selection import SHARD_VALUES, series_within
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import fingerprint
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.pending import PENDING, Pending, storable
from forecast_platform.experiment.plan import Command, Configuration, Plan, Source
from forecast_platform.experiment.progress import Listener, listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster.fitted import Table
from forecast_platform.forecaster.known_ahead import KnownAhead
from forecast_platform.members.registry import config_of, presets_of, recipe_of
from forecast_platform.models.recipe import Recipe, fields_of
from forecast_platform.notes import WarningNote
from forecast_platform.reading import read_panel, with_future
from forecast_platform.shards.layout import Layout
from forecast_platform.shards.pieces import LargeTable, version_of
from forecast_platform.tracking import check_model_name, experiment_name, redact, tracking_uri
from forecast_platform.tracking.uri import sqlite_file
from forecast_platform.training.shapes import notes_on, suited, unsuitable_for_shards
from forecast_platform.workflow import validation
from forecast_platform.workflow.claim import Claim
from forecast_platform.workflow.options import DataOptions, TaskOptions
from forecast_platform.workflow.pipeline import execute
from forecast_platform.workflow.results import Result
from forecast_platform.workflow.sharded.reading import ShardedData, ShardReader
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workers import Workers, worker_timeout
from forecast_platform.workflow.workspace import Workspace

EXAMPLE = "example:taylor"
_REPLICAS = 40
_NOT_KEPT = ("name", "workspace", "storage", "address", "imports", "tracking_uri")
"""For a resume, which is given them anew."""
_MOST = {"trials": 100_000, "n": 1_000}


@dataclass
class Request:
    """A new experiment in the making. As a context, it holds the experiment's folder once it writes there."""

    command: Command
    options: Options
    future: Table | None = None
    """Known covariates over the horizon."""
    listener: Listener = field(default_factory=listener)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        use_all_cores()
        options = self.options
        self.workspace = Workspace.of(options)
        self.uri = tracking_uri(options.get("tracking_uri"), self.workspace.path)
        self.mlflow_experiment = experiment_name(options, self.uri)
        self.folder = self.workspace.vacant(options.get("name"), self.command)
        self.budget = validation.seconds(options.get("time_budget"))
        self.levels, self.quantiles = validation.levels(options), validation.quantiles(options)
        self.settings, self._joint = validation.settings(options), False
        worker_timeout(options)
        for key, most in _MOST.items():
            if options.get(key, 0) > most:
                raise InputError(f"--{key} cannot be {options[key]:,}. The most is {most:,}.")
        if "register" in options:
            check_model_name(options["register"])
        for note in check_lasting(self.workspace, self.uri):
            self.note(note)
        self.layout: Layout | None = None
        self._claim = Claim(self.workspace, self.folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._claim.__exit__(*error)

    def _shard_reader(self, horizon: int, reads: object, **arguments: object) -> ShardReader:
        """`arguments` are the verb's beside its options. `reads` is all that the shards are made from."""
        tables = {"future": self.future, **arguments}
        keywords = {k: Folder.at(v).location if isinstance(v, str) else v for k, v in tables.items()}
        # A refit takes its seed from its parent, and never refits its own result.
        left_out = (*_NOT_KEPT, *("seed", "refit") * (self.command == "refit"))
        keywords |= {key: value for key, value in self.options.items() if key not in left_out}
        if "tracking_uri" in self.options and redact(self.uri) == self.uri:
            keywords["tracking_uri"] = self.uri
        versions = [version_of(tables[key]) for key in ("data", "future")]
        pending = Pending(
            command=self.command,
            created=time.time(),
            keywords=storable(keywords),
            reads=hashlib.sha256(repr([reads, horizon, versions]).encode()).hexdigest(),
        )
        shards = self._claim.hold_for_shards(pending)
        workers = Workers(self.options, self.listener, self.folder.local and self.folder.local / "logs")
        return ShardReader(shards, self._claim.enter_context(workers), horizon, self.budget)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.listener.note(text)

    def read(self, data: Table | None) -> None:
        if data is None:
            data = EXAMPLE
            self.note(f"No data was given, so this runs on the built-in example, {EXAMPLE}.")
        example = validation.example_of(data)
        task: Options = {"horizon": example.horizon, "season": example.season} if example else {}
        task |= {key: self.options[key] for key in Task.model_fields if key in self.options}
        if not isinstance(task.get("split", ""), str):
            task["split"] = ",".join(map(str, self.options["split"]))
        spec = validation.data_spec(self.options)
        self.listener.quiet_stage("Reading the data")
        if large := LargeTable.of(data, spec):
            self._check_before_sharding(task)
            reader = self._shard_reader(task["horizon"], (spec, large.shards), data=data)
            sharded = reader.read(large, self.future)
            panel, filled, notes = sharded.sample, sharded.spec, sharded.notes
        else:
            reading = read_panel(data, spec)
            panel, filled, notes = reading.panel, reading.spec, [] if example else [*reading.notes]
        for note in notes:
            self.note(note)
        _check_horizon(task)
        if self.budget and (spent := time.time() - self.listener.began) > self.budget:
            self.note(
                WarningNote(
                    f"reading the data took {spent:.0f} s, more than the whole time budget. Only the "
                    "baselines will be fitted. Raise --time-budget."
                )
            )
        self.listener.quiet_stage("Splitting and scaling the data")
        location = str(data if example else Folder.at(data)) if isinstance(data, str | os.PathLike) else None
        checked = validation.built(Task, data=filled, **task)
        check_groups(panel, checked)
        self.source = Source(
            label=location.rpartition("/")[2] if location else "DataFrame",
            location=location,
            fingerprint=fingerprint(panel),
            fingerprint_as_read=version_of(data) if large else None,
            spec=spec.model_dump(mode="json", exclude_defaults=True),
        )
        self.problem = self._problem_of(panel if large else self._with_future(panel, checked), checked)
        self.layout = sharded.layout.split_as(self.problem) if large else None
        for note in self.problem.notes:
            self.note(note)

    def _check_before_sharding(self, task: Options) -> None:
        """Storing the shards takes long, so what can be refused without them is refused first."""
        _check_horizon(task)
        validation.built(Task, **task)
        for model in validation.listed([*self.options.get("models", ()), self.options.get("model", "")]):
            if model.lower() != "all" and (reason := unsuitable_for_shards(recipe_of(model.lower()))):
                raise InputError(f"{reason} Choose another model.")

    def carry_shards(
        self, earlier: Experiment, data: Table | None, spec: DataSpec, **arguments: object
    ) -> ShardedData:
        """An earlier experiment's, with any newer rows. Its split holds for them too."""
        assert earlier.plan.shards
        reader = self._shard_reader(
            earlier.plan.task.horizon, (spec, earlier.plan.key), data=data, **arguments
        )
        sharded = reader.carry(earlier, data, self.future, spec)
        split = {key: getattr(earlier.plan.shards, key) for key in ("cuts", "scarce", "least_validated")}
        self.layout = sharded.layout.model_copy(update=split)
        for note in sharded.notes:
            self.note(note)
        return sharded

    def _problem_of(self, panel: Panel, task: Task) -> Problem:
        """On a large panel, the refit's scaling is fitted meanwhile on another core."""
        if len(panel.values) < SHARD_VALUES or not self.options.get("refit", True):
            return Problem.of(panel, task)
        with ThreadPoolExecutor(1) as pool:
            whole = pool.submit(Problem.unsplit, panel, task)
            return replace(Problem.of(panel, task), whole_encoding=whole.result().encoding)

    def _with_future(self, panel: Panel, task: Task) -> Panel:
        """The stored panel holds the future's covariates, so a resume needs no second file."""
        if self.future is None:
            return panel
        notes: list[str] = []
        panel, source = (
            with_future(panel, self.future, task.data, notes, delays_in_training(panel, task)),
            self.source,
        )
        for note in notes:
            self.note(note + " (In the future's table.)")
        as_read = source.fingerprint_as_read or source.fingerprint
        self.source = source.model_copy(
            update={"fingerprint": fingerprint(panel), "fingerprint_as_read": as_read}
        )
        return panel

    def read_like(self, search: Experiment, data: Table) -> None:
        """Read data with the task of an earlier search, and its data flags, where none is given anew."""
        task = search.plan.task.model_dump(
            include={*TaskOptions.__annotations__, "season"}, exclude_none=True
        )
        self.options = search.plan.source.spec | task | self.options
        self.read(data)

    def inherit(self, search: Experiment) -> None:
        """Take the data and the task of an earlier search."""
        task = search.plan.task
        stored = task.model_dump() | search.plan.source.spec
        for key in (*TaskOptions.__annotations__, *DataOptions.__annotations__):
            given = self.options.get(key)
            if given is not None and (list(given) if isinstance(given, tuple) else given) != stored.get(key):
                raise InputError(
                    f"--{key.replace('_', '-')} differs from that of the search {search.name!r}, whose "
                    "data and task this would take. Leave the flag out, or name the DATA to start afresh."
                )
        self.source = search.plan.source
        if search.shards:
            sharded = self.carry_shards(search, None, task.data)
            self.source = self.source.model_copy(update={"fingerprint": fingerprint(sharded.sample)})
            self.problem = self._problem_of(sharded.sample, task)
        else:
            self.problem = self._problem_of(self._with_future(search.panel, task), task)
        self.note(
            f"This takes the data of the search {search.name!r}: {self.source.label}, horizon {task.horizon}."
        )
        if has_changed(search):
            self.note(
                WarningNote(f"{self.source.location} has changed since. The search's stored copy is used.")
            )

    def settings_for(self, model: str, *, shared: bool = False) -> dict[str, Any]:
        """What the flags fix. Where they are `shared` among several models, each takes those that it has."""
        fields, preset = fields_of(config_of(model)), self.options.get("preset")
        settings: dict[str, Any] = {}
        if preset and not (shared and preset not in presets_of(model)):
            recipe_of(model, preset=preset)
            settings |= presets_of(model)[preset]
        lookback = self.problem.task.lookback
        if not lookback and settings.get("lookback", 0) > self.problem.longest_lookback:
            lookback = self.problem.lookback
            self.note(f"The data is too short for the preset's look-back, so it is {lookback} here.")
        if lookback and "lookback" in fields:
            settings["lookback"] = lookback
        steps = self.options.get("max_steps", self.settings.get("max_steps"))
        if steps is not None and "max_steps" in fields:
            settings |= {"max_steps": steps} | ({"epochs": None} if "epochs" in fields else {})
        return settings | {key: value for key, value in self.settings.items() if key in fields or not shared}

    def describe(self, recipes: list[Recipe]) -> None:
        """Say what the models will leave aside, and whether they will be able to forecast at once."""
        for recipe in recipes:
            for note in notes_on(recipe, self.problem):
                self.note(note)
        problem = self.problem
        self._joint = problem.panel.aligned and any(recipe.joint != "never" for recipe in recipes)
        if any("known" in recipe.inputs for recipe in recipes) and (
            lacking := KnownAhead.in_training(problem).refusal
        ):
            self.listener.note(f"Training and scoring can go ahead. {lacking}")

    def configuration(self, model: str, base: dict[str, Any]) -> Configuration:
        """The one that `fit` or `ensemble` trains."""
        recipe = suited(recipe_of(model, base | self.settings_for(model)), self.problem)
        self.describe([recipe])
        return Configuration(model=model, settings=recipe.settings)

    def bagging(self) -> dict[str, Any]:
        options = self.options
        return {
            "replicas": options.get("n", _REPLICAS),
            "combine": options.get("combine", "mean"),
            "bootstrap": options.get("bootstrap", "block"),
            "pack_size": options.get("pack_size"),
        }

    def _bounds(self) -> dict[str, Any]:
        """What a time budget allows: the series to train on, and the windows to score."""
        problem, total = self.problem, len(self.problem.panel)
        bounds: dict[str, Any] = {"joint": self._joint}
        if self.budget and not problem.task.split:
            bounds["most_windows"] = scored_windows(self.budget, problem.horizon)
        series = series_within(problem, training_values(self.budget))
        if len(series) < total and not (self._joint or self.layout):
            bounds["training_series"] = tuple(series.tolist())
            self.note(
                f"The models learn from {len(series):,} of the {total:,} series, drawn evenly by volume, and "
                "forecast them all. A longer --time-budget takes more."
            )
        return bounds

    def start(self, files: Mapping[str, bytes] = {}, /, **stages: Any) -> Result:
        options = self.options
        bounds = self._bounds()
        given_uri = options.get("tracking_uri") or os.environ.get("MLFLOW_TRACKING_URI")
        plan = Plan(
            key=uuid.uuid4().hex,
            command=self.command,
            created=time.time(),
            source=self.source,
            task=self.problem.task,
            notes=tuple(self.notes),
            seed=options.get("seed", 0),
            levels=self.levels,
            quantiles=self.quantiles,
            mean=options.get("mean", False),
            cumulative=options.get("cumulative", False),
            budget=self.budget,
            refit=options.get("refit", True),
            register_as=options.get("register"),
            tracking_uri=redact(self.uri) if given_uri else None,
            mlflow_experiment=self.mlflow_experiment,
            workers=options.get("workers"),
            gpus_per_worker=options.get("gpus_per_worker"),
            shards=self.layout,
            **bounds,
            **stages,
        )
        self._claim.hold()
        experiment = Experiment.create(self.folder, plan, self.problem, files)
        if self.layout:
            self.folder.remove(PENDING)
        self.listener.say(f"Experiment {experiment.name}, in {experiment.folder}")
        return execute(experiment, self.workspace, self.uri, options, self.listener)


def _check_horizon(task: Options) -> None:
    if "horizon" not in task:
        raise InputError("Say how many steps ahead to forecast, with --horizon.")


def check_lasting(workspace: Workspace, uri: str) -> list[str]:
    """A submitted job's working directory is deleted after it. Returns warnings."""
    if is_temporary(workspace.storage.local, workspace.path):
        raise InputError(
            "A submitted job's working directory is temporary, so its results would be lost. Give --storage "
            "a shared folder or an s3:// address, or set PLATFORM_STORAGE on the cluster."
        )
    if is_temporary(sqlite_file(uri), workspace.path):
        return [
            WarningNote(
                "MLflow's records stay on the job's own node. Give --tracking-uri a server to keep them."
            )
        ]
    return []


def has_changed(experiment: Experiment) -> bool:
    """Whether the data's file is still there, and now holds something else."""
    source, task = experiment.plan.source, experiment.plan.task
    if source.location is None or validation.example_of(source.location):
        return False
    folder, _, name = source.location.rpartition("/")
    if not Folder(folder or "/").has(name):
        return False
    with contextlib.suppress(InputError):
        if experiment.plan.shards:
            return version_of(source.location) != source.fingerprint_as_read
        if task.preprocessing < 3:
            # Today's guesses at roles, codes and holidays may differ from those that it was read with.
            reading = read_panel(source.location, task.data, like=experiment.panel)
        else:
            reading = read_panel(source.location, validation.data_spec(source.spec))
        return fingerprint(reading.panel) != (source.fingerprint_as_read or source.fingerprint)
    return True
