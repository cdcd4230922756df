"""A lock in S3: an object that names its holder, and that expires unless the holder renews it.

Each step reads the object and then writes on condition that it is unchanged, so one of several commands wins.
"""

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

import psutil

from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment.s3_object import S3Object, Version

EXPIRY_SECONDS = 60.0
_RENEW_SECONDS = 10.0
_SETTLE_SECONDS = 0.5
_TRIES = 3


class Lease:
    def __init__(self, location: str) -> None:
        self._object = S3Object(location)
        self._owner = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self.lost = False
        """Whether another command took it while it was `kept`."""

    @property
    def atomic(self) -> bool:
        """Once it is acquired: whether the server has conditional writes."""
        return self._object.conditional

    def is_held(self) -> bool:
        return _is_live(self._object.read())

    def acquire(self) -> bool:
        """Create it, or take over one that has expired. False if another command holds it."""
        current = self._object.read()
        for _ in range(_TRIES):
            if _is_live(current):
                break
            # What is read back decides: a write whose answer was lost is sent again, and then refused.
            self._object.write(self._content(), over=current)
            current = self._object.read()
        if current is None or not self._is_mine(current):
            return False
        self._object.check_conditions(current)
        if not self.atomic:
            # Of two commands that write at once, the later one stands, and the other sees that.
            time.sleep(_SETTLE_SECONDS)
        return self._is_mine(self._object.read())

    def renew(self) -> bool:
        """False if another command has taken it, even one that has since ended."""
        if not self._is_mine(current := self._object.read()):
            return False
        return self._object.write(self._content(), over=current) or self._is_mine(self._object.read())

    def release(self) -> None:
        """If this fails, the lease expires."""
        with contextlib.suppress(InputError, WorkError):
            if (current := self._object.read()) and self._is_mine(current):
                self._object.delete(current)

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """Renew it meanwhile. If it is lost, the block is interrupted, and ends without an error."""
        done = threading.Event()
        in_main = threading.current_thread() is threading.main_thread()

        def keep_renewing() -> None:
            renewed = time.time()
            # By the wall clock, so that a machine that wakes from sleep looks at once.
            while not self.lost and not done.wait(0.2):
                if abs(time.time() - renewed) >= _RENEW_SECONDS:
                    renewed = time.time()
                    with contextlib.suppress(InputError, WorkError):
                        self.lost = not self.renew()
            if in_main and not done.is_set():
                _thread.interrupt_main()

        renewer = threading.Thread(target=keep_renewing, daemon=True)
        renewer.start()
        try:
            yield
        except KeyboardInterrupt:
            if not self.lost:
                raise
        finally:
            done.set()
            renewer.join()

    def _content(self) -> bytes:
        """The time makes each renewal a new version, so a takeover that was decided before it fails."""
        return json.dumps(self._owner | {"renewed": time.time()}).encode()

    def _is_mine(self, version: Version | None) -> bool:
        return _owner_of(version).get("id") == self._owner["id"]


def _owner_of(version: Version | None) -> dict[str, Any]:
    try:
        owner = json.loads(version.content) if version else {}
        return {"id": owner["id"], "host": owner["host"], "pid": int(owner["pid"])}
    except (KeyError, TypeError, ValueError):
        return {}


def _is_live(version: Version | None) -> bool:
    if version is None or version.age > EXPIRY_SECONDS or not (owner := _owner_of(version)):
        return False
    try:
        return (
            owner["host"] != socket.gethostname()
            or psutil.Process(owner["pid"]).status() != psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return False
