"""The process that brings MLflow in step with an experiment's folder, and ends its runs however the command
ends. It can be repeated at any time: what MLflow already holds is not written again.

The driver's messages only add what the folder does not hold yet, the curves of the jobs in training, and
save reading the folder every round.
"""

import contextlib
import gc
import hashlib
import os
import queue
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from forecast_platform.folder import Folder
from forecast_platform.tracking.process import Message, ParentProcess, explain
from forecast_platform.tracking.records import Records
from forecast_platform.tracking.uri import side_folder

if TYPE_CHECKING:
    from forecast_platform.tracking.runs import Runs

_PAUSE_SECONDS = 2.0
"""Between rounds, so that a run's updates go in one batch."""
_ORPHAN_SECONDS = 10.0
"""How long the backlog of a dead command is still sent."""
_TRIES = 3


class Sync:
    def __init__(self, parent: ParentProcess) -> None:
        self._parent, self._messages = parent, parent.messages()
        self._request = next(self._messages)
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._records = Records(Folder(self._request["folder"]))
        self._runs: Runs | None = None
        self._parent_id = self._down = self._problem = self._ending = ""
        self._model: Message | None = None
        self._deadline = float("inf")
        self._abandoned = False

    def run(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "_abandoned", True))
        threading.Thread(target=self._listen, daemon=True).start()
        threading.Thread(target=self._watch, daemon=True).start()
        if not self._acquire_lock():
            return
        while not self._ending:
            self._round(self._update)
            resume = time.monotonic() + _PAUSE_SECONDS
            while not self._ending and time.monotonic() < resume:
                time.sleep(0.05)
        for _ in range(_TRIES):
            if self._round(self._finish):
                self._parent.reply(problem=self._problem)
                return
            time.sleep(0.5)

    def _listen(self) -> None:
        for message in self._messages:
            if message["what"] == "close":
                self._model, self._deadline = message["model"], message["deadline"]
                self._ending = message["status"]
            else:
                self._inbox.put(message)
        self._abandoned = True

    def _watch(self) -> None:
        while not (self._abandoned or self._parent.gone):
            time.sleep(0.1)
        self._deadline = min(self._deadline, time.time() + _ORPHAN_SECONDS)
        self._ending = self._ending or "interrupted"
        # Nobody is left to stop a request that hangs.
        time.sleep(2 * _ORPHAN_SECONDS)
        os._exit(1)

    def _acquire_lock(self) -> bool:
        """Wait for the sync of a killed command, whose last writes would overwrite this one's."""
        request = self._request
        name = hashlib.sha256(os.fsencode(request["folder"])).hexdigest()[:32]
        self._lock = FileLock(side_folder(request["uri"], Path(request["workspace"])) / "locks" / name)
        while True:
            try:
                self._lock.acquire(timeout=0.2)
            except Timeout:
                if self._ending == "interrupted":
                    return False
                continue
            except OSError:
                traceback.print_exc()
            return True

    def _round(self, send: Callable[[], None]) -> bool:
        """False if MLflow or the folder cannot be reached."""
        _leave_deleted_directory()
        try:
            if not self._records.parent:
                self._records.read()
            while not self._inbox.empty():
                self._records.add(self._inbox.get())
            send()
        except Exception as error:
            self._runs = None
            if not self._down:
                traceback.print_exc()
            self._down = explain(error)
            self._parent.reply(down=self._down)
            return False
        return True

    def _update(self) -> None:
        records, runs = self._records, self._connected()
        for slot in runs.running():
            if slot not in records.children:
                runs.interrupt(slot)
        while records.unsent and not self._ending:
            self._send_child(next(iter(records.unsent)), stopped=False)
        self._put_views()

    def _finish(self) -> None:
        records, self._problem = self._records, ""
        if self._ending == "finished":
            records.read()
        if self._ending != "interrupted":
            # A last look finds what was refused, deleted, or made twice by a request that timed out.
            self._runs = None
            records.unsent = dict.fromkeys(records.children)
        self._connected()
        while records.unsent:
            self._send_child(next(iter(records.unsent)), stopped=True)
        if self._ending == "finished":
            self._send_result()
        runs = self._connected()
        for slot in runs.running():
            runs.interrupt(slot)
        runs.put_parent(self._ending)
        self._put_views()

    def _send_child(self, slot: str, *, stopped: bool) -> None:
        child = self._records.children[slot]
        self._send(child.name, lambda runs: runs.put_child(slot, child, stopped=stopped))
        del self._records.unsent[slot]

    def _send_result(self) -> None:
        self._send("a score", lambda runs: runs.put_scores())
        for name in self._connected().parent.files:
            self._send(name, partial(self._put_file, name))
        if self._model:
            self._send("the model", partial(self._put_model, self._model))

    def _put_file(self, name: str, runs: "Runs") -> None:
        runs.put_file(name, self._records.folder.read(name))

    def _put_model(self, description: Message, runs: "Runs") -> None:
        from forecast_platform.tracking import logged_model

        model_id = logged_model.log(runs, description)
        self._parent.reply(model_uri=f"models:/{model_id}")
        if name := runs.parent.register_as:
            self._parent.reply(model_version=logged_model.register(runs, model_id, name))

    def _put_views(self) -> None:
        """They are no records: a server that lets this user log runs but not tag experiments is fine."""
        runs = self._connected()
        try:
            runs.put_views()
        except Exception:
            traceback.print_exc()

    def _send(self, what: str, put: Callable[["Runs"], None]) -> None:
        """A record that MLflow refuses costs no other. If MLflow does not answer at all, this raises."""
        problem = "the time ran out"
        for _ in range(_TRIES):
            if time.time() > self._deadline:
                break
            runs = self._connected()
            try:
                return put(runs)
            except Exception as error:
                traceback.print_exc()
                problem, self._runs = f"{what} was refused: {explain(error)}", None
                self._connected()
        self._problem = self._problem or problem

    def _connected(self) -> "Runs":
        if self._runs is None:
            # Imported late: the pipe is read and the lock taken during the seconds that MLflow needs.
            from forecast_platform.tracking.runs import open_runs

            request, records = self._request, self._records
            assert records.parent
            runs = open_runs(request["uri"], Path(request["workspace"]), request["storage"], records.parent)
            if runs.parent_id != self._parent_id:
                records.unsent = dict.fromkeys(records.children)
            self._runs, self._parent_id, self._down = runs, runs.parent_id, ""
            self._parent.reply(run_id=runs.parent_id, down="")
        return self._runs


def _leave_deleted_directory() -> None:
    """MLflow needs a working directory, and Ray replaces a job's when nodes that share a disk fetch it."""
    try:
        Path.cwd()
    except FileNotFoundError:
        os.chdir(tempfile.gettempdir())


if __name__ == "__main__":
    # While MLflow is imported, the collector would take a fifth of the time.
    gc.set_threshold(100_000, 20, 20)
    # MLflow imports these if it can, for kinds of data that it is never given here.
    sys.modules.update(dict.fromkeys({"polars", "scipy"} - sys.modules.keys()))  # type: ignore[arg-type]
    with contextlib.suppress(StopIteration):
        Sync(ParentProcess()).run()
    # Tearing down MLflow's modules takes most of a second, and there is nothing left to save.
    os._exit(0)
