"""Running jobs: train, score on validation, refit, and serialise. Every kind of worker calls this."""

import gc
import math
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import safetensors.torch
import torch

from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.members.arrays import SAME_AS_WEIGHTS, packed_parts
from forecast_platform.members.base import FitContext, Member, State
from forecast_platform.members.deadline import GROWTH, Deadline
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.resumption import Resumption
from forecast_platform.members.sampling import seconds_a_window
from forecast_platform.members.training_data import TrainingData
from forecast_platform.members.validator import Validator
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.continuing import AFRESH, refit_steps
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.devices import (
    breaks_device,
    deterministic_kernels,
    empty_gpu_cache,
    is_out_of_memory,
    wait_for_share,
)
from forecast_platform.training.distributed import Ranks
from forecast_platform.training.loop import NOT_FINITE, Diverged, Progress, Trained
from forecast_platform.training.records import CUT_SHORT, Attempt, Check, Job, Outcome
from forecast_platform.training.shapes import suited

_WILD = 1000.0
"""A scaled MSE this many times the naive forecast's, and the data's own variance, counts as divergence."""


@dataclass
class _Run:
    """One job's state while its pack runs."""

    job: Job
    context: FitContext
    parts: dict[str, State] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)
    """Of its `Attempt`."""

    def fail(self, error: Exception) -> None:
        self.parts, self.fields = {}, {"status": "failed", "reason": _reason(error)}


