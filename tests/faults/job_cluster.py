"""A guarded cluster that takes `ray job submit`."""

import os
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from clusters import QUICK_HEALTH, ray_folder
from mlflow_server import free_port

BIN = Path(sys.executable).parent


@contextmanager
def ray_cluster(variables, gpus=1):
    """A head with no CPU and two nodes with logical GPUs. Yields what a client of it needs."""
    from ray.cluster_utils import Cluster

    from forecast_platform.cluster.process_state import environment
    from forecast_platform.cluster.startup import loopback_only

    others, port = set(psutil.Process().children(recursive=True)), free_port()
    with ray_folder() as home, loopback_only():
        # Without this file in its HOME, a head asks the clouds' metadata addresses where it runs.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        guarded = {"HOME": home, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "RAY_AUTH_MODE": "token"}
        guarded["PLATFORM_LOGICAL_GPUS"] = "1"
        cluster = Cluster()
        try:
            with environment(guarded | variables):
                head = {"include_dashboard": True, "dashboard_port": port, "temp_dir": home}
                cluster.add_node(
                    num_cpus=0, dashboard_agent_listen_port=free_port(), _system_config=QUICK_HEALTH, **head
                )
                for _ in range(2):
                    last = cluster.add_node(
                        num_cpus=1, num_gpus=gpus, dashboard_agent_listen_port=free_port()
                    )
            # As `ray start` does. Without it, a job joins any of the Rays that run on this machine.
            Path(home, "ray_current_cluster").write_text(cluster.address)
            address = f"http://127.0.0.1:{port}"
            with pytest.raises(urllib.error.HTTPError, match="401"):
                urllib.request.urlopen(f"{address}/api/jobs/")
            yield SimpleNamespace(
                address=address,
                env=os.environ | guarded,
                home=Path(home),
                lose_a_node=lambda: cluster.remove_node(last, allow_graceful=False),
            )
        finally:
            ours = set(psutil.Process().children(recursive=True)) - others
            cluster.shutdown()
            for process in ours:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
