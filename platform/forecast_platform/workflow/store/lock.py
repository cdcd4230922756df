"""One command at a time in an experiment."""

import _thread
import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import filelock
import psutil

from forecast_platform.errors import InputError, WorkError
from forecast_platform.folder import Folder

LOCK = ".lock"
_RENEW_SECONDS = 10.0
_STALE_SECONDS = 60.0
_SETTLE_SECONDS = 0.5


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """On a disk, a lock that ends with the process. In S3, which has none, a lease that must be renewed."""
    with _file_lock(folder, 0.5) if folder.local else _lease(folder):
        yield


def is_locked(folder: Folder) -> bool:
    if not folder.local:
        return _holder(folder) is not None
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
def _file_lock(folder: Folder, wait: float) -> Iterator[None]:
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
        yield
    finally:
        lock.release()


def _holder(folder: Folder) -> dict[str, Any] | None:
    try:
        lease: dict[str, Any] = json.loads(folder.read(LOCK))
    except (FileNotFoundError, ValueError):
        return None
    gone = lease["host"] == socket.gethostname() and not _alive(lease["pid"])
    return None if gone or time.time() - lease["renewed"] > _STALE_SECONDS else lease


def _alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    mine = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
    done, lost = threading.Event(), threading.Event()
    in_main = threading.current_thread() is threading.main_thread()

    def write() -> None:
        folder.write(LOCK, json.dumps(mine | {"renewed": time.time()}))

    def taken() -> bool:
        return (_holder(folder) or mine)["id"] != mine["id"]

    def renew() -> None:
        """A command that was cut off or asleep until its lease ran out gives way to its successor."""
        while not done.wait(_RENEW_SECONDS):
            with contextlib.suppress(InputError, WorkError):
                if not taken():
                    write()
                    continue
                lost.set()
                if in_main and not done.is_set():
                    _thread.interrupt_main()
                return

    if _holder(folder) is None:
        write()
        # Of two commands that write at once, the later one stands, and the other sees that.
        time.sleep(_SETTLE_SECONDS)
    if (_holder(folder) or {}).get("id") != mine["id"]:
        raise _busy(folder, f" If its machine has died, try again in {_STALE_SECONDS:.0f} seconds.")
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    except KeyboardInterrupt:
        if not lost.is_set():
            raise
    finally:
        done.set()
        renewer.join()
        with contextlib.suppress(InputError, WorkError):
            if not taken():
                folder.remove(LOCK)
    if lost.is_set():
        raise WorkError(
            f"Another command took over {folder} while this one was out of touch, so this one has stopped."
        )
