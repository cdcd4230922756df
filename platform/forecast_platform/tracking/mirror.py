"""The process that keeps MLflow in step with a command, and ends its runs however the command ends."""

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
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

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
_ORDER = ("run", "metrics", "file", "model")


class Mirror:
    def __init__(self, parent: ParentProcess) -> None:
        self._parent = parent
        self._messages = parent.messages()
        self._header = next(self._messages)
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._records = Records()
        self._runs: Runs | None = None
        self._parent_id = ""
        self._refusals: dict[tuple[str, str], str] = {}
        self._down = ""
        self._ending = ""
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
            self._round()
            resume = time.monotonic() + _PAUSE_SECONDS
            while not self._ending and time.monotonic() < resume:
                time.sleep(0.05)
        for _ in range(_TRIES):
            if self._round(last=True):
                missing = next(iter(self._records.pending), None)
                self._parent.reply(problem=self._refusals.get(missing, "the time ran out") if missing else "")
                return
            time.sleep(0.5)

    def _listen(self) -> None:
        for message in self._messages:
            if message["what"] == "close":
                self._deadline, self._ending = message["deadline"], message["status"]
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
        """Wait for the mirror of a killed command, whose last writes would overwrite this one's."""
        header = self._header
        name = hashlib.sha256(header["key"].encode()).hexdigest()[:32]
        self._lock = FileLock(side_folder(header["uri"], Path(header["workspace"])) / "locks" / name)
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

    def _round(self, *, last: bool = False) -> bool:
        """Send what is pending. False if the store cannot be reached."""
        _leave_deleted_directory()
        while not self._inbox.empty():
            self._records.add(self._inbox.get())
        pending = self._records.pending
        try:
            if last and self._ending != "interrupted":
                # A last look finds what was deleted meanwhile, or made twice by a request that timed out.
                self._runs = None
                pending |= {("run", slot): 0 for slot in self._records.children} | dict.fromkeys(pending, 0)
            runs = self._connected()
            for slot in runs.running():
                if slot not in self._records.children:
                    runs.interrupt(slot)
            if last:
                pending |= {
                    ("run", slot): 0 for slot, run in self._records.children.items() if not run.attempt
                }
            for item in sorted(pending, key=lambda item: _ORDER.index(item[0])):
                while pending.get(item, _TRIES) < _TRIES and time.time() < self._deadline:
                    if self._ending and not last:
                        return True
                    self._send(item, last)
            if last:
                runs = self._connected()
                for slot in runs.running():
                    runs.interrupt(slot)
                runs.put_parent(self._ending)
            self._put_views(self._connected())
        except Exception as error:
            self._runs = None
            if not self._down:
                traceback.print_exc()
            self._down = explain(error)
            self._parent.reply(down=self._down)
            return False
        return True

    def _put_views(self, runs: "Runs") -> None:
        """They are no records: a server that lets this user log runs but not tag experiments is fine."""
        try:
            runs.put_views()
        except Exception:
            traceback.print_exc()

    def _connected(self) -> "Runs":
        if self._runs is None:
            # Imported late: the pipe is read and the lock taken during the seconds that MLflow needs.
            from forecast_platform.tracking.runs import Runs

            runs = Runs(self._header)
            runs.put_parent("running")
            if runs.parent_id != self._parent_id:
                self._records.mark_all_pending()
            self._runs, self._parent_id, self._down = runs, runs.parent_id, ""
            self._parent.reply(run_id=runs.parent_id, down="")
        return self._runs

    def _send(self, item: tuple[str, str], last: bool) -> None:
        """A failure counts against the item only if the store answers; otherwise this raises."""
        from forecast_platform.tracking import logged_model, store

        runs, records = self._connected(), self._records
        try:
            match item:
                case "run", slot:
                    runs.put_child(slot, records.children[slot], stopped=last)
                case "metrics", _:
                    runs.put_metrics(records.points)
                case "file", name:
                    store.upload(runs.client, runs.parent_id, {name: records.files[name]})
                case "model", _ if records.model:
                    model_id = logged_model.log(runs, records.model)
                    self._parent.reply(model_uri=f"models:/{model_id}")
                    if name := records.model["register"]:
                        self._parent.reply(model_version=logged_model.register(runs, model_id, name))
        except Exception as error:
            traceback.print_exc()
            self._runs = None
            self._connected()
            records.pending[item] += 1
            self._refusals[item] = f"{' '.join(item).strip()} was refused: {explain(error)}"
        else:
            del records.pending[item]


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
    sys.modules.update(dict.fromkeys(("polars", "scipy")))  # type: ignore[arg-type]
    with contextlib.suppress(StopIteration):
        Mirror(ParentProcess()).run()
    # Tearing down MLflow's modules takes most of a second, and there is nothing left to save.
    os._exit(0)
