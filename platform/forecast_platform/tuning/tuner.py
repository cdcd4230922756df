"""Run a search: a `tune.Tuner` with an Optuna searcher and a Tune scheduler, on reused actors."""

import math
import os
import signal
import threading
import uuid
from collections.abc import Callable, MutableMapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import ray
from optuna.samplers import BaseSampler
from ray import tune

from forecast_platform.cluster import Cluster
from forecast_platform.cluster.process_state import environment, signals_kept
from forecast_platform.cluster.train.torch_trainer import worker_group
from forecast_platform.cluster.worker import MOST_CRASHES
from forecast_platform.data.problem import Problem
from forecast_platform.members.registry import recipe_of
from forecast_platform.training.records import Attempt, Observer
from forecast_platform.tuning.budget import SearchBudget
from forecast_platform.tuning.callback import RecordTrials
from forecast_platform.tuning.checkpoint_files import CheckpointFiles, RemoveCheckpoints
from forecast_platform.tuning.pausing import PausingScheduler, TrialQueue
from forecast_platform.tuning.promotion import Promotions
from forecast_platform.tuning.scheduler import (
    is_hyperband,
    is_pbt,
    length_limit,
    scheduler_of,
    schedulers_by_trial,
)
from forecast_platform.tuning.searcher import Objective, OptunaSearcher, Refit, own_scores
from forecast_platform.tuning.sizes import size_limit
from forecast_platform.tuning.space import Space, completed
from forecast_platform.tuning.trainable import TrialTrainable

_VARIABLES = {
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_FORCE_TRIAL_CLEANUP_S": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
}


def search(
    cluster: Cluster,
    problem: Problem,
    spaces: Sequence[Space],
    observer: Observer,
    *,
    trials: int | None,
    deadline: float,
    seed: int = 0,
    done: Sequence[Attempt] = (),
    sampler: str | BaseSampler = "tpe",
    scheduler: Any = "median",
    refit: Refit = "none",
    objective: Objective = own_scores,
    checkpoints: MutableMapping[int, bytes] | None = None,
    effort: float = 1.0,
    window_seconds: float = math.inf,
) -> None:
    """Search until there are `trials` in all, `done` included, or until the `deadline`, a time.time().

    What the observer raises ends the search. A trial whose worker is lost is trained again.

    With a deadline, and `checkpoints` to keep theirs in, the good trials train for longer, by `effort` at
    least. A scheduler of the user's decides that alone.
    """
    models, ranks = [space.model for space in spaces], cluster.workers_per_trial
    earlier = [(a.job.model, a.own_seconds, a.status == "finished") for a in done]
    pauses = is_hyperband(scheduler) or is_pbt(scheduler)
    budget = SearchBudget(models, trials, deadline, cluster.workers // ranks, earlier, pauses=pauses)
    if not (lanes := budget.lanes()):
        return
    affordable, files = size_limit(problem, gpu=cluster.gpus_per_worker > 0), CheckpointFiles(cluster.scratch)
    promotions = None
    if checkpoints is not None and math.isfinite(deadline) and isinstance(scheduler, str) and ranks == 1:
        promotions = Promotions(problem, checkpoints, effort)
    searcher = OptunaSearcher(
        spaces,
        sampler,
        budget,
        seed,
        done,
        affordable,
        refit,
        complete=lambda model, settings: completed(model, settings, problem),
        objective=objective,
        promotions=promotions,
        publish=files.write,
        window_seconds=window_seconds,
    )
    recorder = RecordTrials(searcher, observer, cluster.watch(), budget.cutoff, cluster.meanwhile)
    worker = cluster.worker_config(problem, models)

    with ExitStack() as stack:
        stack.enter_context(environment(_VARIABLES | {"TUNE_MAX_PENDING_TRIALS_PG": str(lanes)}))
        if cluster.job_folder:
            # Tune needs a working directory, and Ray replaces a job's when nodes that share a disk fetch it.
            stack.callback(_return_to, cluster.job_folder)
            os.chdir(cluster.scratch)
        groups = [
            stack.enter_context(worker_group(cluster, worker, ranks, data_parallel=True))
            for _ in range(lanes if ranks > 1 else 0)
        ]
        watch = replace(cluster.watch(), say=lambda _: None)
        limit = None if groups else length_limit(scheduler)
        trainable = tune.with_parameters(
            TrialTrainable,
            worker=worker,
            metric=problem.task.metric,
            groups=groups,
            watch=watch,
            files=files,
            limit=limit,
        )
        strategy: dict[str, Any]
        if isinstance(scheduler, str) and not pauses:
            strategy = {
                "search_alg": searcher,
                "scheduler": scheduler_of(scheduler),
                "max_concurrent_trials": lanes,
            }
        else:
            pausing = PausingScheduler(
                stack.enter_context(schedulers_by_trial(scheduler, spaces, limited=bool(limit))),
                searcher,
                lanes,
                budget.deadline,
                populations=is_pbt(scheduler) * sum(recipe_of(model).is_neural for model in models),
                can_pause=ranks == 1,
            )
            queue = TrialQueue(searcher, pausing, ahead=is_hyperband(scheduler))
            strategy = {"search_alg": queue, "scheduler": pausing}
        beside_driver = {f"node:{ray.util.get_node_ip_address()}": 0.001}
        tuner = tune.Tuner(
            tune.with_resources(
                trainable, tune.PlacementGroupFactory([beside_driver if groups else cluster.resources])
            ),
            tune_config=tune.TuneConfig(
                **strategy,
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name=f"search-{uuid.uuid4().hex[:8]}",
                storage_path=str(cluster.scratch),
                stop=_Stopper(recorder.should_stop),
                callbacks=[recorder, RemoveCheckpoints()],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                failure_config=tune.FailureConfig(max_failures=MOST_CRASHES - 1),
                verbose=0,
            ),
        )
        _fit(tuner, recorder, shared=cluster.callers)
    if recorder.error:
        raise recorder.error
    recorder.abandon()


def _return_to(folder: Path) -> None:
    with suppress(OSError):
        os.chdir(folder)


class _Stopper(tune.Stopper):
    def __init__(self, should_stop: Callable[[], bool]) -> None:
        self._should_stop = should_stop

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self._should_stop()

    def __getstate__(self) -> dict[str, Any]:
        return {}


def _fit(tuner: tune.Tuner, recorder: RecordTrials, *, shared: bool) -> None:
    """An interrupt leaves Tune's actors running. On a Ray that is `shared` with the caller, and so outlives
    the command, Tune is asked to stop instead."""

    def interrupt(*_: object) -> None:
        recorder.error = KeyboardInterrupt()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with signals_kept():
        if shared and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
        try:
            tuner.fit()
        except tune.TuneError as error:
            # Tune wraps what a scheduler raises.
            raise error.__context__ or error from None
