import os
import signal
import socket
import subprocess
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from clusters import assert_on_loopback, plain_environment, several_nodes
from forecast_platform.cluster import connect
from forecast_platform.errors import InputError
from mlflow_server import wait_until

TESTS = Path(__file__).parents[1]
STAGES = """
import math, signal, sys
from pathlib import Path
sys.path.insert(0, {tests!r})
from clusters import QUICK, Recorder, fragile_registered, on_train_workers, small_problem
from forecast_platform.cluster import connect
from forecast_platform.tuning.space import load_spaces
from forecast_platform.tuning.tuner import search
from forecast_platform.training.records import Job

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, signal.default_int_handler)
log, problem, settings = Path("ray.log"), small_problem(), QUICK | {settings!r}
job = Job(kind="replica", number=0, model="fragile", settings=settings, seed=0)
heard = lambda: Recorder(lambda *_: print("training", flush=True))
try:
    with fragile_registered(), connect(None, log=log, workers=2, workers_per_trial={ranks}) as cluster:
        if "search" in sys.argv:
            spaces = load_spaces(["fragile"], [], problem, dict(fragile=settings))
            search(cluster, problem, spaces, heard(), trials=2, deadline=math.inf)
        if "replicas" in sys.argv:
            on_train_workers(cluster, problem, [job], heard())
except KeyboardInterrupt:
    sys.exit(130)
"""


def python(script, tmp_path):
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(
        command, cwd=tmp_path, env=plain_environment(tmp_path / "home"), capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def alive(processes):
    left = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            left += [process] * (process.status() != psutil.STATUS_ZOMBIE)
    return left


def test_connecting_twice_leaves_the_caller_as_it_was(tmp_path):
    script = """
        import logging, os, random, signal, sys, warnings
        from pathlib import Path
        import numpy, psutil
        import forecast_platform.workflow.pipeline
        from forecast_platform.cluster import connect
        assert "ray" not in sys.modules

        def state():
            handlers = [signal.getsignal(number) for number in signal.valid_signals()]
            logs = list(logging.root.handlers), logging.root.level, logging.getLogRecordFactory()
            draws = random.getstate(), numpy.random.get_state()[1].tolist()
            return dict(os.environ), handlers, logs, draws, sys.excepthook, warnings.showwarning

        signal.signal(signal.SIGTERM, signal.default_int_handler)
        os.environ["NCCL_SOCKET_IFNAME"] = "eth0"
        before = state()
        for _ in range(2):
            with connect(None, log=Path("ray.log"), workers=1) as cluster:
                assert cluster.describe() == "1 worker with 1 CPU each on this machine"
                assert signal.getsignal(signal.SIGTERM) is signal.default_int_handler
                assert os.environ["HOME"] == before[0]["HOME"]
                (raylet,) = (one for one in psutil.Process().children() if one.name() == "raylet")
                assert raylet.environ()["NCCL_SOCKET_IFNAME"] == "=lo"
            assert state() == before
            assert not psutil.Process().children(recursive=True)
            assert not cluster.scratch.exists()
    """
    python(script, tmp_path)
    assert (tmp_path / "ray.log").read_text().count("Started a local Ray") == 2
    assert not list((tmp_path / "home").iterdir())


def test_an_address_that_cannot_be_joined_is_bad_input(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{closed.getsockname()[1]}"
        for address, cause in [
            (place, "No Ray cluster answers"),
            (f"http://{place}", "job submit"),
            ("head", "PORT"),
        ]:
            with pytest.raises(InputError, match=cause), connect(address, log=tmp_path / "ray.log"):
                pass


@pytest.mark.slow
def test_the_callers_ray_is_used_and_left_running(tmp_path):
    import ray

    with several_nodes({"num_cpus": 3}) as nodes:
        ray.init(nodes.address)
        try:
            with connect(None, log=tmp_path / "ray.log") as cluster:
                assert cluster.workers == 3
            assert ray.get(ray.put(1)) == 1
        finally:
            ray.shutdown()


@pytest.mark.slow
def test_nodes_are_not_idle_to_the_autoscaler_until_the_command_is_done_with_them(tmp_path):
    import ray
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    def held():
        """By their CPUs. Both of Ray's autoscalers go by this duration."""
        states = get_cluster_resource_state(ray._raylet.GcsClient(nodes.address)).node_states
        living = {bytes.fromhex(node["NodeID"]) for node in ray.nodes() if node["Alive"]}
        busy = [one for one in states if one.node_id in living and not one.idle_duration_ms]
        return sorted(one.total_resources["CPU"] for one in busy if "CPU" in one.total_resources)

    def groups():
        return [
            one["state"] for one in ray.util.placement_group_table().values() if one["state"] != "REMOVED"
        ]

    with several_nodes({"num_cpus": 2}) as nodes:
        ray.init(nodes.address)
        try:
            wait_until(lambda: held() == [])
            with connect(None, log=tmp_path / "ray.log") as cluster:
                cluster.await_first_worker(2)
                late = nodes.add_node(num_cpus=3)
                wait_until(lambda: groups() == ["CREATED"] * 2 and held() == [2, 3])
                nodes.add_node(num_cpus=4)
                wait_until(lambda: held() == [2, 3] and ray.available_resources()["CPU"] == 9)
                nodes.remove_node(late)
                wait_until(lambda: groups() == ["CREATED"] * 2 and held() == [2, 4])
            wait_until(lambda: held() == groups() == [])
        finally:
            ray.shutdown()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "number"), [("search", signal.SIGINT), ("replicas", signal.SIGTERM), ("search", signal.SIGKILL)]
)
def test_a_signal_leaves_no_process_behind(tmp_path, stage, number):
    endless = {"fault": "slow", "max_steps": 10**6, "patience": 10**6}
    script = STAGES.format(tests=str(TESTS), settings=endless, ranks=1)
    with subprocess.Popen(
        [sys.executable, "-c", script, stage],
        cwd=tmp_path,
        env=plain_environment(tmp_path / "home"),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as driver:
        assert driver.stdout.readline() == "training\n"
        family = psutil.Process(driver.pid).children(recursive=True)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
        _, errors = driver.communicate()
    if number == signal.SIGKILL:
        deadline = time.monotonic() + 30
        while alive(family) and time.monotonic() < deadline:
            time.sleep(0.2)
    else:
        assert (driver.returncode, errors) == (130, "")
    assert not alive(family)


@pytest.mark.slow
def test_data_parallel_ranks_stay_on_loopback(tmp_path):
    script = STAGES.format(tests=str(TESTS), settings={}, ranks=2)
    assert_on_loopback([sys.executable, "-c", script, "replicas"], tmp_path)


def test_the_caller_survives_a_thread_that_makes_garbage_of_references_while_ray_stops(tmp_path):
    script = """
        import gc, threading, time, ray
        from pathlib import Path
        from forecast_platform.cluster import connect

        def abandon(references):
            while ray.is_initialized():
                time.sleep(0.001)
            gc.set_threshold(1, 1000, 1000)
            while references:
                cycle = [references.pop()]
                cycle.append(cycle)
                time.sleep(0.0002)

        with connect(None, log=Path("ray.log")):
            thread = threading.Thread(target=abandon, args=[[ray.put(n) for n in range(2000)]])
            thread.start()
        thread.join()
        assert gc.isenabled()
    """
    python(script, tmp_path)
