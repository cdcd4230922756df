"""`platform doctor` names what is wrong with real servers and clusters, and leaves them as they were."""

import json
import os
import socket
import sqlite3
from contextlib import closing

import boto3
import psutil
import pytest
import torch

import forecast_platform as fp
from clusters import several_nodes
from commands import platform
from faults.running import Running
from faults.s3_proxy import s3_proxy
from faults.test_submitted import BIN, ray_cluster
from forecast_platform.cluster import connect
from forecast_platform.cluster.device import LOGICAL_GPUS
from forecast_platform.diagnosis import doctor, storage, workers
from mlflow_server import Service, client_of, free_port

pytestmark = pytest.mark.slow


def failures(checks):
    return {check["name"]: check["detail"] for check in checks if not check["ok"]}


def mlflow_check(tmp_path, uri):
    with doctor._mlflow({"workspace": tmp_path / "runs", "tracking_uri": uri}, tmp_path) as probe:
        (check,) = probe.checks(print)
    return check


def worker_checks(tmp_path, address, timeout=300, gpus=None):
    return {check.name: check for check in workers.checks(tmp_path / "log", timeout, address, gpus, None)}


def dump(database):
    with closing(sqlite3.connect(database)) as connection:
        return list(connection.iterdump())


def objects():
    return [one["Key"] for one in boto3.client("s3").list_objects_v2(Bucket="bucket").get("Contents", [])]


def test_each_failure_has_its_cause_and_no_traceback(tmp_path):
    (tmp_path / "file").touch()
    flags = ["--backend-store-uri", "sqlite:///mlflow.db", "--allowed-hosts", "mlflow.internal:5000"]
    server, nobody = Service(tmp_path / "server", "server", *flags), f"127.0.0.1:{free_port()}"
    try:
        server.start()
        uri = server.uri.replace("://", "://me:hunter2@")
        flags = ["--storage", "file/runs", "--address", nobody, "--json"]
        done = platform(
            "doctor", *flags, cwd=tmp_path, status=1, env=os.environ | {"MLFLOW_TRACKING_URI": uri}
        )
    finally:
        server.stop()
    found = failures(json.loads(done.stdout)["checks"])
    assert "a file is in the way" in found["storage"] and "Not checked" in found["lock"]
    assert "403" in found["mlflow"] and f"--allowed-hosts 127.0.0.1:{server.port}" in found["mlflow"]
    assert f"No Ray cluster answers at {nobody}" in found["ray"]
    assert not any(word in done.stdout + done.stderr for word in ("Traceback", "hunter2"))


def test_servers_that_never_answer_are_given_up(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(doctor, "_SECONDS", 15)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "made-up")
    before = set(psutil.Process().children(recursive=True))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{address}")
        found = fp.doctor(
            address=address, storage=bucket, tracking_uri=f"http://{address}", workspace=tmp_path
        )
    details = failures(found.to_dict()["checks"])
    assert all("no answer within 15 s" in details[name] for name in ("storage", "mlflow", "ray")), details
    assert set(psutil.Process().children(recursive=True)) <= before


def test_an_mlflow_store_is_left_as_it_was(tracking, tmp_path):
    database, files = tracking.folder / "mlflow.db", tracking.folder / "mlartifacts"
    client_of(tracking.uri).search_experiments()
    before = dump(database), set(files.rglob("*"))
    for uri in (tracking.uri, f"sqlite:///{database}"):
        check = mlflow_check(tmp_path, uri)
        assert check.ok, check.detail
    assert (dump(database), set(files.rglob("*"))) == before
    assert not (tmp_path / "runs").exists() and not (tracking.folder / ".mlflow").exists()


def test_a_server_that_cannot_store_files_or_write_its_database_fails(tmp_path):
    (tmp_path / "file").touch()
    flags = ["--backend-store-uri", "sqlite:///mlflow.db", "--artifacts-destination", f"{tmp_path}/file/in"]
    server = Service(tmp_path / "server", "server", *flags)
    try:
        server.start()
        no_files = mlflow_check(tmp_path, server.uri)
        with closing(sqlite3.connect(server.folder / "mlflow.db")) as connection:
            connection.execute("BEGIN IMMEDIATE")
            no_writes = mlflow_check(tmp_path, server.uri)
    finally:
        server.stop()
    assert not no_files.ok and "--artifacts-destination" in no_files.detail
    assert not no_writes.ok and "takes no run" in no_writes.detail


def test_s3_needs_its_bucket_and_conditional_writes(bucket, monkeypatch):
    before = objects()
    with pytest.raises(fp.InputError, match="no bucket 'absent'"):
        list(storage.checks({"storage": "s3://absent/experiments"}))
    with s3_proxy("ignored", monkeypatch):
        written, lock = storage.checks({"storage": f"{bucket}/experiments"})
    assert written.ok and not lock.ok and "no conditional writes" in lock.detail
    assert objects() == before


def test_a_worker_that_never_comes_one_of_another_version_and_a_gpu_without_cuda(tmp_path, monkeypatch):
    monkeypatch.setenv("PLATFORM_AUTOSCALE", "nodes=2,cpus=1,gpus=1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "99")
    (tmp_path / "sitecustomize.py").write_text("import safetensors; safetensors.__version__ = '0.0.1'")
    with several_nodes(logical="") as cluster:
        with pytest.raises(fp.WorkError, match=r"No worker with 1 CPU and 0.25 GPU .* 2 s.*quota"):
            worker_checks(tmp_path, cluster.address, timeout=2)
        cluster.add_node(num_cpus=1, num_gpus=1)
        found = worker_checks(tmp_path, cluster.address)
        assert [name for name, check in found.items() if not check.ok] == ["gpu"]
        assert ("does not run" if torch.version.cuda else "built without CUDA") in found["gpu"].detail

        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
        cluster.add_node(num_cpus=1, num_gpus=1)
        found = worker_checks(tmp_path, cluster.address, gpus=0)
    assert [name for name, check in found.items() if not check.ok] == ["versions"]
    assert "safetensors 0.0.1 against" in found["versions"].detail


def test_a_gpu_that_would_stand_idle_is_found_through_the_callers_own_ray(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA A10G, 470.57'")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with connect("local", log=tmp_path / "log", workers=1):
        found = fp.doctor(workspace=tmp_path / "runs")
    assert "1 worker" in found.checks[3].detail
    ((name, detail),) = failures(found.to_dict()["checks"]).items()
    assert name == "gpu" and "NVIDIA A10G, driver 470.57" in detail


def test_it_runs_as_a_submitted_job(bucket, tracking, tmp_path):
    variables = {"MLFLOW_TRACKING_URI": tracking.uri, LOGICAL_GPUS: "1"}
    before = objects()
    with ray_cluster(variables) as cluster:
        submit = [BIN / "ray", "job", "submit", "--address", cluster.address, "--", "platform", "doctor"]
        with Running(*submit, "--storage", f"{bucket}/experiments", cwd=tmp_path, env=cluster.env) as job:
            out = job.ends().out
        assert "Every check passed" in out and "3 nodes" in out and "1 other node" in out
        with Running(*submit, cwd=tmp_path, env=cluster.env) as job:
            assert "working directory is temporary" in job.ends(1).out
    assert objects() == before
