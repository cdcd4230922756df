"""The short test that each supported Ray must pass: `make test-oldest-ray` runs it on the oldest."""

import json
import os
from importlib.metadata import version

import pytest

from clusters import assert_on_loopback
from commands import PLATFORM
from made_up import waves


@pytest.mark.slow
def test_a_run_searches_and_bags_without_leaving_loopback(tmp_path):
    assert version("ray").startswith(os.environ.get("EXPECTED_RAY", ""))
    waves().to_csv(tmp_path / "data.csv", index=False)
    flags = [
        "--horizon",
        6,
        "--lookback",
        24,
        "--max-steps",
        60,
        "--models",
        "weits",
        "--trials",
        3,
        "--n",
        4,
    ]
    result = json.loads(assert_on_loopback([*PLATFORM, "run", "data.csv", *flags, "--json"], tmp_path))
    assert (sum(result["trials"].values()), result["trials"]["failed"], result["replicas"]) == (3, 0, 4)
    assert result["test"]["scaled_mse"] < result["baselines"]["naive"]["test"]["scaled_mse"]
