"""Groups and paths through the commands, MLflow and a refit."""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from commands import platform
from made_up import stores

pytestmark = pytest.mark.slow


def assert_adds_up(table, column="mean"):
    by_day = table.groupby(["ds", "group"])[column].sum().unstack()
    assert set(by_day) == {"series", "store", "store,dept", "total"}
    np.testing.assert_allclose(by_day, by_day[["total"] * 4], rtol=1e-9)


def test_totals_are_scored_tracked_served_and_refitted(tmp_path, monkeypatch):
    table = stores(220)
    table[table["ds"] < "2023-07-20"].to_csv(tmp_path / "sales.csv", index=False)
    flags = [
        "--horizon",
        "7",
        "--model",
        "naive",
        "--group",
        "store",
        "--group",
        "store,dept",
        "--cumulative",
    ]
    first = json.loads(platform("fit", "sales.csv", *flags, "--json", cwd=tmp_path).stdout)
    written = pd.read_csv(first["forecast_file"])
    assert_adds_up(written)
    assert written[written["group"] == "total"]["mean"].is_monotonic_increasing
    # The naive forecast is poor, so the totals' own forecasts are a gain.
    scores = first["groups"]["store,dept"]["test"]
    assert first["reconciliation"] == "mint" and scores["mase"] < 0.9 * scores["bottom_up_mase"]
    run = mlflow.MlflowClient(first["tracking_uri"]).get_run(first["mlflow_run_id"]).data
    assert (
        run.metrics["groups/store-dept/test_mase"] == scores["mase"]
        and run.params["reconciliation"] == "mint"
    )

    workspace = tmp_path / "runs"
    later = fp.refit(data=table, workspace=workspace)
    assert later.groups == first["groups"] and "groups" in later.carried_over
    assert_adds_up(later.forecast)
    np.testing.assert_allclose(later.forecast["mean"], pd.read_csv(later.forecast_file)["mean"])
    fp.forecast(samples=5, seed=1, out=tmp_path / "paths.parquet", workspace=workspace)
    assert_adds_up(paths := pd.read_parquet(tmp_path / "paths.parquet"), "sample_5")

    monkeypatch.setenv("MLFLOW_TRACKING_URI", later.tracking_uri)
    model = mlflow.pyfunc.load_model(later.model_uri)
    request = table.groupby("unique_id").tail(3).astype({"ds": str, "y": float})
    served = model.predict(request, params={"samples": 5, "seed": 1})
    np.testing.assert_array_equal(served["sample_5"], paths["sample_5"])
    served = model.predict(request, params={"cumulative": True})
    np.testing.assert_allclose(served["hi-80"], later.forecast["hi-80"], rtol=1e-4)
    assert served.notna().all(axis=None)


def test_a_refit_gives_paths_to_an_experiment_of_format_2(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "promises/format-2/experiment", tmp_path / "old")
    table = fp.refit("old", cumulative=True, workspace=tmp_path).forecast
    widths = (table["hi-80"] - table["lo-80"]).groupby(table["unique_id"])
    assert (widths.last() > widths.first()).all()
