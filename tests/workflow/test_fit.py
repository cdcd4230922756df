"""The verbs that need no Ray, from Python, against real MLflow."""

import logging
import os
import random
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import forecast_platform as fp
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import Listener, listening
from forecast_platform.folder import Folder
from made_up import COVARIATES, shops, waves

QUICK = {"horizon": 6, "model": "treedrnet", "max_steps": 30}


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    return tmp_path_factory.mktemp("work space")


@pytest.fixture(scope="module")
def result(workspace):
    waves().to_csv(workspace / "waves.csv", index=False)
    return fp.fit(workspace / "waves.csv", **QUICK, name="first", workspace=workspace, level=[80, 95])


def test_the_result_counts_windows_and_steps_and_compares_with_the_baselines(result):
    # In so short a series, training starts once there is a season to pad the look-back with.
    assert result.windows == {"train": 3 * (280 - 24 - 5), "validation": 3 * 35, "test": 3 * 75}
    (replica,) = Experiment(Folder.at(result.directory)).attempts("replica")
    assert (result.steps, result.replicas, result.refit) == (30 + min(replica.best_step, 25), 1, True)
    values = waves().iloc[:, 1:].to_numpy()
    errors = [(values[o : o + 6] - values[o - 24 : o - 18]) / values[:280].std(0) for o in range(320, 395)]
    assert result.baselines["seasonal_naive"]["test"]["scaled_mse"] == pytest.approx(
        np.mean(np.square(errors)), 1e-5
    )
    assert result.test["coverage_80"] < result.test["coverage_95"]
    assert "the best baseline, ridge" in str(result) and "<table" in result._repr_html_()


def test_the_forecast_is_the_same_from_the_file_the_name_and_the_bundle(result, workspace):
    stored = pd.read_csv(result.forecast_file, parse_dates=["ds"])
    for table in (
        result.forecast,
        *(fp.forecast(n, workspace=workspace, level="80,95") for n in ("first", result.bundle)),
    ):
        pd.testing.assert_frame_equal(table, stored, check_dtype=False)


def test_a_polars_frame_gives_the_forecast_of_its_pandas_twin(result, workspace):
    frame = pl.from_pandas(waves())
    twin = fp.fit(frame, **QUICK, name="polars", workspace=workspace / "polars", level=[80, 95])
    pd.testing.assert_frame_equal(twin.forecast, result.forecast)
    model = fp.Forecaster.load(result.bundle)
    pd.testing.assert_frame_equal(model.predict(frame[:-9]), model.predict(waves()[:-9]))


def test_mlflow_has_the_scores_and_the_fingerprint(result):
    run = mlflow.MlflowClient(result.tracking_uri).get_run(result.mlflow_run_id)
    assert (run.info.status, run.data.params["model"]) == ("FINISHED", "treedrnet")
    assert run.data.metrics["test_scaled_mse"] == pytest.approx(result.test["scaled_mse"])
    assert run.data.tags["fingerprint"] == fp.inspect(waves()).fingerprint


def test_a_second_fit_repeats_the_first_whatever_the_test_part_and_leaves_the_caller_alone(result, workspace):
    def state():
        loggers = [(list(one.handlers), one.level) for one in map(logging.getLogger, (None, "ray", "mlflow"))]
        randoms = random.getstate(), np.random.get_state()[1].tobytes(), torch.get_rng_state().tolist()
        return dict(os.environ), loggers, randoms, torch.get_num_threads(), mlflow.active_run()

    changed = pd.read_csv(workspace / "waves.csv")
    changed.iloc[320:, 1:] *= 3
    before = state()
    again = fp.fit(changed, **QUICK, workspace=workspace, level=[80, 95])
    assert state() == before
    assert again.validation == result.validation and again.test != result.test
    weights = [next(Path(one.scored_bundle).glob("weights-*")).read_bytes() for one in (again, result)]
    assert weights[0] == weights[1]


def test_an_experiment_is_never_overwritten(result, workspace):
    with pytest.raises(fp.InputError, match="never overwritten"):
        fp.fit(waves(), **QUICK, name="first", workspace=workspace)
    listed = fp.list(workspace=workspace).set_index("name").loc["first"]
    assert (listed["status"], listed["test"]) == ("finished", result.test["scaled_mse"])


