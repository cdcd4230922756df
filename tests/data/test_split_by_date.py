import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecast_platform import Forecaster
from forecast_platform.data.calendar import Calendar
from forecast_platform.data.grids import Fixed
from forecast_platform.data.panel import Covariates, Panel
from forecast_platform.data.split import split_by_date, split_by_length
from made_up import COVARIATES, fitted_of, problem_of, shops, trained


def panel_of(spans, step="1D"):
    starts, ends = np.array(spans).T
    lengths, rows = ends - starts, int((ends - starts).sum())
    return Panel(
        tuple(map(str, range(len(spans)))),
        Calendar(Fixed(pd.Timestamp("2020-01-01").value // 1000, pd.Timedelta(step).value // 1000)),
        starts,
        lengths,
        np.zeros(rows),
        Covariates.none(rows),
        Covariates.none(rows),
        np.zeros_like(lengths),
        Covariates.none(len(spans)),
    )


def cuts(spans, text=None, horizon=5):
    """For each series, the dates on which its parts end; None if it has none."""
    panel = panel_of(spans)
    parts, _ = split_by_date(panel, text, horizon)
    ends = (np.stack([parts.train, parts.validation, parts.test]) + panel.starts).T.tolist()
    return [one if train else None for one, train in zip(ends, parts.train, strict=True)]


@pytest.mark.parametrize(("text", "ends"), [(None, [440, 460, 500]), ("0.5,0.25,0.25", [400, 450, 500])])
def test_the_shares_are_of_all_the_rows(text, ends):
    assert cuts([(200, 500), (300, 500), (350, 500), (350, 500)], text) == [ends] * 4


def test_series_that_retire_begin_late_or_run_on_keep_to_the_dates_of_the_others():
    others = [(0, 400)] * 5
    retired, late, stray, *rest = cuts([(0, 100), (390, 400), (0, 900), *others])
    assert rest == [[280, 320, 400]] * 5
    assert (retired, late, stray) == ([100, 100, 100], None, [280, 320, 900])


def test_most_series_may_be_young_or_retired():
    young = cuts([(0, 1000)] * 2 + [(997, 1000)] * 30)
    assert young[0] == young[1] and 700 <= young[0][0] <= 750 and young[2:] == [None] * 30
    churn = cuts([(20 * i, 20 * i + 150) for i in range(12)] + [(200, 500), (250, 500), (300, 500)])
    assert churn[-1] == churn[-2] == churn[-3] and churn[0] == [150] * 3


@pytest.mark.parametrize(
    ("spans", "text"),
    [
        ([(0, 100)] * 4 + [(0, 160)] * 6, None),
        ([(0, 60 + 3 * i) for i in range(30)], None),
        ([(17 * i, 100 + 30 * i) for i in range(10)], "0.6,0.2,0.2"),
        ([(0, 200), (50, 200)], "100,20,20"),
        ([(0, 200), (50, 200)], "rest,20,10"),
    ],
)
def test_counts_and_series_that_end_far_apart_are_cut_by_length(spans, text):
    panel = panel_of(spans)
    found, wanted = split_by_date(panel, text, 5)[0], split_by_length(panel.lengths, text, 5)[0]
    np.testing.assert_equal(vars(found), vars(wanted))


@given(
    st.lists(st.tuples(st.integers(0, 295), st.integers(0, 3)), min_size=2, max_size=8),
    st.sampled_from([None, "0.6,0.2,0.2", "0.8,0.2,0"]),
    st.integers(1, 12),
)
def test_no_series_trains_or_validates_on_a_date_of_a_later_part(series, text, horizon):
    panel = panel_of([(0, 300), (10, 80)] + [(start, 300 - delay) for start, delay in series])
    parts, _ = split_by_date(panel, text, horizon)
    for before, after in ((parts.train, parts.validation), (parts.validation, parts.test)):
        later = (panel.starts + before)[after > before]
        assert (panel.starts + before)[before > 0].max() <= later.min(initial=300)
    assert (parts.validation - parts.train).max() >= horizon


def staggered():
    """One shop is old, one younger, one opens during validation and one during the test part."""
    table = shops(series=4)
    days = (table["ds"] - table["ds"].min()).dt.days
    return table[days >= table["unique_id"].map({"shop0": 0, "shop1": 90, "shop2": 200, "shop3": 230})]


@pytest.mark.parametrize("model", ["ridge", "tide", "hcan+dlinear", "lightgbm", "gaussian_process"])
def test_nothing_from_the_test_parts_first_date_on_changes_a_fit(model):
    table = staggered()
    problem = problem_of(table, data=COVARIATES)
    assert list(problem.parts.train > 0) == [True, True, False, False]
    test_from = pd.Timestamp("2023-01-01") + pd.Timedelta(days=int(problem.parts.validation[0]))
    changed, late = table.copy(), table["ds"] >= test_from
    changed.loc[late, ["y", "price", "visits"]] *= -7
    changed.loc[late, "event"] = "new"
    settings = {"max_steps": 10, "batch_size": 16} if model in ("tide", "hcan+dlinear") else {}
    first, second = (trained(problem_of(t, data=COVARIATES), model, **settings) for t in (table, changed))
    assert first.attempt.status == "finished", first.attempt.reason
    assert first.arrays == second.arrays
    assert first.attempt.validation == second.attempt.validation


def test_a_series_that_began_too_late_is_forecast_and_refitted():
    table = staggered()[["unique_id", "ds", "y"]]
    problem = problem_of(table)
    assert any("2 of 4 series, such as 'shop2', begin too late" in note for note in problem.notes)
    means = Forecaster(fitted_of(problem)).predict().groupby("unique_id")["forecast"].mean()
    np.testing.assert_allclose(means, [15.2, 20.2, 25.2, 30.2], atol=3)
    assert problem.whole().training_windows(7).count[2] > 0


def test_earlier_preprocessing_keeps_its_split():
    assert list(problem_of(staggered(), preprocessing=2).parts.train[:2]) == [168, 105]
