"""The shortcuts that large panels need give what the plain way does."""

from dataclasses import replace

import numpy as np
import pytest

from forecast_platform.data.adjustment import tables
from forecast_platform.data.adjustment.outliers import Outliers
from forecast_platform.data.encoding import Encoding
from forecast_platform.data.gaps import last_unmarked
from forecast_platform.data.history import select
from forecast_platform.data.selection import trained_on
from made_up import COVARIATES, fitted_of, problem_of, shops, waves


def test_each_part_is_searched_for_wild_values_once(monkeypatch):
    searches, search = [], Outliers._found
    monkeypatch.setattr(Outliers, "_found", lambda *given: searches.append(given[1][0]) or search(*given))
    table = waves(400)
    table.loc[[100, 300, 390], "s0"] = 1e6, -1e7, 1e9
    problem = problem_of(table)
    assert problem.wild_rows.tolist() == [100, 300, 390]
    assert trained_on(problem, np.arange(2)).whole().wild_rows.tolist() == [100, 300, 390]
    assert searches == [problem.parts.train[0], problem.parts.validation[0], 400]
    mended = replace(problem.panel, values=problem_of(waves(400)).panel.values)
    assert not len(replace(problem, panel=mended).wild_rows)


def test_a_models_own_split_keeps_its_scaling_and_fits_none(monkeypatch):
    problem = problem_of(waves(300))
    fitted = fitted_of(problem, "naive")
    monkeypatch.setattr(Encoding, "fit", lambda *_: pytest.fail("It was fitted again."))
    own = fitted.own_split(problem.panel)
    assert own.encoding is fitted.encoding
    np.testing.assert_array_equal(own.parts.validation, problem.parts.validation)


def test_the_steps_to_keep_do_not_depend_on_the_batches(monkeypatch):
    table = shops(400, series=5)
    table.loc[330:390, "y"], table.loc[1100:1190, "y"] = np.nan, 0
    problem = problem_of(table.drop(range(400, 450)), data=COVARIATES)
    adjusted = problem.encoding.adjusted(problem.panel, problem.task)
    together = adjusted.steps_to_keep(28, 7)
    monkeypatch.setattr(tables, "_CELLS", 800)
    np.testing.assert_array_equal(adjusted.steps_to_keep(28, 7), together)
    assert len(set(together)) > 1


def test_a_run_of_series_is_selected_with_no_copy():
    panel = problem_of(shops(series=4, ahead=6), data=COVARIATES).panel
    run, gathered = select(panel, np.array([1, 2])), select(select(panel, np.array([2, 1])), np.array([1, 0]))
    assert np.shares_memory(run.values, panel.values)
    np.testing.assert_array_equal(run.values, gathered.values)
    for role in ("known", "past", "static"):
        np.testing.assert_array_equal(getattr(run, role).values, getattr(gathered, role).values)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_the_latest_unmarked_row_is_that_of_a_running_maximum(share):
    rows, marked = np.arange(200), np.random.default_rng(0).random(200) < share
    expected = np.maximum.accumulate(np.where(marked, -1, rows))
    np.testing.assert_array_equal(last_unmarked(rows[marked], rows), expected)