def test_evaluate_repeats_the_scores_and_writes_every_past_forecast(result, workspace, tmp_path):
    evaluation = fp.evaluate("first", workspace=workspace, out=tmp_path / "past.parquet", level=[80, 95])
    assert evaluation.test == pytest.approx(result.test) and evaluation.baselines == result.baselines
    past = pd.read_parquet(tmp_path / "past.parquet").assign(
        error=lambda t: (t["forecast"] - t["actual"]).abs()
    )
    assert len(past) == 6 * result.windows["test"] and past["cutoff"].min() == waves()["time"][319]
    np.testing.assert_allclose(
        past.groupby("unique_id")["error"].mean(), evaluation.by_series["mae"], rtol=1e-3
    )
    np.testing.assert_allclose(
        past.groupby(past["ds"] - past["cutoff"])["error"].mean(), evaluation.by_step["mae"], rtol=1e-3
    )


def test_evaluate_on_other_data_scores_only_what_the_model_never_saw(result):
    for bundle, seen in ((result.scored_bundle, 320), (result.bundle, 400)):
        evaluation = fp.evaluate(bundle, data=waves(450))
        assert evaluation.windows["test"] == 3 * (450 - seen - 5)
        ridge, seasonal, naive = (parts["test"]["mae"] for parts in evaluation.baselines.values())
        assert ridge < seasonal < naive
    with pytest.raises(fp.InputError, match="trained and chosen on"):
        fp.evaluate(result.scored_bundle, data=waves(322))


def test_a_moved_experiment_still_opens_and_a_damaged_one_says_so(result, tmp_path):
    moved = shutil.copytree(result.directory, tmp_path / "moved")
    assert fp.evaluate(moved).bundle == str(moved / "bundle")
    (moved / "data/panel.safetensors").write_bytes(b"")
    with pytest.raises(fp.InputError, match=r"damaged: data/panel\.safetensors"):
        fp.evaluate(moved)
    (moved / "experiment.json").write_text('{"format": 99}')
    with pytest.raises(fp.InputError, match="newer version"):
        fp.forecast(moved)


def test_resume_says_when_the_data_has_changed(result, workspace):
    original = (workspace / "waves.csv").read_text()
    waves(seed=1).to_csv(workspace / "waves.csv", index=False)
    try:
        with pytest.raises(fp.InputError, match="data has changed"):
            fp.resume("first", workspace=workspace)
    finally:
        (workspace / "waves.csv").write_text(original)


def test_covariates_quantiles_and_a_future_that_comes_later(workspace):
    settings = {"loss": "quantile", "quantiles": [0.9]}
    result = fp.fit(shops(), **QUICK, **COVARIATES, settings=settings, workspace=workspace)
    assert result.forecast_file is None and "--future" in result.notes[-1]
    assert "price" in result.notes[-1]
    assert 0 < result.test["p90_loss"] < result.test["p50_loss"] < 1
    table = fp.forecast(result, future=shops(ahead=6).query("y.isna()"))
    assert len(table) == 18 and (table["p90"] >= table["forecast"]).all()
    ahead = shops(ahead=6).query("y.isna()")
    twice = fp.forecast(result, future=pd.concat([ahead, ahead[:1]]))
    assert any("1 repeated stamp" in note and "future's table" in note for note in twice.attrs["notes"])


def test_a_future_given_with_the_data_is_stored_and_a_resume_needs_it_no_more(tmp_path):
    class Interrupting(Listener):
        def ended(self, attempt):
            raise KeyboardInterrupt

    table = shops(ahead=6)
    table.query("y.notna()").to_csv(data := tmp_path / "shops.csv", index=False)
    table.query("y.isna()").to_csv(future := tmp_path / "ahead.csv", index=False)
    with pytest.raises(KeyboardInterrupt), listening(Interrupting()):
        fp.fit(data, future=future, **QUICK, **COVARIATES, workspace=tmp_path)
    future.unlink()
    result = fp.resume(workspace=tmp_path)
    given = fp.forecast(result, future=table.query("y.isna()"))
    pd.testing.assert_frame_equal(
        pd.read_csv(result.forecast_file, parse_dates=["ds"]), given, check_dtype=False
    )


