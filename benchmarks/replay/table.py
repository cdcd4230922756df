"""The table: for each problem and configuration, its curve, its cost, and its errors now and later."""

import hashlib
import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import safetensors.torch
import torch
from pool import MODELS
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.ensembling.weights import Cells, blend_weights
from forecast_platform.evaluation.scores import term_weights
from forecast_platform.members import deadline as deadline_module
from forecast_platform.members import trainer as trainer_module
from forecast_platform.members.arrays import unpack
from forecast_platform.members.planning import planned_jobs
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.models.registry import BASELINES
from forecast_platform.training.dataset import CPU
from forecast_platform.training.packing import pack_cost
from forecast_platform.training.records import Attempt, Job
from forecast_platform.tuning.portfolio import PortfolioEntry
from forecast_platform.tuning.sizes import size_limit
from forecast_platform.tuning.space import load_spaces

TRIAL_SECONDS = 7.0
"""About what a trial is allowed in a run of two minutes."""
REPLICAS = 4
"""Of each model's defaults, beside its trial."""
_LATER_CELLS = 2**14
_VALIDATION_CELLS = 2**12
"""Fewer than a run has, for speed."""
_CPU_CLOCK = SimpleNamespace(time=time.process_time, monotonic=time.process_time)


@dataclass(frozen=True)
class Entry:
    attempt: Attempt
    saved: Tensor | None
    """Its forecast of validation, as an experiment stores it. None if it failed."""
    later: Tensor | None
    """Its scaled errors on the later rows."""