class Trainer:
    """Holds a problem's tensors on one device, for job after job.

    A model's error makes a failed attempt. Only an error of the caller's `on_check`, one that leaves the
    device unusable, `GpuFull`, or one on a rank among several is raised.
    """

    def __init__(
        self, problem: Problem, device: torch.device, ranks: Ranks | None = None, gpu_share: float = 1.0
    ) -> None:
        self._gpu_share = gpu_share
        self.problem, self.device, self.ranks = problem, device, ranks or Ranks(alone=True)
        self.dataset = WindowDataset(problem, device)
        self._validator = Validator(self.dataset, self.ranks)
        self._data = TrainingData(self._validator)
        """The latest job's."""

    def run(
        self,
        job: Job,
        *,
        on_check: Callable[[Check], object] | None = None,
        seconds: float | None = None,
        window_seconds: float = math.inf,
        resumption: Resumption | None = None,
    ) -> Outcome:
        """`on_check` prunes by returning False. `seconds` limits training, scoring and refit together.

        A member that takes well over `window_seconds` to forecast a window is pruned.
        """
        (outcome,) = self.run_pack(
            [job],
            on_check=lambda _, check: on_check is None or on_check(check),
            seconds=seconds,
            window_seconds=window_seconds,
            resumption=resumption,
        )
        return outcome

    def run_pack(
        self,
        jobs: Sequence[Job],
        *,
        on_check: Callable[[Job, Check], object] | None = None,
        seconds: float | None = None,
        starts: Mapping[int, bytes] = {},
        window_seconds: float = math.inf,
        resumption: Resumption | None = None,
    ) -> Iterator[Outcome]:
        """As `run`, for jobs of one configuration: in one pack if they can, halved while memory runs out.

        `seconds` covers them all, and each attempt records its share of the time. Outcomes come in order.
        Jobs with a set number of steps go on from the `packed` weights that `starts` has for their numbers.
        """
        shared = [(job.kind, job.model, job.settings, job.bootstrap, job.refit, job.shards) for job in jobs]
        if any(one != shared[0] for one in shared):
            raise ValueError("The jobs of a pack may differ only in their numbers and seeds.")
        end, report = time.monotonic() + (math.inf if seconds is None else seconds), _Reporter(on_check)
        waiting = list(jobs)
        size = len(waiting) if waiting and self._can_pack(waiting[0]) else 1
        waited = False
        while waiting:
            pack = waiting[:size]
            share = (end - time.monotonic()) * len(pack) / len(waiting)
            # A lone job may have run out of memory only because another process had taken its share.
            retry = len(pack) > 1 or (self.device.type == "cuda" and not waited)
            try:
                outcomes = self._outcomes(
                    pack, report, share, starts, retry, window_seconds, resumption or Resumption()
                )
            finally:
                empty_gpu_cache(self.device)
            waited = outcomes is None and len(pack) == 1
            if waited:
                wait_for_share(self.device, self._gpu_share, share / 2)
            elif outcomes is None:
                size = math.ceil(len(pack) / 2)
                gc.collect()
                empty_gpu_cache(self.device)
            else:
                del waiting[:size]
                yield from outcomes

    def _can_pack(self, job: Job) -> bool:
        try:
            return (
                self.ranks.size == 1
                and kind_of(job.model) is NetworkBag
                and recipe_of(job.model, job.settings).can_pack
            )
        except InputError:
            return False

    def _outcomes(
        self,
        jobs: Sequence[Job],
        report: "_Reporter",
        seconds: float,
        starts: Mapping[int, bytes],
        retry: bool,
        window_seconds: float,
        resumption: Resumption,
    ) -> list[Outcome] | None:
        """With `retry`, None if they ran out of memory."""
        started, problem = time.time(), self.problem
        if jobs[0].shards != self._data.shards:
            self._data = TrainingData(self._validator, jobs[0].shards)
            # The earlier shards are let go before these are read.
            gc.collect()
        final = problem.sample if jobs[0].kind == "replica" else problem.comparison
        windows = len(jobs) * (2 * len(problem.sample) + len(final))
        deadline, checkpoint = Deadline(seconds, windows, window_seconds, resumption.seconds), b""
        score = partial(self._score, deadline)
        runs = [
            _Run(
                job,
                FitContext(
                    score,
                    job.seed,
                    job.bootstrap,
                    lambda: resumption.ending or deadline.reached(),
                    partial(report, job),
                    resumption.begin() if len(jobs) == 1 else Progress(),
                    self.ranks,
                    self._data.closed_forms.state,
                    seconds,
                    window_seconds,
                ),
            )
            for job in jobs
        ]
        try:
            forked = [self.device] if self.device.type == "cuda" else []
            with torch.random.fork_rng(forked), deterministic_kernels(self.device):
                if jobs[0].steps is not None:
                    self._fit_for_steps(runs, starts)
                elif member := self._fit(runs, deadline):
                    checkpoint = resumption.end(can_go_on=_can_go_on(member, runs[0].context.progress))
                    if self._is_quick(runs[0], member, deadline):
                        self._validate(runs, member, final, deadline)
                        self._refit(runs, member, deadline.refit_share)
                arrays = [packed_parts(run.parts) for run in runs]
        except _CallbackError as wrapper:
            raise wrapper.error from None
        except Exception as error:
            # One rank that fails alone would leave the others waiting; divergence is seen by all.
            if breaks_device(error, self.device) or (self.ranks.size > 1 and not isinstance(error, Diverged)):
                raise
            if retry and is_out_of_memory(error):
                return None
            arrays = [b""] * len(runs)
            for run in runs:
                run.fail(error)
        finally:
            resumption.end(can_go_on=False)

        progresses = [run.context.progress for run in runs]
        steps = [1 + run.context.progress.steps + run.fields.get("refit_steps", 0) for run in runs]
        step_seconds = (time.time() - started) / sum(steps)
        shared = {
            "started": started,
            "window_seconds": deadline.window_seconds,
            "node": socket.gethostname(),
            "device": str(self.device),
        }
        outcomes = []
        for run, progress, count, own in zip(runs, progresses, steps, arrays, strict=True):
            measured = {
                "curve": tuple(progress.curve),
                "steps": progress.steps,
                "best_step": progress.best_step,
                "seconds": step_seconds * count,
            }
            fields = shared | measured | run.fields
            attempt = Attempt(job=run.job, status="failed").model_copy(update=fields)
            outcomes.append(Outcome(attempt, own, checkpoint if own else b""))
        return outcomes

    def _fit(self, runs: Sequence[_Run], deadline: Deadline) -> Member | None:
        """Gives weights to each run that neither diverges nor is pruned, and returns those as one member."""
        job, contexts = runs[0].job, [run.context for run in runs]
        recipe, kind = suited(recipe_of(job.model, job.settings), self.problem), kind_of(job.model)
        if job.refit:
            deadline.refit_share = self._data.refit_share(recipe)
        if len(runs) == 1:
            member = kind.fit(recipe, self._data.dataset, contexts[0])
            runs[0].parts["weights"] = member.save()[0]
        else:
            states = NetworkBag.fit_pack(
                recipe, self._data.dataset, contexts, partial(self._scores, deadline)
            )
            _take(runs, "weights", states)
            if not _alive(runs):
                return None
            member = self._bag(recipe, runs)
        for run in _alive(runs):
            settings, progress = member.recipe.settings, run.context.progress
            run.fields = {
                "job": run.job.model_copy(update={"settings": settings}),
                "parameters": member.parameters,
            }
            if progress.ending == "pruned":
                run.parts = {}
                run.fields |= {"status": "pruned", "score": min(check.score for check in progress.curve)}
        if not _alive(runs):
            return None
        return member if member.replicas == len(_alive(runs)) else self._bag(recipe, runs)

    def _fit_for_steps(self, runs: Sequence[_Run], starts: Mapping[int, bytes]) -> None:
        for run in runs:
            run.fields = {"status": "finished"}
        recipe = recipe_of(runs[0].job.model, runs[0].job.settings)
        contexts, steps = [run.context for run in runs], [run.job.steps or 0 for run in runs]
        states = [safetensors.torch.load(starts[run.job.number]) for run in runs if run.job.number in starts]
        dataset = self._data.whole if runs[0].job.refit else self._data.dataset
        _take(runs, "weights", NetworkBag.refit_pack(recipe, dataset, contexts, steps, states, alone=True))

    def _bag(self, recipe: Recipe, runs: Sequence[_Run]) -> Member:
        states = [run.parts["weights"] for run in _alive(runs)]
        return NetworkBag.load(recipe, NetworkBag.shape_for(recipe, self.problem), states).to(self.device)

    def _is_quick(self, run: _Run, member: Member, deadline: Deadline) -> bool:
        """Prunes a member that is too slow to score, before it is asked for the whole sample."""
        if math.isinf(most := deadline.most_window_seconds) or member.costly:
            return True
        if (seconds := seconds_a_window(member.predict, self.dataset, self.problem.sample)) <= GROWTH * most:
            return True
        reason = f"A forecast takes it {1000 * seconds:.2g} ms, and the time budget allows {1000 * most:.2g}."
        run.parts, run.fields = {}, run.fields | {"status": "pruned", "reason": reason}
        return False

    def _validate(
        self, runs: Sequence[_Run], member: Member, indices: WindowIndex, deadline: Deadline
    ) -> None:
        validator, caveat = self._validator, ""
        if member.costly:
            rows = self.problem.sample_places(member.most_windows)
            indices, forecasts = self.problem.sample[rows], validator.saved_at(member, rows)
            caveat = f"Scored on only {len(rows):,} windows." * (len(rows) < len(self.problem.sample))
        else:
            forecasts = validator.saved_forecasts(member)
        began = time.monotonic()
        scored = validator.sums(member, indices, validator.metrics), forecasts
        if not member.recipe.is_neural:
            measured = member.window_seconds(self.problem)
            deadline.window_seconds = measured or (time.monotonic() - began) / len(indices)
        for run, sums, saved in zip(_alive(runs), *scored, strict=True):
            if sums is None:
                run.fail(Diverged(NOT_FINITE))
            elif member.recipe.is_neural and sums.score("scaled_mse") > _WILD * validator.naive_mse:
                run.fail(Diverged(f"Its scaled MSE on validation grew to {sums.score('scaled_mse'):.3g}."))
            else:
                run.parts["saved"] = {"forecast": saved}
                run.fields |= {
                    "status": "finished",
                    "reason": CUT_SHORT if run.context.progress.ending == "out of time" else caveat,
                    "score": validator.score_of(sums),
                    "validation": {name: value for name, value in sums.scores().items() if value is not None},
                }

    def _refit(self, runs: Sequence[_Run], member: Member, share: float) -> None:
        alive = _alive(runs)
        if not (alive and alive[0].job.refit):
            return
        if (bar := alive[0].job.refit_below) is not None and alive[0].fields["score"] > bar:
            alive[0].fields["job"] = alive[0].fields["job"].model_copy(update={"refit": False})
            return
        contexts = [run.context for run in alive]
        if not member.recipe.is_neural:
            refit = member.refit(self._data.whole, contexts[0])
            alive[0].parts["refit"] = SAME_AS_WEIGHTS if refit is member else refit.save()[0]
            return
        steps = [refit_steps(context.progress.best_step, share) for context in contexts]
        for run, count in zip(alive, steps, strict=True):
            run.fields["refit_steps"] = count
        starts = [] if share == AFRESH else [run.parts["weights"] for run in alive]
        states = NetworkBag.refit_pack(member.recipe, self._data.whole, contexts, steps, starts)
        _take(alive, "refit", states)

    def _scores(self, deadline: Deadline, member: Member) -> list[float]:
        began = time.monotonic()
        scores = self._validator.scores(member)
        deadline.checked(time.monotonic() - began, member.replicas * len(self.problem.sample))
        return scores

    def _score(self, deadline: Deadline, member: Member) -> float:
        (score,) = self._scores(deadline, member)
        if math.isnan(score):
            raise Diverged(NOT_FINITE)
        return score


