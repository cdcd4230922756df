"""For tests that use Ray: guarded clusters of nodes, a small problem, and a network that misbehaves."""

import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

from forecast_platform.cluster.process_state import environment
from forecast_platform.data.calendar import Calendar
from forecast_platform.data.panel import Covariates, Panel
from forecast_platform.data.problem import Problem
from forecast_platform.data.task import Task
from forecast_platform.models import registry
from forecast_platform.models.network import Network
from forecast_platform.models.settings import Settings
from forecast_platform.training.records import Observer

QUICK = {"max_steps": 40, "check_every": 10, "batch_size": 16}
QUICK_HEALTH = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 1000,
    "health_check_failure_threshold": 3,
}
"""A node that is removed is noticed in seconds rather than half a minute."""


@contextmanager
def ray_folder():
    """A short path for Ray's files. A test cluster's address goes there too, not over the developer's own."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        Path(folder, "ray").mkdir()
        with environment({"RAY_TMPDIR": folder}):
            yield folder


@contextmanager
def several_nodes(*nodes, logical="1"):
    """A head with no CPU, and a node for each dict of `add_node` arguments, on loopback behind a token.

    Yields the `ray.cluster_utils.Cluster`. Join it with `connect(cluster.address, ...)`; a command started
    meanwhile inherits the token.
    """
    from ray.cluster_utils import Cluster

    from forecast_platform.cluster.startup import lean_head, loopback_only

    with ray_folder() as folder, loopback_only(), environment({"PLATFORM_LOGICAL_GPUS": logical}):
        cluster = Cluster()
        try:
            with lean_head(Path(folder)):
                cluster.add_node(
                    num_cpus=0, include_dashboard=False, temp_dir=folder, _system_config=QUICK_HEALTH
                )
                for node in nodes:
                    cluster.add_node(**node)
            yield cluster
        finally:
            cluster.shutdown()


def small_problem(length=600, **task):
    noise = np.random.default_rng(0).normal(0, 0.1, 2 * length)
    panel = Panel(
        ids=("a", "b"),
        calendar=Calendar(),
        starts=np.zeros(2, np.int64),
        lengths=np.full(2, length),
        values=np.sin(np.arange(2 * length) * np.pi / 6) + noise,
        past=Covariates.none(2 * length),
        known=Covariates.none(2 * length),
        ahead=np.zeros(2, np.int64),
        static=Covariates.none(2),
    )
    return Problem.of(panel, Task(horizon=6, season=12, **task))


class FragileConfig(Settings):
    fault: str = "none"
    """`raise`, `die` or `slow`; `die once` and `cuda once` strike the first process to create `marker`."""
    marker: str = ""
    """A file. Without a fault, each process writes the sum of its latest weights beside it."""


class Fragile(Network):
    """A linear map. No worker can import this module, so it also shows that users' networks travel."""

    Config = FragileConfig

    def __init__(self, config, shape):
        super().__init__(config, shape)
        self.config = config
        self.linear = torch.nn.Linear(shape.lookback, shape.horizon)

    def forward(self, batch):
        fault, marker = self.config.fault, Path(self.config.marker)
        if fault == "raise":
            raise ArithmeticError("as asked")
        if fault == "cuda once" and not marker.exists():
            marker.write_text(str(os.getpid()))
        if fault == "cuda once" and marker.read_text() == str(os.getpid()):
            raise torch.AcceleratorError("CUDA error: an illegal memory access was encountered")
        if fault == "die once" and not marker.exists():
            marker.touch()
            fault = "die"
        if fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "slow" and self.training:
            time.sleep(0.05)
        if fault == "none" and self.config.marker and self.training:
            with marker.with_suffix(f".{os.getpid()}").open("a") as file:
                print(self.linear.weight.double().sum().item(), batch.history.sum().item(), file=file)
        return self.linear(batch.history)


class Recorder(Observer):
    def __init__(self, on_check=None, on_end=None):
        self.jobs, self.checks, self.losses, self.outcomes = [], [], [], {}
        self._on_check, self._on_end = on_check, on_end

    def started(self, job):
        self.jobs.append(job)

    def checked(self, job, check):
        self.checks.append(check)
        if self._on_check:
            self._on_check(job, check)

    def lost(self, jobs, reason):
        self.losses.append(reason)

    def ended(self, outcome):
        assert outcome.attempt.job.number not in self.outcomes
        self.outcomes[outcome.attempt.job.number] = outcome
        if self._on_end:
            self._on_end(outcome.attempt)

    @property
    def attempts(self):
        """Each job that started has ended, once."""
        assert sorted(job.number for job in self.jobs) == sorted(self.outcomes)
        return [outcome.attempt for outcome in self.outcomes.values()]


def on_train_workers(cluster, problem, jobs, recorder):
    """Each job on a worker of its own, or on all together if the cluster's trials are data-parallel."""
    from forecast_platform.cluster.train.torch_trainer import worker_group
    from forecast_platform.ensembling.trainer import PackPlanner

    config = cluster.worker_config(problem, {job.model for job in jobs})
    with worker_group(cluster, config, cluster.workers, data_parallel=cluster.workers_per_trial > 1) as group:
        group.train(jobs, PackPlanner(problem, False, lambda: math.inf, 0), recorder, cluster.watch())
    return recorder


def fragile_registered():
    return mock.patch.dict(registry._added, fragile=Fragile)


def plain_environment(home):
    home.mkdir()
    return {k: v for k, v in os.environ.items() if not k.startswith("RAY_")} | {"HOME": str(home)}


def assert_on_loopback(command, folder):
    """Run a command under strace, with none of Ray's variables set. Returns what it printed."""
    if not shutil.which("strace"):
        pytest.skip("needs strace")
    trace = ["strace", "-f", "--seccomp-bpf", "-qq", "-o", "trace", "-yy", "-s0"]
    trace += ["-e", "trace=connect,sendto,sendmsg,sendmmsg,listen"]
    done = subprocess.run(
        [*trace, *map(str, command)],
        cwd=folder,
        env=plain_environment(folder / "home"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    text = (folder / "trace").read_text()
    reached = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', text))
    listening = set(re.findall(r"listen\(\d+<TCP(?:v6)?:\[\[?([^>]*?)\]?:\d+\]>", text))
    assert reached and listening
    assert reached | listening <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    return done.stdout
