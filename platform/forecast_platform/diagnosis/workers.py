"""Whether Ray can be reached, and whether its workers start, match the driver and can use their GPUs."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from forecast_platform.cluster import Cluster, connect
from forecast_platform.diagnosis.result import Finding
from forecast_platform.errors import WorkError
from forecast_platform.training.graph_switch import CUDA_GRAPHS, graphs_wanted

Report = dict[str, Any]
OTHER_NODES_SECONDS = 60.0
"""How long the other running nodes are given, once one has answered. A busy one has no room for a worker."""
_REINSTALL = "Install the same packages on every node, with `pip install -c constraints.txt` and one wheel."


def checks(
    log: str, timeout: float, address: str | None, gpus_per_worker: float | None, workers: int | None
) -> Iterator[Finding]:
    with connect(address, log=Path(log), gpus_per_worker=gpus_per_worker, workers=workers) as cluster:
        yield Finding("ray", True, f"{cluster.describe()}.")
        began = time.monotonic()
        first = _first_report(cluster, timeout)
        started = f"A worker started and answered in {time.monotonic() - began:.0f} s."
        others, silent = _other_reports(cluster, first["node"])
        started += f" So did those on {_nodes(len(others), 'other ')}." if others else ""
        started += f" {_nodes(silent)} had no room for one, and went unchecked." if silent else ""
        yield Finding("worker", True, started)
        reports = [first, *others]
        yield _versions(_reporter(0)(), reports)
        yield _gpu(reports, cluster.gpus_per_worker, gpus_per_worker)


def _reporter(gpus: float) -> Callable[[], Report]:
    """A nested function travels with its code, so it also runs on a node that lacks this package."""

    def report() -> Report:
        import hashlib
        import subprocess
        import sys
        from importlib import import_module

        import ray

        versions = {"Python": "{}.{}".format(*sys.version_info)}
        for name in ("forecast_platform", "ray", "torch", "numpy", "pandas", "pydantic", "safetensors"):
            try:
                # A head may have torch's CPU build, and its workers a CUDA build of the same version.
                versions[name] = str(import_module(name).__version__).partition("+")[0]
            except Exception as error:
                versions[name] = f"none ({error})"
        code = hashlib.sha256()
        if package := sys.modules.get("forecast_platform"):
            for file in sorted(Path(package.__path__[0]).rglob("*.py")):
                code.update(file.read_bytes().replace(b"\r", b""))
        try:
            query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
            listed = subprocess.run(query, capture_output=True, text=True, timeout=20, check=True).stdout
            card = listed.strip().partition("\n")[0].replace(", ", ", driver ")
        except (OSError, subprocess.SubprocessError):
            card = ""
        node, host = ray.get_runtime_context().get_node_id(), ray.util.get_node_ip_address()
        found = {"node": node, "host": host, "versions": versions, "code": code.hexdigest(), "card": card}
        try:
            import torch

            from forecast_platform.cluster.device import worker_device

            device = worker_device(gpus, wait=0)
            # Small whole numbers multiply exactly, whatever precision the GPU chooses.
            matrix = (torch.arange(256 * 256) % 7).reshape(256, 256).float()
            if not torch.equal((matrix.to(device) @ matrix.to(device)).cpu(), matrix @ matrix):
                return found | {"fault": "The GPU multiplied two matrices wrongly. Replace the node."}
            found |= {"device": device.type, "cuda": torch.version.cuda}
        except Exception as error:
            fault = " ".join(str(error).split())[:600]
            if type(error).__name__ not in ("WorkError", "GpuFull"):
                fault = f"{fault.rstrip('.')}. Install this package, and a torch that the node's GPU runs."
            return found | {"fault": fault}
        if device.type == "cuda":
            try:
                from forecast_platform.diagnosis.graphs import compare_steps

                found["graphs"] = compare_steps(device)
            except Exception as error:
                cause = " ".join(str(error).split())[:300].rstrip(".")
                found["graphs"] = False, f"Comparing graphed steps with plain ones failed: {cause}."
        return found

    return report


def _submit(cluster: Cluster, **options: Any) -> Any:
    import ray

    task = ray.remote(_reporter(cluster.gpus_per_worker))
    return task.options(num_cpus=1, num_gpus=cluster.gpus_per_worker, max_retries=1, **options).remote()


def _collect(tasks: list[Any], timeout: float) -> list[Report]:
    """The reports that arrive in time. The other tasks are withdrawn, so that no node is started for them."""
    import ray

    pending = tasks
    try:
        ready, pending = ray.wait(tasks, num_returns=len(tasks), timeout=timeout)
        return list(ray.get(ready))
    except ray.exceptions.RayError as error:
        lines = str(error).strip().splitlines() or [type(error).__name__]
        raise WorkError(
            f"A worker failed: {lines[-1].strip()[:400].rstrip('.')}. See Ray's logs on its node."
        ) from None
    finally:
        # Only these: cancelling a task that has just answered can abort Ray's client.
        for task in pending:
            ray.cancel(task)


def _first_report(cluster: Cluster, timeout: float) -> Report:
    if reports := _collect([_submit(cluster)], timeout):
        return reports[0]
    needs = " and ".join(f"{amount:g} {name}" for name, amount in cluster.resources.items())
    raise WorkError(
        f"No worker with {needs} started within {timeout:g} s. `ray status` on the head says why: the "
        "account's quota may be used up, there may be no spot capacity, or other jobs may hold every node. "
        "--worker-timeout waits longer."
    )


def _other_reports(cluster: Cluster, answered: str) -> tuple[list[Report], int]:
    """From every other running node that could hold a worker; and how many of those gave none."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    tasks = [
        _submit(cluster, scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False))
        for node in ray.nodes()
        if node["Alive"]
        and node["NodeID"] != answered
        and all(node["Resources"].get(name, 0) >= amount for name, amount in cluster.resources.items())
    ]
    reports = _collect(tasks, OTHER_NODES_SECONDS) if tasks else []
    return reports, len(tasks) - len(reports)


