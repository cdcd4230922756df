"""Commands that run in the background, and the means to stop their work at a chosen point."""

import json
import os
import shlex
import subprocess
import tempfile
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from commands import PLATFORM
from forecast_platform.folder import Folder
from mlflow_server import client_of, wait_until

MOODY = Path(__file__).with_name("moody.py")
TINY = ["--horizon", 6, "--lookback", 24, "--max-steps", 20]
PATIENCE = 400
WORKERS = min(2, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 2)


class Orders:
    """Steers the `moody` network. Trainings are numbered from 0 as they begin, across commands."""

    def __init__(self, folder, faults=()):
        self.folder = Path(tempfile.mkdtemp(prefix="orders-", dir=folder))
        self.flags = ["--import", MOODY, "--set", f"orders={self.folder}"]
        self.allow_all()
        for ticket, fault in dict(faults).items():
            (self.folder / f"fault-{ticket}").write_text(fault)

    def allow(self, trainings):
        """Those that begin after this many wait."""
        Folder.at(self.folder).write("gate", str(trainings))

    def allow_all(self):
        self.allow(10**9)

    def seeds(self):
        """How often each seed has begun to train."""
        return Counter(int(str(ticket.readlink())) for ticket in self.folder.glob("ticket-*"))

    def begun(self):
        return self.seeds().total()


class Running:
    """A process in a session of its own. Leaving the block ends it and all that it was seen to start."""

    def __init__(self, *command, cwd, env=None):
        self.process = subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.pid, self._out, self._errors = self.process.pid, [], []
        self._family = {psutil.Process(self.pid)}
        pipes = (self._out, self.process.stdout), (self._errors, self.process.stderr)
        self._readers = [threading.Thread(target=kept.extend, args=[p], daemon=True) for kept, p in pipes]
        for reader in self._readers:
            reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.alive():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

    @property
    def out(self):
        return "".join(self._out)

    @property
    def errors(self):
        return "".join(self._errors)

    def alive(self):
        """Itself and its descendants, including orphans that an earlier call saw."""
        living = set()
        for process in self._family:
            with suppress(psutil.NoSuchProcess):
                if process not in living and process.is_running() and process.status() != "zombie":
                    living |= {process, *process.children(recursive=True)}
        self._family = living
        return living

    def until(self, condition):
        def holds():
            assert self.process.poll() is None, self.out + self.errors
            return condition()

        wait_until(holds, PATIENCE)
        self.alive()

    def ends(self, status=0, seconds=PATIENCE):
        self.process.wait(seconds)
        for reader in self._readers:
            reader.join(30)
        assert self.process.returncode == status, self.out + self.errors
        assert "Traceback" not in self.out + self.errors, self.out + self.errors
        return self

    def result(self):
        return json.loads(self.ends().out)

    def resume_arguments(self):
        """Of the line that the command printed as it stopped."""
        words = shlex.split(self.errors.rpartition("To go on: ")[2].partition("\n")[0])
        assert words[:2] == ["platform", "resume"], self.errors
        return words[1:]


def started(*arguments, cwd):
    """The command, on a fixed number of workers so that a test knows how much is in flight."""
    workers = [] if "--workers" in arguments else ["--workers", WORKERS]
    return Running(*PLATFORM, *arguments, *workers, "--json", cwd=cwd)


def stored(experiment, kind):
    """The experiment's records of trials or of replicas, by number."""
    folder = Folder.at(experiment) / f"{kind}s"
    records = [json.loads(folder.read(name)) for name in folder.names() if name.endswith(".json")]
    return {record["job"]["number"]: record for record in records}


def runs_of(uri, experiment):
    """All of MLflow's runs for the experiment in this folder."""
    client = client_of(uri)
    groups = [group.experiment_id for group in client.search_experiments()]
    return client.search_runs(groups, f"tags.directory = '{experiment}'")


def assert_mirrored(uri, experiment):
    """MLflow has one run for the command and one for each record, and each has ended as the record says."""
    ends = {"finished": "FINISHED", "pruned": "KILLED", "failed": "FAILED"}
    expected = [("parent", "FINISHED")] + [
        (f"{kind}/{number}", ends[record["status"]])
        for kind in ("baseline", "trial", "replica")
        for number, record in stored(experiment, kind).items()
    ]
    found = [(run.data.tags["platform.run"], run.info.status) for run in runs_of(uri, experiment)]
    assert sorted(found) == sorted(expected), set(found) ^ set(expected)