def _can_go_on(member: Member, progress: Progress) -> bool:
    """Whether it ran out of time or of steps, and not of patience."""
    return progress.ending == "out of time" or progress.steps == member.recipe.settings.get("max_steps")


def _alive(runs: Sequence[_Run]) -> list[_Run]:
    return [run for run in runs if run.parts]


def _take(runs: Sequence[_Run], part: str, states: Sequence[Trained]) -> None:
    for run, state in zip(runs, states, strict=True):
        if isinstance(state, Diverged):
            run.fail(state)
        else:
            run.parts[part] = state


class _CallbackError(Exception):
    """Carries the caller's own error past the handler that turns a model's errors into failed attempts."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class _Reporter:
    """Tells the caller of each check once, also when a pack is halved and starts again."""

    def __init__(self, on_check: Callable[[Job, Check], object] | None) -> None:
        self._on_check = on_check
        self._answers: dict[tuple[int, int], bool] = {}

    def __call__(self, job: Job, check: Check) -> bool:
        key = id(job), check.step
        if key not in self._answers:
            try:
                self._answers[key] = self._on_check is None or self._on_check(job, check) is not False
            except Exception as error:
                raise _CallbackError(error) from error
        return self._answers[key]


def _reason(error: Exception) -> str:
    text = " ".join(str(error).split())[:400]
    if isinstance(error, Diverged):
        return f"Diverged. {text} A lower learning_rate may help."
    if is_out_of_memory(error):
        return f"Out of memory. A smaller batch_size, hidden_size or lookback may help. {text}"
    return f"{type(error).__name__}: {text}"
