"""The commands on data that is forced into small shards, on real Ray."""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from clusters import assert_on_loopback
from commands import PLATFORM
from forecast_platform.shards.layout import SHARD_ROWS
from shards.parted import assert_adds_up, assert_same, by_month, sales

pytestmark = pytest.mark.slow

TABLE = sales()
EARLIER = TABLE[TABLE["ds"] < "2023-05-15"].assign(
    y=lambda table: table["y"].where(table["ds"] < "2023-05-08")
)
OPTIONS = {"horizon": 7, "known": "offer", "group": "store"}


@pytest.fixture(scope="module", autouse=True)
def _small_shards():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(SHARD_ROWS, "800")
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sharded")


@pytest.fixture(scope="module")
def result(folder):
    source = by_month(EARLIER, folder / "parts")
    short = {"models": "weits", "trials": 0, "n": 4, "pack_size": 2, "max_steps": 10}
    return fp.run(source, **OPTIONS, **short, workspace=folder / "runs", name="first")


def test_every_series_is_forecast_and_the_totals_add_up(result):
    table = pd.read_parquet(result.forecast_file)
    # The retired one has no covariates ahead.
    assert {*table.loc[table["group"] == "series", "unique_id"]} == {*TABLE["unique_id"]} - {"item 6"}
    assert_adds_up(table)
    assert_same(result.forecast, table)
    assert result.shards == 8 and result.test["scaled_mse"] < result.baselines["naive"]["test"]["scaled_mse"]


def test_the_packs_and_the_trees_learn_from_shards_of_their_own(result, folder):
    jobs = [json.loads(file.read_text()) for file in folder.glob("runs/first/*s/*.json")]
    assert {one["status"] for one in jobs} == {"finished"}
    packs = {tuple(one["job"]["shards"]) for one in jobs if one["job"]["kind"] == "replica"}
    assert len(packs) > 1 and {shard for pack in packs for shard in pack} == set(range(8))
    assert all(one["job"]["shards"] for one in jobs if one["job"]["model"] == "lightgbm")


def test_one_bundle_forecasts_the_same_by_shard_and_at_once(result, tmp_path):
    delivered = pd.read_parquet(result.forecast_file)
    result.forecaster.save(tmp_path / "copy")
    shutil.copytree(tmp_path, moved := tmp_path.with_name("moved"))
    shutil.rmtree(tmp_path / "copy-shards")
    forecaster = fp.Forecaster.load(moved / "copy")
    assert_same(forecaster.predict(), delivered)

    few = TABLE[TABLE["unique_id"].isin(["item 1", "item 2", "item 30"])]
    at_once, by_shard = forecaster.predict(few), forecaster.predict(TABLE)
    assert any("the totals leave out 44" in note for note in at_once.attrs["notes"])
    assert_same(at_once[at_once["group"] == "series"], by_shard[by_shard["unique_id"].isin(few["unique_id"])])


def test_evaluate_scores_every_series(result, tmp_path):
    found = fp.evaluate(result, out=tmp_path / "past", every=7)
    assert len(found.by_series) == 48 and found.by_series["share"].sum() == pytest.approx(1)
    assert found.windows["test"] > result.windows["test"]
    assert found.test["scaled_mse"] == pytest.approx(result.test["scaled_mse"], rel=0.3)
    assert pd.read_parquet(tmp_path / "past")["unique_id"].nunique() == 47


def test_the_report_and_the_explanation_say_what_they_show(result):
    assert "a sample of 48" in Path(result.report_file).read_text()
    few = EARLIER[EARLIER["unique_id"] == "item 9"]
    components = fp.explain(result, data=few).components.groupby("ds")["value"].sum()
    np.testing.assert_allclose(
        components, result.forecast.query("unique_id == 'item 9'")["forecast"], atol=1e-3
    )
    assert result.plot("item 9").data


def test_mistakes_are_refused_before_any_shard_is_stored(folder, result):
    options = {"workspace": folder / "runs", "name": "refused"}
    with pytest.raises(fp.InputError, match="catn forecasts all the series jointly"):
        fp.fit(folder / "parts", horizon=7, model="catn", **options)
    with pytest.raises(fp.InputError, match="--horizon"):
        fp.run(folder / "parts", **options)
    assert not (folder / "runs" / "refused").exists()


def test_the_logged_model_finds_its_shards(result, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", result.tracking_uri)
    request = EARLIER[EARLIER["unique_id"] == "item 9"].tail(9).astype({"ds": str})
    served = mlflow.pyfunc.load_model(result.model_uri).predict(request).query("group == 'series'")
    np.testing.assert_allclose(
        served["hi-80"], result.forecast.query("unique_id == 'item 9'")["hi-80"], rtol=1e-4
    )


def test_newer_parts_are_forecast_scored_and_refitted_on(result, folder):
    newer = by_month(TABLE[TABLE["ds"] > "2023-04-01"], folder / "newer")
    fp.forecast(result, data=newer, out=folder / "out")
    assert_same(pd.read_parquet(folder / "out"), result.forecaster.predict(TABLE[TABLE["ds"] > "2023-04-01"]))
    assert fp.evaluate(result.bundle, data=newer).windows["test"] == 46 * 8 + 6

    later = fp.refit(result, data=newer, workspace=folder / "runs")
    assert later.forecast["ds"].max() == TABLE["ds"].max() and later.shards == 8
    assert_adds_up(later.forecast)
    assert fp.evaluate(later).windows["test"] > fp.evaluate(result).windows["test"]


def test_inspect_counts_the_shards_without_leaving_loopback(tmp_path):
    source = by_month(TABLE, tmp_path / "parts")
    found = json.loads(assert_on_loopback([*PLATFORM, "inspect", source, "--json"], tmp_path))
    assert (found["series"], found["observed"], found["shards"]) == (48, TABLE["y"].count(), 8)
