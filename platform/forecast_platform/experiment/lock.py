"""One command at a time in an experiment."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import filelock

from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.notes import WarningNote

if TYPE_CHECKING:
    from forecast_platform.experiment.lease import Lease

LOCK = ".lock"
NOT_ATOMIC = (
    "The S3 server has no conditional writes, so two commands that start on one experiment in the same "
    "second may both write it. Upgrade the server, or do not start them together."
)


def locked(folder: Folder) -> contextlib.AbstractContextManager[bool]:
    """On a disk, a lock that ends with the process; in S3, a lease. It gives whether it is atomic."""
    return _file_lock(folder, 0.5) if folder.local else _leased(folder)


def is_locked(folder: Folder) -> bool:
    if not folder.local:
        return _lease_of(folder).is_held()
    if not folder.has(LOCK):
        return False
    try:
        with _file_lock(folder, 0):
            return False
    except InputError:
        return True
    except WorkError:
        return False


def _busy(folder: Folder, more: str = "") -> InputError:
    return InputError(
        f"Another command is working on {folder}. Wait for it to end, or use another --name.{more}"
    )


@contextlib.contextmanager
def _file_lock(folder: Folder, wait: float) -> Iterator[bool]:
    assert folder.local
    lock = filelock.FileLock(folder.local / LOCK, timeout=wait)
    try:
        folder.local.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise _busy(folder) from None
    except OSError as error:
        raise WorkError(
            f"Cannot write in {folder}: {error.strerror}. Free some space, or choose another --workspace."
        ) from None
    try:
        yield True
    finally:
        lock.release()


def _lease_of(folder: Folder) -> "Lease":
    # Imported late: boto3 is slow to import, and only S3 needs it.
    from forecast_platform.experiment.lease import Lease

    return Lease((folder / LOCK).location)


@contextlib.contextmanager
def _leased(folder: Folder) -> Iterator[bool]:
    lease = _lease_of(folder)
    try:
        if not lease.acquire():
            raise _busy(folder, " If its machine has died, try again in a minute.")
        if not lease.atomic:
            listener().note(WarningNote(f"{NOT_ATOMIC}"))
        with lease.kept():
            yield lease.atomic
    finally:
        lease.release()
    if lease.lost:
        raise WorkError(
            f"Another command took over {folder} while this one was out of touch, so this one has stopped."
        )
