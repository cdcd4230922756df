"""A suite of tasks: its protocol against values worked out by hand, and a whole run."""

import json

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.cli.views import VIEWS
from forecast_platform.workflow.api.benchmarking.papers import chosen_rows
from forecast_platform.workflow.api.benchmarking.protocol import COLUMNS, HeldOutTask
from forecast_platform.workflow.api.benchmarking.suite import read_suite
from forecast_platform.workflow.api.benchmarking.tasks import geometric_means
from made_up import shops, waves


def task_of(horizon, windows, season, **series):
    tables = [
        pd.DataFrame({"unique_id": name, "ds": range(len(y)), "y": np.array(y, float)})
        for name, y in series.items()
    ]
    return HeldOutTask(pd.concat(tables, ignore_index=True), horizon, windows, season)


def test_each_window_has_its_own_scale_and_gaps_and_flat_series_are_left_out():
    task = task_of(2, 2, 2, a=[1, 5, 3, None, 7, 9, None, 1], flat=[2] * 6 + [9, 9], late=[1, 2])
    # The first window repeats 3, 3 at a scale of 2; the second 7, 9 at a scale of 3.
    assert task.scores(task.seasonal_naive) == {"mase": pytest.approx((4 / 2 + 6 / 2 + 8 / 3) / 3)}


def test_sql_is_twice_the_mean_pinball_loss_and_a_forecast_sees_only_the_past():
    def predict(history, future):
        assert history["ds"].max() < future["ds"].min() and "y" not in future
        return future.assign(forecast=5.0, **dict(zip(COLUMNS, range(1, 10), strict=True)))

    # The losses of 5 sum to 4, and those of 10 to 16.5.
    scores = task_of(2, 1, 1, a=[0, 2, 5, 10]).scores(predict)
    assert scores == pytest.approx({"mase": 1.25, "sql": 2 * (4 + 16.5) / 18 / 2, "coverage_80": 0.5})


def test_a_forecast_that_lacks_a_point_is_not_scored():
    with pytest.raises(fp.WorkError, match="lacks 'a' at 3"):
        task_of(2, 1, 1, a=[0, 2, 5, 10]).scores(lambda _, future: future[:1].assign(forecast=1.0))


def test_a_shifted_task_holds_no_test_row_and_leaves_half_for_training():
    shifted = task_of(5, 6, 1, a=range(55)).shifted(1)
    assert (len(shifted.table), shifted.windows, len(shifted.training)) == (25, 2, 15)
    with pytest.raises(fp.InputError, match="Lower --shift"):
        shifted.shifted(10)


def test_the_geometric_mean_is_over_the_tasks_that_both_have():
    table = pd.DataFrame(
        {
            "data": list("abc"),
            "mase": [1.0, 8, 5],
            "networks mase": [2.0, 9, None],
            "A peer mase": [2, 1, None],
        }
    )
    assert geometric_means(table) == [
        {"against": "A peer", "metric": "mase", "tasks": 2, "blend": pytest.approx(2)}
        | {"networks": pytest.approx(3), "worst": 8, "worst_task": "b"}
    ]


def test_the_shipped_suites_read():
    assert len(read_suite("tasks")[1].tasks) == 15 and read_suite("long-horizon")[1].entries


