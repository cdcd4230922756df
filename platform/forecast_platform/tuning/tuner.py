"""Run a search: a `tune.Tuner` with an Optuna searcher and a Tune scheduler, on reused actors."""

import os
import signal
import threading
import uuid
from collections.abc import Callable, Sequence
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
from forecast_platform.training.records import Attempt, Observer
from forecast_platform.tuning.budget import SearchBudget
from forecast_platform.tuning.callback import RecordTrials
from forecast_platform.tuning.scheduler import scheduler_of
from forecast_platform.tuning.searcher import OptunaSearcher, Refit
from forecast_platform.tuning.sizes import size_limit
from forecast_platform.tuning.space import Space
from forecast_platform.tuning.trainable import train_trial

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
) -> None:
    """Search until there are `trials` in all, `done` included, or until the `deadline`, a time.time().

    What the observer raises ends the search. A trial whose worker is lost is trained again.
    """
    models, ranks = [space.model for space in spaces], cluster.workers_per_trial
    earlier = [(a.job.model, a.seconds, a.score if a.status == "finished" else None) for a in done]
    budget = SearchBudget(models, trials, deadline, cluster.workers // ranks, earlier)
    if not (lanes := budget.lanes()):
        return
    affordable = size_limit(problem, gpu=cluster.gpus_per_worker > 0)
    searcher = OptunaSearcher(spaces, sampler, budget, seed, done, affordable, refit)
    recorder = RecordTrials(searcher, observer, cluster.watch(), budget.cutoff, cluster.meanwhile)
    worker = cluster.worker_config(problem, models)

    with ExitStack() as stack:
        stack.enter_context(environment(_VARIABLES))
        if cluster.job_folder:
            # Tune needs a working directory, and Ray replaces a job's when nodes that share a disk fetch it.
            stack.callback(_return_to, cluster.job_folder)
            os.chdir(cluster.scratch)
        groups = [
            stack.enter_context(worker_group(cluster, worker, ranks, data_parallel=True))
            for _ in range(lanes if ranks > 1 else 0)
        ]
        watch = replace(cluster.watch(), say=lambda _: None)
        trainable = tune.with_parameters(
            train_trial, worker=worker, metric=problem.task.metric, groups=groups, watch=watch
        )
        beside_driver = {f"node:{ray.util.get_node_ip_address()}": 0.001}
        tuner = tune.Tuner(
            tune.with_resources(
                trainable, tune.PlacementGroupFactory([beside_driver if groups else cluster.resources])
            ),
            tune_config=tune.TuneConfig(
                search_alg=searcher,
                scheduler=scheduler_of(scheduler),
                num_samples=-1,
                max_concurrent_trials=lanes,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name=f"search-{uuid.uuid4().hex[:8]}",
                storage_path=str(cluster.scratch),
                stop=_Stopper(recorder.should_stop),
                callbacks=[recorder],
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
