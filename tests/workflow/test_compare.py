"""`evaluate --compare`, with an existing forecast in the forms that people keep it in."""

import numpy as np
import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.cli import views
from made_up import fitted_of, problem_of

DAYS = pd.date_range("2024-01-01", periods=110)
ROLES = {"id_col": ("store", "item"), "target": ("sold",), "weight": "price"}


def sales():
    table = pd.MultiIndex.from_product([["01", "02"], ["tea", "jam"], DAYS], names=["store", "item", "day"])
    table = table.to_frame(index=False)
    sold = np.random.default_rng(0).poisson(20, len(table))
    return table.assign(sold=sold, price=np.where(table["item"] == "tea", 3, 1))


def existing():
    """Exact in store 01, and twice too high in store 02."""
    table = sales()[lambda table: table["day"].between(DAYS[100], DAYS[107])]
    return table.assign(plan=table["sold"] * table["store"].astype(int)).drop(columns="price")


@pytest.fixture(scope="module")
def evaluate(tmp_path_factory):
    bundle, table = tmp_path_factory.mktemp("compare") / "bundle", sales()
    problem = problem_of(table[table["day"] < DAYS[100]], 5, ROLES, metric="wape")
    fp.Forecaster(fitted_of(problem, "seasonal_naive")).save(bundle)
    return lambda **options: fp.evaluate(bundle, data=table, **options)


@pytest.fixture(scope="module")
def compared(evaluate, tmp_path_factory):
    out = tmp_path_factory.mktemp("past") / "past.csv"
    return evaluate(compare=existing(), out=out), out


def test_both_are_scored_on_the_same_rows_overall_and_by_group(compared, capsys):
    evaluation, out = compared
    past = pd.read_csv(out, parse_dates=["ds", "cutoff"], dtype={"store": str})
    rows = past[past["cutoff"].isin(DAYS[[99, 104]])].rename(columns={"ds": "day"})
    rows = rows.merge(existing()).merge(sales())
    comparison, worth = evaluation.comparison, (rows["price"] * rows["sold"]).sum()
    assert (comparison.rows, comparison.series, comparison.series_won) == (32, 4, 0.5)
    for scores, column in ((comparison.ours, "forecast"), (comparison.theirs, "plan")):
        errors = rows["price"] * (rows[column] - rows["sold"])
        expected = [errors.abs().sum() / worth, errors.sum() / worth]
        assert [scores["wape"], scores["bias"]] == pytest.approx(expected, abs=1e-4)
    stores = comparison.by_group.loc["store", ["theirs_bias", "series_won"]]
    np.testing.assert_allclose(stores, [[0, 0], [1, 1]], atol=1e-5)
    assert "wins on 50% of the 4 series" in evaluation.verdict
    views.VIEWS["evaluation"].show(evaluation, {})
    assert "store=02" in capsys.readouterr().out


FORMS = {
    "renamed": lambda table: table.set_axis(
        ["Shop", "Product", "Date", "Actual", "Final Fcst"], axis=1
    ).assign(Shop=lambda table: table["Shop"].astype(int)),
    "in the target's column": lambda table: table.assign(sold=table.pop("plan")),
    "periods across": lambda table: (
        table.pivot(index=["store", "item"], columns="day", values="plan")
        .rename(columns="{:%d.%m.%Y}".format)
        .reset_index()
    ),
    "wide": lambda table: (
        table.assign(id=table["store"] + "/" + table["item"])
        .pivot(index="day", columns="id", values="plan")
        .reset_index()
    ),
    "with cutoffs": lambda table: table.assign(
        **{"Made on": DAYS[np.where(table["day"] < DAYS[105], 99, 104)]}
    ),
    "ours, with totals": lambda table: pd.concat(
        pd.DataFrame(
            {"unique_id": table["store"] + "/" + table["item"], "ds": table["day"], "group": group}
            | {"forecast": table["plan"] * size, "mean": 0.5, "lo-80": 0}
        )
        for group, size in (("series", 1), ("store", 2))
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_file_changes_nothing(evaluate, compared, form, tmp_path):
    FORMS[form](existing()).to_csv(tmp_path / "plan.csv", index=False, sep=";")
    found = evaluate(compare=tmp_path / "plan.csv").comparison
    assert found.model_copy(update={"name": ""}) == compared[0].comparison.model_copy(update={"name": ""})


def test_our_own_past_forecasts_tie_from_every_cutoff(evaluate, compared):
    evaluation = evaluate(compare=compared[1])
    comparison = evaluation.comparison
    assert comparison.series_tied == 1 and comparison.rows == 5 * evaluation.windows["test"]
    assert comparison.theirs["wape"] == pytest.approx(evaluation.test["wape"], rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda table: table.assign(day=table["day"] + pd.Timedelta(days=30)),
            "what happened since with --data",
        ),
        (lambda table: table.assign(item=table["item"] + "s"), "No id in 'store', 'item'"),
        (lambda table: table.assign(budget=1.5), "'plan', 'budget'. Say which .* --compare-col"),
        (
            lambda table: pd.concat([table, table.assign(plan=1)]),
            "several forecasts of '01/jam' for 2024-04-10",
        ),
        (lambda table: table.drop(columns="day"), "no column of dates"),
    ],
)
def test_a_file_that_cannot_be_compared_gets_one_message(evaluate, change, message):
    with pytest.raises(fp.InputError, match=message):
        evaluate(compare=change(existing()))