class Row:
    """One problem's entries, each in a file of its own."""

    def __init__(self, name: str, problem: Problem, folder: Path) -> None:
        self.name, self.problem, self._folder = name, problem, folder / name
        self.trainer = Trainer(problem, CPU)
        self._windows = problem.windows("test").thinned(2048)
        cells = len(self._windows) * problem.horizon
        self._cells = np.random.default_rng(0).choice(cells, min(cells, _LATER_CELLS), replace=False)
        self._entries: dict[str, Entry] = {}
        self._trials: dict[tuple[int, int], Entry | None] = {}
        self._blends: dict[frozenset[tuple[int, ...]], float] = {}
        self.spaces = {space.model: space for space in load_spaces(MODELS, [], problem, {})}
        self._affordable = size_limit(problem, gpu=False)

    def build(self, candidate: PortfolioEntry) -> None:
        space = self.spaces[candidate.model]
        point = candidate.point_in(space, self.problem)
        if space.refusal(point) is None and self._affordable(space, point):
            self.train(candidate.model, space.settings_at(point), range(1), TRIAL_SECONDS)

    def build_members(self) -> None:
        for model, settings, seed in self._members:
            self.train(model, settings, range(seed, seed + 1), 2 * TRIAL_SECONDS)

    def build_replicas(self) -> None:
        for model, space in self.spaces.items():
            settings = space.settings_at(space.start)
            cost = pack_cost(recipe_of(model, settings), self.problem, REPLICAS, gpu=False)
            self.train(model, settings, range(1, REPLICAS + 1), cost * TRIAL_SECONDS)

    def trial(self, candidate: PortfolioEntry, seed: int = 0) -> Entry | None:
        if (key := (id(candidate), seed)) not in self._trials:
            space = self.spaces[candidate.model]
            settings = space.settings_at(candidate.point_in(space, self.problem))
            self._trials[key] = self.entry(space.model, settings, seed)
        return self._trials[key]

    def members(self) -> list[Entry]:
        """Those that are not networks."""
        return [entry for member in self._members if (entry := self.entry(*member))]

    @cached_property
    def _members(self) -> list[tuple[str, dict[str, Any], int]]:
        jobs = (job for job in planned_jobs(self.problem) if job.model not in BASELINES)
        planned = [(job.model, job.settings, job.seed) for job in jobs]
        return [("ridge", {}, 0), ("seasonal_naive", {}, 0), *planned]

    def blend_error(self, bags: Sequence[Sequence[Entry]]) -> float:
        """On the later rows, of these bags and the other members, weighted on validation.

        A run also trusts a search less on short data. Here that would hide how searches differ.
        """
        bags = [*bags, *([member] for member in self.members() if member.saved is not None)]
        key = frozenset(tuple(map(id, bag)) for bag in bags)
        if key not in self._blends:
            saved, later = (
                [torch.stack([getattr(entry, part) for entry in bag]).mean(0) for bag in bags]
                for part in ("saved", "later")
            )
            models = [bag[0].attempt.job.model for bag in bags]
            weights = blend_weights(saved, models, self.trainer.dataset, self._validation)
            self._blends[key] = self.error(torch.tensor(weights) @ torch.stack(later))
        return self._blends[key]

    def error(self, later: Tensor) -> float:
        """The problem's metric, up to a factor."""
        weights, power = self._weights
        return float(later.abs() ** power @ weights)

    def entry(self, model: str, settings: dict[str, Any], seed: int = 0) -> Entry | None:
        key = _key(model, settings, seed)
        if key not in self._entries and (file := self._folder / f"{key}.json").exists():
            arrays = safetensors.torch.load_file(file.with_suffix(".safetensors"))
            attempt = Attempt.model_validate_json(file.read_text())
            self._entries[key] = Entry(attempt, arrays.get("saved"), arrays.get("later"))
        return self._entries.get(key)

    def train(self, model: str, settings: dict[str, Any], seeds: range, seconds: float) -> None:
        """Those that are missing, in one pack. Seconds are the processor's, so other work does not count."""
        kind = "baseline" if not recipe_of(model).is_neural else "replica"
        jobs = [
            Job(
                kind=kind,
                number=seed,
                model=model,
                settings=settings,
                seed=seed,
                bootstrap="block" if seed else "none",
            )
            for seed in seeds
            if self.entry(model, settings, seed) is None
        ]
        self._folder.mkdir(parents=True, exist_ok=True)
        with (
            mock.patch.object(trainer_module, "time", _CPU_CLOCK),
            mock.patch.object(deadline_module, "time", _CPU_CLOCK),
        ):
            outcomes = list(self.trainer.run_pack(jobs, seconds=seconds))
        for outcome in outcomes:
            attempt, arrays = outcome.attempt, {}
            if attempt.status == "finished":
                arrays = {"saved": unpack(outcome.arrays, "saved")["forecast"]}
                arrays["later"] = self._later_errors(attempt, outcome.arrays)
            file = self._folder / f"{_key(model, settings, attempt.job.seed)}.json"
            safetensors.torch.save_file(arrays, file.with_suffix(".safetensors"))
            file.write_text(attempt.model_dump_json())

    def _later_errors(self, attempt: Attempt, arrays: bytes) -> Tensor:
        recipe, kind = recipe_of(attempt.job.model, attempt.job.settings), kind_of(attempt.job.model)
        member = kind.load(recipe, kind.shape_for(recipe, self.problem), [unpack(arrays, "weights")])
        dataset = self.trainer.dataset
        forecast = member.predict(dataset, self._windows)[0, :, member.median]
        return (forecast - dataset.actuals(self._windows).scaled).flatten()[self._cells].nan_to_num()

    @cached_property
    def _validation(self) -> Cells:
        cells = Cells.of(self.trainer.dataset)
        return cells[np.random.default_rng(0).permutation(len(cells.places))[:_VALIDATION_CELLS]]

    @cached_property
    def _weights(self) -> tuple[Tensor, int]:
        dataset = self.trainer.dataset
        actuals, scales = dataset.actuals(self._windows), dataset.error_scales("test")
        weights, power = term_weights(self.problem.task.metric, actuals, scales)
        return weights.flatten()[self._cells] / weights.flatten()[self._cells].sum(), power


def _key(model: str, settings: dict[str, Any], seed: int) -> str:
    return f"{model}-{hashlib.sha1(json.dumps([settings, seed], sort_keys=True).encode()).hexdigest()[:12]}"
