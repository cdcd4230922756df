"""Start an embedded Ray that stays on loopback, or join one that is running."""

import re
import secrets
import site
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import joblib
import psutil
import ray
import torch

from forecast_platform.cluster import ray_compat
from forecast_platform.cluster.process_state import environment, garbage_kept, signals_kept
from forecast_platform.errors import InputError, WorkError

_JANITOR = """
import contextlib, os, shutil, signal, sys
sys.stdin.read()
for pid in sys.argv[2:]:
    with contextlib.suppress(OSError):
        os.kill(int(pid), getattr(signal, "SIGKILL", signal.SIGTERM))
shutil.rmtree(sys.argv[1], ignore_errors=True)
"""
_NO_SPARE_WORK = {
    # Tune's and Train's actors cannot take over the workers that Ray would start ahead of need.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    # Only the dashboard reads these.
    "RAY_task_events_report_interval_ms": "0",
}


@contextmanager
def loopback_only() -> Iterator[None]:
    """Ray nodes started in here listen on 127.0.0.1 alone, behind a token of their own."""
    variables = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        # NCCL passes over loopback if there is any other interface, and prefers InfiniBand to them all.
        "NCCL_SOCKET_IFNAME": "=lo",
        "NCCL_NET": "Socket",
    }
    with environment(variables), ray_compat.environment_reread():
        yield


@contextmanager
def lean_head(home: Path) -> Iterator[None]:
    """A head started in here runs no needless process, and does not ask which cloud it is in.

    Ray asks the clouds' metadata addresses unless its HOME holds a launcher file, so it gets one that does.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    variables = {"PYTHONUSERBASE": site.getuserbase(), "HOME": str(home)}
    with environment(variables), ray_compat.without_services():
        yield


@contextmanager
def embedded(scratch: Path, log: Path, workers: int | None, store_bytes: int | None = None) -> Iterator[None]:
    cpus = min(joblib.cpu_count(), workers or sys.maxsize)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with loopback_only():
        try:
            with lean_head(scratch), environment(threads | _NO_SPARE_WORK):
                _init(
                    address="local",
                    num_cpus=cpus,
                    num_gpus=None if torch.cuda.is_available() else 0,
                    include_dashboard=False,
                    object_store_memory=store_bytes,
                    **ray_compat.local_options(str(scratch)),
                )
            if (address := ray.util.get_node_ip_address()) not in ("127.0.0.1", "::1"):
                raise RuntimeError(f"it took the address {address}, and must stay on loopback.")
        except BaseException as error:
            _stop(scratch)
            if isinstance(error, Exception) and not isinstance(error, WorkError):
                raise WorkError(f"Ray could not start on this machine: {error}") from error
            raise
        try:
            with _janitor(scratch):
                yield
        finally:
            _stop(scratch)
            _keep_workers_logs(scratch, log)


@contextmanager
def joined(address: str) -> Iterator[None]:
    _check_reachable(address)
    try:
        try:
            _init(address=address)
        except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise InputError(
                f"Cannot join the Ray cluster at {address}: {str(error).rstrip('.')}. Run the command on one "
                "of its nodes, with its token, or send it with `ray job submit`."
            ) from error
        yield
    finally:
        _shutdown()


def _check_reachable(address: str) -> None:
    """Ray would retry a wrong address for minutes."""
    if address == "auto":
        return
    if "://" in address:
        raise InputError(
            f"The Ray address is a {address.partition(':')[0]}:// URL, which cannot be joined. "
            "Send the command there with `ray job submit`, or on a node give --address HOST:PORT; "
            "--address local runs here."
        )
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or parts.port is None:
            raise ValueError("it is not HOST:PORT")
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Ray cluster answers at {address}: {error}. Check --address and RAY_ADDRESS; "
            "--address local runs on this machine."
        ) from None


def _init(**options: Any) -> None:
    with signals_kept(), ray_compat.sigterm_left_alone():
        ray.init(**options)


def _shutdown() -> None:
    """Ray ends the process, with no traceback, if a reference to one of its objects is freed meanwhile.

    Tune leaves some in cycles, which any thread could collect.
    """
    with signals_kept(), garbage_kept():
        ray.shutdown()


def _processes(scratch: Path) -> list[psutil.Process]:
    """Those of the Ray that was started in this folder."""
    ours = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(str(scratch) in word for word in child.cmdline()):
                ours += [child, *child.children(recursive=True)]
    return ours


@contextmanager
def _janitor(scratch: Path) -> Iterator[None]:
    """If this process is killed, Ray's two agents outlive it by a minute. A pipe that closes ends them."""
    agents = []
    for process in _processes(scratch):
        with suppress(psutil.Error):
            if re.match(r"ray::\w+Agent", " ".join(process.cmdline())):
                agents.append(str(process.pid))
    command = [sys.executable, "-I", "-S", "-c", _JANITOR, str(scratch), *agents]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as janitor:
        try:
            yield
        finally:
            janitor.kill()


def _stop(scratch: Path) -> None:
    """Ray does not wait for its workers, nor end what it had started if it is interrupted while starting."""
    ours = _processes(scratch)
    try:
        _shutdown()
    finally:
        for process in ours:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(ours, timeout=0.5)


def _keep_workers_logs(scratch: Path, log: Path) -> None:
    with suppress(OSError), log.open("a", encoding="utf-8") as out:
        for file in sorted(scratch.glob("session_latest/logs/worker-*.*")):
            lines = file.read_text(errors="replace").splitlines()
            source = file.stem.rpartition("-")[2]
            out.writelines(f"({source}) {line}\n" for line in lines if not line.startswith(":"))
