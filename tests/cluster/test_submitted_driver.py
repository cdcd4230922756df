import json
import os
import subprocess
import sys

import joblib
import pytest

from forecast_platform.cluster.submitted import is_temporary, use_all_cores

VARIABLE = "RAY_JOB_CONFIG_JSON_ENV_VAR"


def job(**variables):
    return json.dumps({"runtime_env": {"env_vars": variables}, "metadata": {"job_submission_id": "one"}})


def test_the_one_thread_of_rays_supervisor_is_lifted_also_for_libraries_that_are_loaded():
    script = """
import os, pyarrow, threadpoolctl, torch
from forecast_platform.cluster.submitted import use_all_cores
use_all_cores()
pools = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
print(*pools, torch.get_num_threads(), pyarrow.cpu_count(), os.environ["OMP_NUM_THREADS"])
"""
    environment = os.environ | {VARIABLE: job(), "OMP_NUM_THREADS": "1"}
    threads = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert set(threads.split()) == {str(joblib.cpu_count())}


@pytest.mark.parametrize(("config", "threads"), [("", "1"), (job(OMP_NUM_THREADS="1"), "1"), (job(), "77")])
def test_a_limit_that_the_user_chose_stands(config, threads, monkeypatch):
    monkeypatch.setenv(VARIABLE, config)
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    use_all_cores()
    assert os.environ["OMP_NUM_THREADS"] == threads


def test_what_lies_in_a_jobs_working_directory_is_temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "job").mkdir()
    monkeypatch.chdir(folder)
    assert not is_temporary(folder / "mine.db", folder / "runs")
    monkeypatch.setenv(VARIABLE, job())
    assert is_temporary(folder / "mine.db", folder / "runs")
    assert not is_temporary(tmp_path / "shared/mine.db", folder / "runs")
