"""Sharded data, when a node is lost, a command is stopped, or a disk is full."""

import json
import re

import pytest
from pyarrow import fs

from commands import platform
from faults.job_cluster import BIN, ray_cluster
from faults.running import Running, started
from forecast_platform.folder import Folder, filesystem
from forecast_platform.shards.layout import SHARD_ROWS
from forecast_platform.shards.output import read_parts
from shards.parted import assert_adds_up, by_month, sales

pytestmark = pytest.mark.slow

SERIES, SHARDS = 600, 80
FIT = ["--horizon", 7, "--known", "offer", "--group", "store", "--model", "ridge", "--name", "shops"]


@pytest.fixture(scope="module")
def parts(folder):
    table = sales(SERIES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(SHARD_ROWS, str(len(table) // SHARDS + 1))
        yield by_month(table, folder / "parts")


def written(experiment, pattern):
    """When each such file was."""
    system, path = filesystem(experiment)
    try:
        files = system.get_file_info(fs.FileSelector(path, recursive=True, allow_not_found=True))
    except OSError:
        # A file was renamed meanwhile.
        return {}
    return {file.path: file.mtime_ns for file in files if re.search(pattern, file.path)}


def finished_states(experiment):
    """Those of the shards that are recorded as done."""
    done = {path[-9:] for path in written(experiment, r"partial-shards-\w+/\d+\.zip$")}
    return {
        path: at for path, at in written(experiment, r"bundle-shards/.*\.zip$").items() if path[-9:] in done
    }


def assert_complete(location):
    table = read_parts(Folder(location))
    series = table[table["group"] == "series"]
    assert series["unique_id"].nunique() == SERIES - 1 and not series.duplicated(["unique_id", "ds"]).any()
    assert_adds_up(table)


def test_a_submitted_job_on_s3_outlives_a_node(parts, bucket, tmp_path):
    for file in parts.iterdir():
        Folder.at(bucket).write(f"parts/{file.name}", file.read_bytes())
    experiment = f"{bucket}/sharded/shops"
    with ray_cluster({"PLATFORM_STORAGE": f"{bucket}/sharded"}, gpus=0) as cluster:
        submit = [BIN / "ray", "job", "submit", "--address", cluster.address, "--working-dir", ".", "--"]
        with Running(
            *submit, "platform", "fit", f"{bucket}/parts", *FIT, "--json", cwd=tmp_path, env=cluster.env
        ) as job:
            job.until(lambda: len(finished_states(experiment)) >= SHARDS // 3)
            before = finished_states(experiment)
            cluster.lose_a_node()
            assert len(finished_states(experiment)) < SHARDS - 2
            job.ends()
    result = json.loads(re.search(r'^\{"name".*', job.out, re.M)[0])
    assert "on a Ray cluster of 3 nodes" in job.out and result["forecast_file"] == f"{experiment}/forecast"
    assert before.items() <= written(experiment, "bundle-shards/").items()
    assert_complete(result["forecast_file"])
    assert not written(experiment, r"\.partial-")


def test_a_resume_repeats_no_shard_that_was_read_or_forecast(parts, tmp_path, disk):
    experiment, place = disk.path / "shops", ["--workspace", disk.path]
    with started("fit", parts, *FIT, *place, cwd=tmp_path) as first:
        first.until(lambda: len(written(experiment, "census")) >= SHARDS // 8)
        disk.fill(first)
        first.ends(1)
    read = written(experiment, "census")
    assert f"Error: Cannot write {experiment}" in first.errors and "Free some space" in first.errors
    disk.free()

    with started(*first.resume_arguments(), cwd=tmp_path) as killed:
        killed.until(lambda: len(finished_states(experiment)) >= SHARDS // 3)
    forecast = finished_states(experiment)
    assert len(forecast) < SHARDS and not (experiment / "forecast").exists()

    with started("resume", *place, cwd=tmp_path) as last:
        assert_complete(last.result()["forecast_file"])
    assert (read | forecast).items() <= written(experiment, r"\.zip$").items()


def test_a_damaged_part_is_named_by_its_worker(parts, tmp_path):
    source = by_month(sales(), tmp_path / "parts")
    content = (file := source / "2023-03.parquet").read_bytes()
    file.write_bytes(content[:4] + bytes(600) + content[604:])
    errors = platform("fit", source, *FIT, cwd=tmp_path, status=2).stderr
    assert "Error: Cannot read parts/2023-03.parquet" in errors and "Traceback" not in errors
    assert not (tmp_path / "runs" / "shops").exists()
