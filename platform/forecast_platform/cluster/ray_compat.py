"""Every private name of Ray that the project uses, with the reason for each.

Where a Ray lacks a name that the loopback guard needs, the embedded Ray refuses to start. Without any of the
others, Ray does what it does by default, which costs time or memory and changes no result. Only schedulers
that pause trials cannot do without theirs.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any

import ray

from forecast_platform.cluster.process_state import replaced
from forecast_platform.errors import WorkError

_TRAIN = "ray.train.v2._internal.execution"


def _private(name: str, *, guards: bool = False) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        if not guards:
            return None
    raise WorkError(
        f"Ray {ray.__version__} has no {name}, so it cannot be kept off the network and is not started. "
        "Install a Ray that this project supports, or start Ray yourself and give --address."
    )


def _patched(owner: str, name: str, value: object, *, guards: bool = False) -> Any:
    path = f"{owner}.{name}" if ":" in owner else f"{owner}:{name}"
    return nullcontext() if _private(path, guards=guards) is None else replaced(_private(owner), name, value)


def _nothing(*_: object, **__: object) -> None:
    pass


@contextmanager
def environment_reread() -> Iterator[None]:
    """Ray reads on import whether to listen beyond loopback, and remembers the first token that it sees."""
    tokens = _private("ray._raylet:AuthenticationTokenLoader.instance", guards=True)()
    with _patched("ray._private.ray_constants", "ENABLE_RAY_CLUSTER", False, guards=True):
        tokens.reset_cache()
        try:
            yield
        finally:
            tokens.reset_cache()


@contextmanager
def without_services() -> Iterator[None]:
    """No dashboard process, which even with `include_dashboard=False` asks which cloud it is in; and neither
    the autoscaler nor the log relay, two more Python processes that one machine has no use for."""
    with ExitStack() as stack:
        for name in ("start_api_server", "start_monitor", "start_log_monitor"):
            guards = name == "start_api_server"
            stack.enter_context(_patched("ray._private.node:Node", name, _nothing, guards=guards))
        yield


def local_options(folder: str) -> dict[str, Any]:
    """For `ray.init`: keep Ray's files in a folder that is deleted afterwards, and open no metrics port."""
    return {"_temp_dir": folder, "_system_config": {"enable_metrics_collection": False}}


def sigterm_left_alone() -> Any:
    """A SIGTERM during `ray.init` would otherwise exit with no word on how to resume."""
    return _patched("ray._private.utils", "set_sigterm_handler", _nothing)


def worker_logs_to(relay: Callable[..., None]) -> Any:
    """What workers print belongs in the log file, also when the caller started Ray with its own options."""
    return _patched("ray._private.worker", "print_worker_logs", relay)


def scheduler_option(scheduler: object, name: str) -> Any:
    """Tune's schedulers do not show how they were made, and some options are refused."""
    return getattr(scheduler, f"_{name}", None)


def hyperband_brackets(scheduler: object) -> list[Any]:
    """Empty for any other scheduler. Trials that Tune abandons stay in them."""
    return [
        bracket for band in scheduler_option(scheduler, "hyperbands") or () for bracket in band if bracket
    ]


def mend_hyperband(scheduler: object) -> None:
    """HyperBand expects no trial to end by itself. When one does, it refills that bracket without end, or
    waits for it for ever, as it never clears `is_being_processed`."""
    for bracket in hyperband_brackets(scheduler):
        bracket.is_being_processed = False
        bracket.filled = lambda own=bracket: len(own._all_trials) >= own._n0


def training_result(checkpoint: object, metrics: dict[str, Any]) -> Any:
    """What a Tune `Trainable` saves and restores. Its public `save_checkpoint` needs a shared disk."""
    return resolve_name("ray.train._internal.session:_TrainingResult")(checkpoint, metrics)


def beside_driver() -> dict[str, Any]:
    """Ray's options for a helper that takes no CPU and shares the fate of the driver's machine."""
    return {"num_cpus": 0, "label_selector": {"ray.io/node-id": ray.get_runtime_context().get_node_id()}}


def _without_synchronization_actor() -> None:
    """In Train's controller. The actor takes 125 MB, and serves only reports, barriers and broadcasts."""
    group, state = (f"{_TRAIN}.worker_group.{module}" for module in ("worker_group", "state"))
    if _private(f"{group}:SynchronizationActor") and _private(f"{state}:_shutdown_sync_actor"):
        never_started = SimpleNamespace(remote=lambda *_, **__: "no actor")
        _private(group).SynchronizationActor = SimpleNamespace(options=lambda **_: never_started)
        _private(state)._shutdown_sync_actor = _nothing


def start_train_helper(base: type, variables: dict[str, str], **options: Any) -> Any:
    """An asynchronous actor of `base` beside the driver, which can also be Train's controller."""
    options |= beside_driver()
    if (controller := _controller_class()) is None:
        return ray.remote(**options)(base).remote()

    class Controller(base, controller):  # type: ignore[misc, valid-type]
        _controls = False

        async def control(self, arguments: dict[str, Any], *, synchronizes: bool) -> None:
            # A process with a `runtime_env` would start through another, which takes half a second.
            os.environ.update(variables)
            if not synchronizes:
                _without_synchronization_actor()
            # Train reserves machines for three minutes, and a resume would wait that long for a dead job's.
            if client := _private(f"{_TRAIN}.scaling_policy.autoscaling_coordinator_client"):
                client.AUTOSCALING_REQUESTS_EXPIRE_TIME_S, client.AUTOSCALING_REQUESTS_INTERVAL_S = 15, 3
            controller.__init__(self, **arguments)
            self._controls = True
            await self.run()

        async def abort(self) -> None:
            if self._controls:
                await controller.abort(self)
            ray.actor.exit_actor()

    return ray.remote(**options)(Controller).remote()


def _controller_class() -> Any:
    starts = _private(
        "ray.train.v2.api.data_parallel_trainer:DataParallelTrainer._initialize_and_run_controller"
    )
    return starts and _private(f"{_TRAIN}.controller:TrainController")


def fit_in_background(
    trainer: Any, helper: Any, variables: dict[str, str], *, one_machine: bool, collectives: bool
) -> tuple[ray.ObjectRef, Callable[[], object]]:
    """Start a `TorchTrainer`. Returns what is ready once it has ended, and what aborts it and its helper.

    The public way is to call `fit` in a task. With the controller and the helpers that Train starts for Ray
    Data, for cleaning up and for the autoscaler, that is six more processes: 15 CPU seconds and 700 MiB.
    """
    if _controller_class() is None:
        options: dict[str, Any] = beside_driver() | {"runtime_env": {"env_vars": variables}, "max_retries": 0}
        task = ray.remote(**options)(lambda: trainer.fit()).remote()
        return task, lambda: (ray.cancel(task), ray.kill(helper))
    started = []

    def start_controller(**arguments: Any) -> Any:
        needless = ("DatasetsCallback", "PlacementGroupCleanerCallback")
        arguments["callbacks"] = [
            c for c in arguments.get("callbacks", []) if type(c).__name__ not in needless
        ]
        if one_machine and (policy := arguments.get("scaling_policy")):
            policy.after_controller_start = policy._maybe_send_resource_request = _nothing
        started.append(helper.control.remote(arguments, synchronizes=collectives or not one_machine))
        return ray.train.Result(metrics=None, checkpoint=None, error=None, path="")

    trainer._initialize_and_run_controller = start_controller
    trainer.fit()
    return started[0], helper.abort.remote
