"""Each command as a list of steps, and running them. Starting and resuming are the same thing: a step does
only what the experiment's folder does not yet hold."""

import contextlib
import errno
from collections.abc import Callable, Iterator

from forecast_platform.cluster.process_state import release_memory
from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Command
from forecast_platform.experiment.progress import Listener
from forecast_platform.folder import Folder
from forecast_platform.notes import WarningNote
from forecast_platform.tracking import Tracker, redact
from forecast_platform.workflow.results import Result, stored_result
from forecast_platform.workflow.session import Session, log_folder
from forecast_platform.workflow.steps.bagging import release_workers, train_bags, train_one
from forecast_platform.workflow.steps.blending import blend_members, take_best
from forecast_platform.workflow.steps.connecting import (
    connect,
    connect_for_fit,
    connect_for_refit,
    disconnect,
)
from forecast_platform.workflow.steps.delivery import deliver, draw_report, score
from forecast_platform.workflow.steps.finetuning import finetune, reserve_finetuning
from forecast_platform.workflow.steps.long_refit import refit_longer
from forecast_platform.workflow.steps.members import await_members, start_baselines, start_members
from forecast_platform.workflow.steps.pretrained import await_pretrained, load_pretrained, start_pretrained
from forecast_platform.workflow.steps.refit import deliver_refit, refit_members
from forecast_platform.workflow.steps.rehearsal import rehearse
from forecast_platform.workflow.steps.reweighing import reweigh_members
from forecast_platform.workflow.steps.rounds import in_rounds
from forecast_platform.workflow.steps.search import complete_journals, search
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workers import Workers
from forecast_platform.workflow.workspace import Workspace

Step = Callable[[Session], None]

_FINISH: tuple[Step, ...] = (score, deliver, disconnect)
STEPS: dict[Command, tuple[Step, ...]] = {
    "run": (
        load_pretrained,
        connect,
        rehearse,
        start_pretrained,
        in_rounds(
            start_members, search, await_members, await_pretrained, reserve_finetuning, then=train_bags
        ),
        refit_longer,
        release_workers,
        finetune,
        blend_members,
        score,
        reweigh_members,
        deliver,
        disconnect,
        draw_report,
    ),
    "search": (connect, rehearse, start_baselines, search, await_members, take_best, *_FINISH),
    "ensemble": (
        connect,
        rehearse,
        start_baselines,
        await_members,
        train_bags,
        release_workers,
        take_best,
        *_FINISH,
        draw_report,
    ),
    "fit": (
        load_pretrained,
        connect_for_fit,
        rehearse,
        start_baselines,
        await_members,
        train_one,
        take_best,
        *_FINISH,
    ),
    "refit": (connect_for_refit, refit_members, deliver_refit),
}

_DELIVERY_SECONDS = 120.0
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def execute(
    experiment: Experiment, workspace: Workspace, uri: str, options: Options, listener: Listener
) -> Result:
    """The caller holds the experiment's lock."""
    resume = workspace.resume_command(experiment.name)
    try:
        with (
            _space(),
            log_folder(experiment) as logs,
            Tracker(
                experiment.folder, uri, workspace.path, workspace.storage, logs / "mlflow.log"
            ) as tracker,
        ):
            plan = experiment.plan
            resources = options | {"workers": plan.workers, "gpus_per_worker": plan.gpus_per_worker}
            session = Session(
                experiment, tracker, listener, Workers(resources, listener, logs), options, list(plan.notes)
            )
            complete_journals(experiment)
            result = stored_result(experiment) if experiment.finished else None
            return _track(session, result or _run_steps(session), uri, resume)
    except KeyboardInterrupt as interrupt:
        if experiment.plan.command == "run":
            interrupt.add_note("With --time-budget 1s, a resume delivers the blend of what is trained.")
        interrupt.add_note(f"What had finished is kept. To go on: {resume}")
        raise
    except Exception as error:
        with contextlib.suppress(InputError, WorkError):
            experiment.record_failure(redact(str(error)))
        if not isinstance(error, InputError):
            error.add_note(
                f"What had finished is kept, with the logs, in {experiment.folder}. To go on: {resume}"
            )
        raise


def _run_steps(session: Session) -> Result:
    with session.workers:
        try:
            for step in STEPS[session.experiment.plan.command]:
                step(session)
                release_memory()
        finally:
            for tasks in filter(None, (session.tasks, session.pretrained_tasks)):
                tasks.cancel()
            session.background.shutdown()
    session.experiment.record_result(session.result)
    return session.result


@contextlib.contextmanager
def _space() -> Iterator[None]:
    """Logs and scratch files meet a full disk too."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        raise WorkError(
            f"Cannot write {error.filename or 'a file'}: {error.strerror}. Earlier results are whole. "
            "Free some space, then try again."
        ) from None


def _track(session: Session, result: Result, uri: str, resume: str) -> Result:
    """Sync the finished folder to MLflow. Doing so again changes nothing there."""
    experiment, tracker = session.experiment, session.tracker
    session.listener.stage("Finishing MLflow's records")
    tracker.model(Folder(result.bundle))
    delivery = tracker.close("finished", _DELIVERY_SECONDS)

    result = result.model_copy(
        update={
            "tracking_uri": redact(uri),
            "mlflow_run_id": delivery.run_id or result.mlflow_run_id,
            "model_uri": delivery.model_uri or result.model_uri,
            "model_version": delivery.model_version or result.model_version,
            "seconds": round(max(result.seconds, session.elapsed), 1),
        }
    )
    experiment.record_result(result)
    if delivery.complete:
        return result
    warning = WarningNote(
        f"{delivery.problem} The experiment's folder has everything. To send it again: {resume}"
    )
    session.listener.note(warning)
    return result.model_copy(update={"notes": (*result.notes, warning)})
