"""Running a job: train, score on validation, and pack the result. Every kind of worker calls this."""

import math
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.task import METRICS, Metric
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.scores import NotFinite, ScoreSums
from forecast_platform.members.base import FitContext, Member
from forecast_platform.members.naive import NaiveMember
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.distributed import Ranks
from forecast_platform.training.loop import Diverged, Progress
from forecast_platform.training.records import Attempt, Check, Job, Outcome
from forecast_platform.training.shapes import suited

_SAVED_CELLS = 2**16
_WILD = 1000.0
"""A scaled MSE this many times the naive forecast's, and the data's own variance, counts as divergence."""


def saved_cells(problem: Problem) -> np.ndarray:
    """Which values of the flattened [sample, H] forecast are saved, for blending."""
    cells = len(problem.sample) * problem.horizon
    return np.sort(np.random.default_rng(0).choice(cells, min(cells, _SAVED_CELLS), replace=False))


def packed(tensors: Mapping[str, Tensor]) -> bytes:
    """Safetensors takes only tensors that are on the CPU, contiguous, and share no memory."""
    return safetensors.torch.save(
        {key: value.cpu().clone(memory_format=torch.contiguous_format) for key, value in tensors.items()}
    )


def unpack(arrays: bytes, part: str) -> dict[str, Tensor]:
    """One part of an outcome's arrays: `weights`, `refit` or `saved`."""
    tensors = safetensors.torch.load(arrays)
    return {
        key.removeprefix(f"{part}/"): value for key, value in tensors.items() if key.startswith(f"{part}/")
    }


def without_weights(outcome: Outcome) -> Outcome:
    return replace(
        outcome,
        arrays=safetensors.torch.save({"saved/forecast": unpack(outcome.arrays, "saved")["forecast"]}),
    )