def _versions(driver: Report, workers: list[Report]) -> Finding:
    ours = driver["versions"]
    for worker in workers:
        differences = [
            f"{name} {theirs} against {ours[name]}"
            for name, theirs in worker["versions"].items()
            if theirs != ours[name]
        ]
        if not differences and worker["code"] != driver["code"]:
            differences = [f"another build of forecast_platform {ours['forecast_platform']}"]
        if differences:
            found = (
                f"The worker on {worker['host']} differs from the driver: it has {'; '.join(differences)}."
            )
            return Finding("versions", False, f"{found} {_REINSTALL}")
    shown = ", ".join(f"{name} {ours[name]}" for name in ("forecast_platform", "Python", "ray", "torch"))
    return Finding("versions", True, f"The workers have the driver's: {shown}.")


def _gpu(workers: list[Report], share: float, asked: float | None) -> Finding:
    for worker in workers:
        place = f"{worker['host']} ({worker['card']})" if worker["card"] else worker["host"]
        if share and "fault" in worker:
            return Finding("gpu", False, f"On {place}: {worker['fault']}")
        if not share and asked is None and worker["card"]:
            return Finding(
                "gpu",
                False,
                f"The GPU of {place} would stand idle, as Ray or torch cannot use it. Install a CUDA build "
                "of torch that its driver runs, and check CUDA_VISIBLE_DEVICES; or give --gpus-per-worker 0.",
            )
    first = workers[0]
    if not share:
        return Finding(
            "gpu", True, f"{'There is no GPU' if asked is None else 'None is asked for'}: workers use CPUs."
        )
    if first["device"] == "cpu":
        return Finding("gpu", True, "The GPUs are logical (PLATFORM_LOGICAL_GPUS=1): workers use CPUs.")
    found = f"A worker multiplied on its GPU ({first['card'] or 'unnamed'}), with CUDA {first['cuda']}."
    for worker in workers:
        sound, graphs = worker.get("graphs", (True, ""))
        if not sound:
            advice = f"{'Set' if graphs_wanted() else 'Keep'} {CUDA_GRAPHS}=0."
            return Finding("gpu", not graphs_wanted(), f"{found} On {worker['host']}: {graphs} {advice}")
    switch = "Graphs are on." if graphs_wanted() else f"{CUDA_GRAPHS}=0 has turned graphs off."
    return Finding("gpu", True, f"{found} {first['graphs'][1]} {switch}")


def _nodes(count: int, kind: str = "") -> str:
    return f"{count} {kind}node{'s' * (count != 1)}"
