"""Taking an experiment from wherever it stands to its end. Starting and resuming are the same thing."""

import contextlib
import errno
from collections.abc import Iterator

from forecast_platform.cluster.process_state import release_memory
from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import Listener
from forecast_platform.folder import Folder
from forecast_platform.tracking import Tracker, redact
from forecast_platform.workflow.invocation import Invocation
from forecast_platform.workflow.pipeline import run_pipeline
from forecast_platform.workflow.results import Result, stored_result
from forecast_platform.workflow.session import Session, log_folder
from forecast_platform.workflow.steps.search import complete_journals
from forecast_platform.workflow.workspace import Workspace

_DELIVERY_SECONDS = 120.0
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def execute(
    experiment: Experiment, workspace: Workspace, uri: str, invocation: Invocation, listener: Listener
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
            session = Session(experiment, tracker, listener, invocation, list(experiment.plan.notes))
            complete_journals(experiment)
            result = stored_result(experiment) if experiment.finished else None
            return _deliver(session, result or run_pipeline(session, logs), uri, resume)
    except KeyboardInterrupt as interrupt:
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


def _deliver(session: Session, result: Result, uri: str, resume: str) -> Result:
    """Sync the finished folder to MLflow. Doing so again changes nothing there."""
    experiment, tracker = session.experiment, session.tracker
    session.listener.stage("Finishing MLflow's records")
    release_memory()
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
    warning = (
        f"Warning: {delivery.problem} The experiment's folder has everything. To send it again: {resume}"
    )
    session.listener.note(warning)
    return result.model_copy(update={"notes": (*result.notes, warning)})