def test_a_suite_of_tasks_trains_once_without_the_test_rows_and_then_only_reports(tmp_path, capsys):
    table = shops(120)[["unique_id", "ds", "y", "price"]]
    table.to_csv(tmp_path / "shops.csv", index=False)
    (suite := tmp_path / "mine.yaml").write_text(
        "format: 1\ntasks:\n  shops: {file: shops.csv, horizon: 5, windows: 2, season: 7, known: [price],\n"
        "    options: {models: ridge}, peers: {Peer: {mase: 2, sql: 4}}}\n"
    )
    first, second = (fp.benchmark(suite, data_dir=tmp_path, workspace=tmp_path) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    for key, value in {"seed": 1, "time_budget": "7m", "trials": 3}.items():
        with pytest.raises(fp.InputError, match=f"begun with another --{key.replace('_', '-')}"):
            fp.benchmark(suite, data_dir=tmp_path, workspace=tmp_path, **{key: value})
    row = first.iloc[0]
    assert row["sql"] < row["mase"] < row["seasonal_naive mase"]
    forecast = fp.forecast("mine-shops", future=table.drop(columns="y"), workspace=tmp_path)
    assert forecast["ds"].min() == table["ds"].iloc[110]

    means = json.loads(json.dumps(VIEWS["benchmark"].as_json(first, {})))["geometric_means"]
    assert [mean["blend"] for mean in means[1:]] == pytest.approx([row["mase"] / 2, row["sql"] / 4])
    VIEWS["benchmark"].show(first, {})
    assert f"{row['sql'] / 4:.4g}" in capsys.readouterr().out


def test_every_row_of_the_papers_has_valid_options_and_brings_the_row_that_it_is_set_against():
    rows = read_suite("papers")[1].rows
    assert len({row.paper for row in chosen_rows(rows, {}).values()}) == 5
    assert all(row.table for row in rows.values() if row.published)
    assert list(chosen_rows(rows, {"only": ["catn-ablation-t*"]})) == [
        "catn-3-ridge",
        "catn-3",
        "catn-ablation-tree",
    ]
    with pytest.raises(fp.InputError, match="Did you mean 'tide-etth1'"):
        chosen_rows(rows, {"only": ["tide-eth1"]})
    with pytest.raises(fp.InputError, match="Leave out --time-budget"):
        chosen_rows(rows, {"time_budget": "1m"})


def papers_of(folder, rows, **options):
    waves().to_csv(folder / "waves.csv", index=False)
    rows = {name: {"paper": "Paper", "file": "waves.csv", **row} for name, row in rows.items()}
    (folder / "mine.yaml").write_text(json.dumps({"format": 1, "rows": rows}))
    return fp.benchmark(folder / "mine.yaml", data_dir=folder, workspace=folder, **options)


def test_rows_that_train_the_same_share_an_experiment_and_are_judged_by_their_figures(tmp_path, capsys):
    fit = {"model": "dlinear", "horizon": 6, "max_steps": 20}
    rows = {
        "missed": {"options": fit, "published": 1e-6},
        "met": {"options": fit | {"settings": {"kernel": 25}}, "published": 9.0, "against": "missed"},
        "elsewhere": {
            "options": fit,
            "metric": "wape",
            "published": 9.0,
            "same_data": False,
            "note": "Ours.",
        },
    }
    table = papers_of(tmp_path, rows)
    pd.testing.assert_frame_equal(table, papers_of(tmp_path, rows))
    (name,) = fp.list(workspace=tmp_path)["name"]
    test = fp.evaluate(name, workspace=tmp_path).test
    assert table["ours"].tolist() == pytest.approx([test["scaled_mse"]] * 2 + [test["wape"]])
    assert table["verdict"].tolist() == ["missed", "reproduced", "other data"]
    cell = json.loads(json.dumps(VIEWS["benchmark"].as_json(table, {}), allow_nan=False))["cells"][1]
    assert (cell["gain_by_seed"], cell["published_gain"]) == ([0], pytest.approx(-9))
    VIEWS["benchmark"].show(table, {})
    assert "elsewhere: Ours." in capsys.readouterr().out


def test_each_seed_is_set_against_a_row_that_has_only_one(tmp_path):
    rows = {
        "ridge": {"options": {"model": "ridge", "horizon": 6}},
        "net": {
            "options": {"model": "dlinear", "horizon": 6, "max_steps": 5},
            "seeds": 2,
            "against": "ridge",
        },
    }
    ridge, net = papers_of(tmp_path, rows).itertuples()
    assert net.gain_by_seed == pytest.approx([ridge.ours - score for score in net.by_seed])


@pytest.mark.slow
def test_a_row_takes_its_seeds_and_a_smaller_bag_comes_from_the_larger(tmp_path):
    fit = {"model": "weits", "horizon": 6, "lookback": 24, "max_steps": 5}
    rows = {
        "seeds": {"options": fit, "seeds": 2},
        "all": {"options": fit | {"n": 11}, "against": "seeds"},
        "ten": {"options": fit | {"n": 11}, "replicas": 10},
    }
    seeds, whole, ten = papers_of(tmp_path, rows).itertuples()
    assert len(set(seeds.by_seed)) == 2 and seeds.ours == pytest.approx(np.mean(seeds.by_seed))
    assert whole.gain == pytest.approx(seeds.ours - whole.ours)
    assert ten.experiments == whole.experiments and ten.ours != whole.ours


@pytest.mark.slow
def test_fits_side_by_side_score_as_they_do_in_turn(tmp_path):
    rows = {"seeds": {"options": {"model": "dlinear", "horizon": 6, "max_steps": 20}, "seeds": 2}}
    together, in_turn = papers_of(tmp_path, rows, workers=2), papers_of(tmp_path, rows, name="in-turn")
    assert together["by_seed"][0] == pytest.approx(in_turn["by_seed"][0], rel=1e-4)
    assert len(set(together["by_seed"][0])) == 2 and len(fp.list(workspace=tmp_path)) == 4


@pytest.mark.slow
def test_a_fit_that_fails_costs_the_others_nothing(tmp_path):
    fit = {"model": "dlinear", "horizon": 6, "max_steps": 20}
    rows = {
        "wild": {"options": fit | {"settings": {"learning_rate": 1e9}}},
        "tame": {"options": fit, "seeds": 3},
    }
    with pytest.raises(fp.WorkError, match="Diverged"):
        papers_of(tmp_path, rows, workers=2)
    assert fp.list(workspace=tmp_path)["status"].tolist().count("finished") == 3
