"""What a release stored opens in every later one. The fixtures are never rewritten."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.members.registry import names
from forecast_platform.models import registry
from forecast_platform.tuning.space import load_spaces
from made_up import problem_of, waves

HERE = Path(__file__).parent
FORMATS = sorted(path.parent for path in HERE.glob("format-*/space.yaml"))
BUNDLES = sorted(HERE.glob("format-*/bundles/*"))


def assert_forecasts(table, file):
    stored = pd.read_csv(file, parse_dates=["ds"])
    pd.testing.assert_frame_equal(table, stored, check_dtype=False, rtol=1e-4)


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def experiment(request, tmp_path):
    return shutil.copytree(request.param / "experiment", tmp_path / "experiment")


def test_every_built_in_model_has_a_stored_bundle():
    stored = {model for bundle in BUNDLES for model in fp.Forecaster.load(bundle).models}
    assert stored == {*names(), "hcan+dlinear"} - set(registry.added())


@pytest.mark.parametrize("bundle", BUNDLES, ids=lambda path: f"{path.parents[1].name}/{path.name}")
def test_a_bundle_forecasts_what_it_did(bundle):
    forecaster, folder = fp.Forecaster.load(bundle), bundle.parents[1]
    for data in (None, folder / "shops.csv"):
        assert_forecasts(forecaster.predict(data), folder / f"forecasts/{bundle.name}.csv")


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_search_space_loads(folder):
    (space,) = load_spaces(["weits"], [folder / "space.yaml"], problem_of(waves()), {})
    assert set(space.settings) == {"alpha", "learning_rate", "revin", "normalisation", "lookback"}


def test_an_experiment_lists_forecasts_scores_and_reports(experiment):
    place = {"workspace": experiment.parent}
    stored = json.loads((experiment / "result.json").read_text())
    assert fp.list(**place)[["name", "status"]].to_numpy().tolist() == [["experiment", "finished"]]
    assert_forecasts(fp.forecast(**place), experiment / "forecast.csv")
    scores = fp.evaluate(**place).test
    assert {name: scores[name] for name in stored["test"]} == pytest.approx(stored["test"], rel=1e-3)
    result = fp.resume("experiment", **place)
    assert (result.test, len(result.leaderboard)) == (stored["test"], len(stored["ranking"]))
    assert "Leaderboard" in Path(fp.report(**place)).read_text()


def test_an_interrupted_experiment_is_finished_from_its_records(experiment):
    """A later release may weigh and calibrate the members otherwise, but it trains none of them again."""

    def records():
        return {
            file: file.read_bytes()
            for kind in ("trials", "replicas")
            for file in experiment.glob(f"{kind}/*")
        }

    def replicas(bundle):
        bags = json.loads((experiment / bundle / "manifest.json").read_text())["bags"]
        place = [bag["model"] for bag in bags].index("weits")
        return {file.read_bytes() for file in (experiment / bundle).glob(f"weights-{place}-*")}

    stored, before = pd.read_csv(experiment / "forecast.csv", parse_dates=["ds"]), records()
    bagged = {bundle: replicas(bundle) for bundle in ("bundle", "scored_bundle")}
    for name in ("forecast.csv", "result.json"):
        (experiment / name).unlink()
    for bundle in bagged:
        shutil.rmtree(experiment / bundle)

    forecast = fp.resume(workspace=experiment.parent).forecast
    assert records() == before
    for bundle, weights in bagged.items():
        assert len(weights) == 2
        assert weights <= {file.read_bytes() for file in (experiment / bundle).glob("weights-*")}
    pd.testing.assert_frame_equal(forecast, stored, check_dtype=False, rtol=0.25)
    pd.testing.assert_series_equal(forecast["forecast"], stored["forecast"], rtol=0.15)
