"""A terminal that is closed while a command runs in it."""

import os
import pty
import signal
import sys
import threading
from contextlib import suppress

import pytest

import forecast_platform as fp
from commands import PLATFORM
from faults.running import TINY, Orders, Running, runs_of
from mlflow_server import wait_until

pytestmark = pytest.mark.slow

# The session's leader takes the terminal as its own, and becomes the command. The tests may run under nohup.
IN_TERMINAL = (
    "import os, signal, sys; signal.signal(signal.SIGHUP, signal.SIG_DFL); "
    "os.login_tty(os.open(sys.argv[1], os.O_RDWR)); os.execv(sys.argv[2], sys.argv[2:])"
)


def search(orders, name):
    flags = ["--models", "moody", "--trials", 1, "--workers", 1, "--workspace", name, "--name", name]
    orders.allow(0)
    return [*PLATFORM, "search", "data.csv", *TINY, "--no-refit", *orders.flags, *flags]


def test_closing_the_terminal_stops_a_command_as_sigterm_does(folder):
    orders, (window, terminal), closing = Orders(folder), pty.openpty(), threading.Event()

    def show():
        os.set_blocking(window, False)
        while not closing.wait(0.05):
            with suppress(OSError):
                os.read(window, 2**16)
        os.close(window)

    viewer = threading.Thread(target=show, daemon=True)
    viewer.start()
    with Running(
        sys.executable, "-c", IN_TERMINAL, os.ttyname(terminal), *search(orders, "closed"), cwd=folder
    ) as command:
        command.until(orders.begun)
        closing.set()
        viewer.join()
        # A shell passes the signal on to the whole job, Ray's processes included.
        os.killpg(command.pid, signal.SIGHUP)
        command.ends(130, seconds=60)
        wait_until(lambda: not command.alive(), 10)
    os.close(terminal)
    assert fp.list(workspace=folder / "closed")["status"].tolist() == ["interrupted"]
    runs = runs_of(f"sqlite:///{folder}/closed/mlflow.db", folder / "closed/closed")
    assert runs and "RUNNING" not in {run.info.status for run in runs}


def test_under_nohup_it_goes_on(folder):
    orders = Orders(folder)
    with Running("nohup", *search(orders, "kept"), "--json", cwd=folder) as command:
        command.until(orders.begun)
        os.killpg(command.pid, signal.SIGHUP)
        orders.allow_all()
        assert command.result()["name"] == "kept"
    assert orders.begun() == 1