def test_the_delivered_model_has_learnt_from_the_latest_rows(tmp_path):
    """The season turns from 12 steps to 8 where the training part ends."""
    steps = np.arange(630)
    values = np.sin(2 * np.pi * steps / np.where(steps < 420, 12, 8))
    options = {"horizon": 6, "model": "ridge", "settings": {"penalty": 0.001, "lookback": 24}}
    result = fp.fit(pd.DataFrame({"y": values[:600]}), **options, workspace=tmp_path)
    refitted, scored = (
        np.abs(fp.Forecaster.load(bundle).predict()["forecast"] - values[600:606]).mean()
        for bundle in (result.bundle, result.scored_bundle)
    )
    assert refitted < 0.1 and scored > 0.4


def test_quantiles_reach_every_table_and_a_quantile_metric_every_baseline(workspace, tmp_path):
    options = {"horizon": 6, "model": "ridge", "metric": "sql", "quantiles": "0.1,0.5,0.9"}
    result = fp.fit(waves(), **options, workspace=workspace)
    columns = ["unique_id", "ds", "forecast", "lo-80", "hi-80", "p10", "p50", "p90"]
    assert list(pd.read_csv(result.forecast_file)) == list(result.forecast) == columns
    pd.testing.assert_frame_equal(
        fp.forecast(result, data=waves(), quantiles=[0.1, 0.5, 0.9]), result.forecast
    )
    assert result.test["wql"] > 0 and result.test["sql"] < result.baselines["naive"]["test"]["sql"]
    later = fp.evaluate(result, data=waves(450), quantiles=0.975, out=tmp_path / "past.csv")
    assert "p97.5" in pd.read_csv(tmp_path / "past.csv")
    assert later.test["sql"] < later.baselines["naive"]["test"]["sql"] and later.test["p97.5_loss"] > 0


def test_a_budget_bounds_the_series_that_train_and_the_windows_that_are_scored(tmp_path, monkeypatch):
    monkeypatch.setattr("forecast_platform.workflow.request.training_values", lambda seconds: 10 * 400)
    monkeypatch.setattr("forecast_platform.workflow.request.scored_windows", lambda seconds, horizon: 500)
    result = fp.fit(waves(400, 30, noise=0.5), **QUICK, time_budget="1h", workspace=tmp_path)
    notes, sample = " ".join(result.notes), result.sampled["test"]
    assert "learn from 10 of the 30 series" in notes and "500 of 2,250 windows" in notes
    assert result.forecast["unique_id"].nunique() == 30
    error = result.test["scaled_mse"] - fp.evaluate(result).test["scaled_mse"]
    assert 0 < abs(error) < 3 * sample.standard_error
    assert "over 500 past forecasts" in Path(fp.report(result)).read_text()


@pytest.mark.slow
def test_evaluate_forecast_and_explain_give_the_same_on_rays_workers(result):
    assert fp.evaluate(result, workers=2, level=[80, 95]).test == pytest.approx(result.test, rel=1e-4)
    pd.testing.assert_frame_equal(fp.forecast(result, workers=2, level=[80, 95]), result.forecast, atol=1e-3)
    pd.testing.assert_frame_equal(
        fp.explain(result, workers=2).components, fp.explain(result).components, atol=1e-3
    )


def test_a_fit_that_diverges_fails_with_the_reason(workspace):
    with pytest.raises(fp.WorkError, match=r"treedrnet failed\. Diverged"):
        fp.fit(waves(), **QUICK, settings={"learning_rate": 1e30}, workspace=workspace, name="wild")
    assert fp.list(workspace=workspace).set_index("name")["status"]["wild"] == "failed"


def test_a_suite_runs_once_and_then_only_reports(result, workspace):
    suite = workspace / "mine.yaml"
    suite.write_text(
        "format: 1\nentries:\n"
        "  waves: {file: waves.csv, horizons: [6], options: {models: ridge}, published: {Paper: [0.5]}}\n"
        "  other: {file: absent.csv, horizons: [6]}\n"
    )
    first, second = (fp.benchmark(suite, data_dir=workspace, workspace=workspace) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert first["naive"].tolist() == [result.baselines["naive"]["test"]["scaled_mse"]]
    assert first["Paper (published)"].tolist() == [0.5]
    with pytest.raises(fp.InputError, match="another --seed"):
        fp.benchmark(suite, data_dir=workspace, workspace=workspace, seed=1)