class Trainer:
    """Holds a problem's tensors on one device, for job after job."""

    def __init__(self, problem: Problem, device: torch.device, ranks: Ranks | None = None) -> None:
        self.problem, self.device, self.ranks = problem, device, ranks or Ranks(alone=True)
        self.dataset = WindowDataset(problem, device)
        self._window_seconds = 0.0

    def run(
        self, job: Job, *, on_check: Callable[[Check], bool] | None = None, seconds: float | None = None
    ) -> Outcome:
        """`on_check` prunes by returning False. `seconds` limits training, scoring and refit together."""
        progress = Progress()
        attempt = Attempt(
            job=job, status="failed", started=time.time(), node=socket.gethostname(), device=str(self.device)
        )
        outcome = Outcome(attempt)
        try:
            with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
                outcome = self._attempt(attempt, progress, _passing_errors(on_check), seconds or math.inf)
        except _CallbackError as wrapper:
            raise wrapper.error from None
        except Exception as error:
            # One rank that fails alone would leave the others waiting; divergence is seen by all.
            if self.ranks.size > 1 and not isinstance(error, Diverged):
                raise
            outcome = Outcome(attempt.model_copy(update={"reason": _reason(error)}))
        measured = {
            "curve": tuple(progress.curve),
            "steps": progress.steps,
            "best_step": progress.best_step,
            "seconds": time.time() - attempt.started,
            "window_seconds": self._window_seconds,
        }
        return replace(outcome, attempt=outcome.attempt.model_copy(update=measured))

    def _attempt(
        self, attempt: Attempt, progress: Progress, on_check: Callable[[Check], bool], seconds: float
    ) -> Outcome:
        job, problem, began = attempt.job, self.problem, time.monotonic()
        recipe = suited(recipe_of(job.model, job.settings), problem)
        final = problem.sample if job.kind == "replica" else problem.comparison
        self._window_seconds = 0.0

        def out_of_time() -> bool:
            scoring = self._window_seconds * (2 * len(problem.sample) + len(final))
            return (time.monotonic() - began) * (1 + job.refit) + scoring >= seconds

        context = FitContext(
            self._judge, job.seed, job.bootstrap, out_of_time, on_check, progress, self.ranks
        )
        member = kind_of(job.model).fit(recipe, self.dataset, context)
        known = {
            "job": job.model_copy(update={"settings": member.recipe.settings}),
            "parameters": member.parameters,
        }
        if progress.ending == "pruned":
            best = min(check.score for check in progress.curve)
            return Outcome(attempt.model_copy(update=known | {"status": "pruned", "score": best}))

        sums = self._score_sums(member, final, METRICS)
        if not recipe.is_baseline and sums.score("scaled_mse") > _WILD * self._naive_mse:
            raise Diverged(f"Its scaled MSE on validation grew to {sums.score('scaled_mse'):.3g}.")
        cells = self.dataset.tensor(saved_cells(problem))
        parts = {
            "weights": member.save()[0],
            "saved": {"forecast": self._point(member, problem.sample).flatten()[cells]},
        }
        if job.refit:
            parts["refit"] = member.refit(self._whole_dataset, context).save()[0]
        tensors = {f"{part}/{key}": value for part, group in parts.items() for key, value in group.items()}
        results = {
            "status": "finished",
            "reason": "Cut short by the time budget." if progress.ending == "out of time" else "",
            "score": _defined(sums.score(problem.task.metric)),
            "validation": {name: value for name, value in sums.scores().items() if value is not None},
        }
        return Outcome(attempt.model_copy(update=known | results), packed(tensors))

    def _point(self, member: Member, indices: WindowIndex) -> Tensor:
        return member.predict(self.dataset, indices)[0, :, member.median]

    def _judge(self, member: Member) -> float:
        metric, began = self.problem.task.metric, time.monotonic()
        score = _defined(self._score_sums(member, self.problem.sample, [metric]).score(metric))
        self._window_seconds = (time.monotonic() - began) / len(self.problem.sample)
        return score

    def _score_sums(self, member: Member, indices: WindowIndex, metrics: Sequence[Metric]) -> ScoreSums:
        """The ranks share out the windows, and each ends with the sums over all of them."""
        sums, group = ScoreSums(self.dataset.error_scales("validation"), metrics), member.shape.group
        size = min(2**19 // self.problem.horizon, math.ceil(len(indices) / self.ranks.size))
        finite = True
        try:
            for chunk in list(indices.chunks(max(1, size // group) * group))[
                self.ranks.rank :: self.ranks.size
            ]:
                sums.add(self.dataset.actuals(chunk), self._point(member, chunk))
        except NotFinite:
            finite = False
        if self.ranks.any(not finite):
            raise Diverged("Its forecast of the validation part is not finite.")
        sums.sums = self.ranks.total(sums.sums)
        return sums

    @cached_property
    def _whole_dataset(self) -> WindowDataset:
        return WindowDataset(self.problem.whole(), self.device)

    @cached_property
    def _naive_mse(self) -> float:
        naive = NaiveMember.fit(recipe_of("naive"), self.dataset)
        return max(1.0, self._score_sums(naive, self.problem.sample, ["scaled_mse"]).score("scaled_mse"))


class _CallbackError(Exception):
    """Carries the caller's own error past the handler that turns a model's errors into failed attempts."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def _passing_errors(on_check: Callable[[Check], bool] | None) -> Callable[[Check], bool]:
    def call(check: Check) -> bool:
        try:
            return on_check is None or on_check(check) is not False
        except Exception as error:
            raise _CallbackError(error) from error

    return call


def _defined(score: float) -> float:
    """smape has no terms when every actual and every forecast is 0, which is a perfect forecast."""
    return 0.0 if math.isnan(score) else score


def _reason(error: Exception) -> str:
    text = " ".join(str(error).split())[:400]
    if isinstance(error, Diverged):
        return f"Diverged. {text} A lower learning_rate may help."
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in text:
        return f"Out of memory. A smaller batch_size, hidden_size or lookback may help. {text}"
    return f"{type(error).__name__}: {text}"
