"""Series that report late are forecast to the same date as the others."""

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.reporting.charts import series_figure
from forecast_platform.workflow.api.benchmarking.protocol import HeldOutTask
from made_up import fitted_of, problem_of, shops, waves

DAYS = pd.date_range("2024-01-01", periods=306)


def truth(days):
    return 100 + 2.0 * days + 15 * (days % 7 == 5)


def rising(ends, noise=0.3):
    random = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame(
            {"unique_id": name, "ds": DAYS[:end], "y": truth(np.arange(end)) + random.normal(0, noise, end)}
        )
        for name, end in ends.items()
    )


def forecaster_of(table, model="ridge", horizon=6, settings={}, **task):  # noqa: B006
    return fp.Forecaster(fitted_of(problem_of(table, horizon, **task), model, **settings))


def spans(forecast):
    return {name: (DAYS.get_loc(ds.min()), len(ds)) for name, ds in forecast.groupby("unique_id")["ds"]}


@pytest.mark.parametrize(("horizon", "delay"), [(6, 3), (2, 7)])
def test_a_trend_and_a_week_go_on_across_the_missing_steps(horizon, delay, tmp_path):
    table = rising({"a": 300, "b": 300, "c": 300, "late": 300 - delay, "gone": 200})
    forecaster_of(table, horizon=horizon).save(tmp_path)
    forecaster = fp.Forecaster.load(tmp_path)
    forecast = forecaster.predict()
    assert spans(forecast) == dict.fromkeys("abc", (300, horizon)) | {
        "late": (300 - delay, delay + horizon),
        "gone": (200, horizon),
    }
    late = forecast[forecast["unique_id"] == "late"]
    np.testing.assert_allclose(late["forecast"], truth(300 + np.arange(-delay, horizon)), atol=2.5)
    bridged, ended = forecast.attrs["notes"]
    assert "'late' ends on" in bridged and "'gone' ends on 2024-07-18. Each such series" in ended
    pd.testing.assert_frame_equal(forecaster.predict(table), forecast, atol=1e-3)
    sums = forecaster.explain().components.groupby(["unique_id", "ds"], sort=False)["value"].sum()
    pd.testing.assert_series_equal(
        sums, forecast.set_index(["unique_id", "ds"])["forecast"], check_names=False
    )


def test_the_interval_of_a_random_walk_widens_with_the_root_of_the_lead():
    steps = np.random.default_rng(0).standard_normal((300, 30))
    table = pd.DataFrame(steps.cumsum(0) + 100).add_prefix("s").assign(ds=DAYS[:300])
    forecaster = forecaster_of(table, "naive")

    def first_width(rows):
        forecast = forecaster.predict(rows).query("unique_id == 's0'")
        return (forecast["hi-80"] - forecast["lo-80"]).iloc[-6]

    late = table.assign(s0=table["s0"][:297])
    assert first_width(late) / first_width(table[:297]) == pytest.approx(2, rel=0.2)


def test_nominal_dates_a_stray_and_earlier_models_keep_their_own_ends():
    for ends, task in [
        ({f"s{i}": 300 - 4 * i for i in range(20)}, {}),
        ({"a": 200, "b": 200, "c": 200, "stray": 300}, {}),
        ({"a": 300, "b": 300, "late": 297}, {"preprocessing": 2}),
    ]:
        forecast = forecaster_of(rising(ends), "naive", **task).predict()
        assert spans(forecast) == {name: (end, 6) for name, end in ends.items()}


def test_known_covariates_are_needed_to_the_common_date_but_not_over_the_bridge():
    table = shops(ahead=6)[["unique_id", "ds", "y", "price", "event"]]
    table.loc[table["y"].isna(), ["price", "event"]] = 1.5, ""
    table.loc[table["y"].isna(), "event"] = np.tile(["none", "none", "sale", "none", "none", "none"], 3)
    history, future = table.dropna(), table[table["y"].isna()].drop(columns="y")
    forecaster = forecaster_of(history, data={"known": ("price", "event")})
    wanted, late = forecaster.predict(future=future), history[:-2]
    for given in (future, future[["price", "event"]][:6]):
        forecast = forecaster.predict(late, future=given).groupby("unique_id").tail(6).reset_index(drop=True)
        pd.testing.assert_frame_equal(forecast.iloc[:, :3], wanted.iloc[:, :3], atol=1)
    short = forecaster.predict(late, future=future[:-2])
    assert set(short["unique_id"]) == {"shop0", "shop1"}
    assert "no forecast for 'shop2'" in " ".join(short.attrs["notes"])
    own = forecaster.predict(late, future=pd.concat([future[:-2], history[-2:].drop(columns="y")]))
    assert own["ds"][-6:].tolist() == table["ds"][-8:-2].tolist()


def test_a_joint_model_takes_a_late_series():
    table = waves()
    catn = forecaster_of(table, "catn", settings={"max_steps": 2, "batch_size": 4, "lookback": 12})
    forecast = catn.predict(table.assign(s1=table["s1"][:-2]))
    assert forecast.groupby("unique_id")["ds"].max().nunique() == 1 and forecast["forecast"].notna().all()


def test_the_chart_and_a_benchmark_keep_to_the_dates():
    table = rising({"a": 300, "b": 300, "late": 297}, noise=0.01)
    problem = problem_of(table)
    forecaster = fp.Forecaster(fitted_of(problem))
    rows = forecaster.predict().query("unique_id == 'late'")
    drawn = [trace for trace in series_figure(problem.panel, 2, rows, [80])["data"] if len(trace["x"]) == 9]
    assert len(drawn) == 3 and all(list(trace["x"]) == list(DAYS[297:]) for trace in drawn)
    task = HeldOutTask(table.reset_index(drop=True), 6, 2, 1)
    assert task.scores(lambda history, _: forecaster.predict(history))["mase"] < 0.2
