"""One model gives the same forecast and the same scores, whether or not its data is sharded."""

from dataclasses import replace

import numpy as np
import pytest

from forecast_platform.errors import InputError
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.past_errors import learn_dependence
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.scope import Scope
from forecast_platform.forecaster.streaming import NewerRows, streamed_forecast
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.shards.layout import SHARD_ROWS
from forecast_platform.shards.output import PartsFolder, read_parts
from forecast_platform.shards.pieces import LargeTable
from forecast_platform.shards.routing import SmallTable
from forecast_platform.workflow.scoring import Scoring
from forecast_platform.workflow.sharded.evaluation import ShardProblems, score_shards
from made_up import fitted_of, problem_of
from shards.parted import Unshuffled, assert_adds_up, assert_same, by_month, sales

TABLE = sales()


@pytest.fixture(scope="module")
def model():
    problem = problem_of(TABLE[TABLE["ds"] < "2023-05-01"], 7, {"known": ("offer",), "group": ("store",)})
    fitted = fitted_of(problem)
    dependence = learn_dependence(fitted.blend, problem, fitted.calibration, ["validation"], Runner())
    return replace(fitted, calibration=replace(fitted.calibration, dependence=dependence))


@pytest.fixture
def parts(model, tmp_path, monkeypatch):
    monkeypatch.setenv(SHARD_ROWS, "1000")
    return Unshuffled(LargeTable.of(by_month(TABLE, tmp_path / "parts"), model.task.data, newer=True))


@pytest.mark.parametrize(
    "asked",
    [Asked(quantiles=(0.9,)), Asked(cumulative=True), Asked(samples=3, seed=2)],
    ids=["steps", "totals", "paths"],
)
def test_the_forecast_is_the_same(model, parts, asked, tmp_path):
    whole, out = forecast_tables(model, asked, TABLE).asked, PartsFolder.at(tmp_path / "out")
    assert whole["unique_id"].value_counts()["item 5"] == 9
    table = streamed_forecast(model, asked, parts, None, model.task.data, 6, Runner(), out)
    assert table.attrs["rows"] == len(whole) and len(list((tmp_path / "out").glob("*.parquet"))) == 7
    assert_same(read_parts(out.destination), whole)


def test_small_tables_are_routed_to_the_same_shards(model):
    spec, known = model.task.data, TABLE["ds"] < "2023-05-22"
    data, future = TABLE[known & (TABLE["ds"] > "2023-04-20")], TABLE[~known].drop(columns="y")
    tables = SmallTable.of(data, spec), SmallTable.of(future, spec, future=True)
    table = streamed_forecast(model, Asked(), *tables, spec, 6, Runner())
    assert_same(table, forecast_tables(model, Asked(), data, future).asked)
    assert_adds_up(table)


def test_series_that_the_totals_lack_are_counted(model):
    data = SmallTable.of(TABLE[TABLE["store"] != "store 1"], model.task.data)
    table = streamed_forecast(model, Asked(), data, None, model.task.data, 3, Runner())
    assert any("the totals leave out 16 of the model's series" in note for note in table.attrs["notes"])


def test_no_shard_with_covariates_ahead_is_a_refusal(model):
    data = SmallTable.of(TABLE.dropna(subset="y"), model.task.data)
    with pytest.raises(InputError, match="needs the known covariates offer"):
        streamed_forecast(model, Asked(), data, None, model.task.data, 3, Runner())


def test_the_scores_are_the_same(model, parts):
    spec = model.task.data
    problem = model.unseen(model.read(TABLE, spec)[0])
    scoring = Scoring(Scope.of(problem, ["test"]), model.calibration, {}, [80.0])
    whole = scoring.run(model.blend, problem, Runner()).backtests["test"]
    newer = NewerRows.of(parts.routed(6), 6, model, spec, Runner())
    found = score_shards(ShardProblems(None, newer, spec), model, scoring, None, Runner())
    assert found.parts["test"].scores() == pytest.approx(whole.scores, rel=1e-4)
    series = found.by_series("test", "scaled_mse").reindex(problem.panel.ids)
    for key in ("share", "mase"):
        np.testing.assert_allclose(series[key], whole.by_series[key], rtol=1e-4)
