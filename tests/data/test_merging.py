import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.merging import merged
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel
from made_up import COVARIATES, shops, waves


def joined(first, second, timed=True, **spec):
    reading = read_panel(first, DataSpec(**spec))
    panel, notes = merged(
        reading.panel, read_panel(second, reading.spec, like=reading.panel).panel, timed=timed
    )
    return panel, " ".join(notes)


def labelled(covariates):
    table = pd.DataFrame(covariates.values, columns=covariates.names)
    return table.assign(**{n: table[n].map(dict(enumerate(c))) for n, c in covariates.categories.items()})


@pytest.mark.parametrize("since", ["2023-01-01", "2023-02-10", "2023-03-01"])
def test_rows_alone_overlapping_or_with_their_history_give_the_whole_table(since):
    table = shops(80, ahead=3)
    table.loc[table["ds"] > "2023-03-10", "event"] = "closed"
    third, early = table["unique_id"] == "shop2", table["ds"] < "2023-03-01"
    panel, notes = joined(table[early & ~third], table[(table["ds"] >= since) | third], **COVARIATES)
    whole = read_panel(table, DataSpec(**COVARIATES)).panel
    assert (panel.ids, list(panel.ahead)) == (whole.ids, [3, 3, 3])
    np.testing.assert_array_equal(panel.values, whole.values)
    for role in ("known", "past", "static"):
        pd.testing.assert_frame_equal(labelled(getattr(panel, role)), labelled(getattr(whole, role)))
    assert "adds 122 values to the stored ones, revises 0, and has 1 new series" in notes


def test_a_correction_replaces_its_values_and_loses_no_other():
    table = shops(60)[["unique_id", "ds", "y"]]
    panel, notes = joined(table, table[10:20].assign(y=1.0))
    np.testing.assert_array_equal(panel.values, table["y"].mask(table.index.isin(range(10, 20)), 1.0))
    assert "revises 10" in notes and "2 series, such as 'shop1', are not in it" in notes


def test_a_gap_before_the_newer_rows_is_named_and_a_vast_one_refused():
    table = waves(100)
    assert (
        "steps are missing between the stored rows and the newer ones: 7" in joined(table[:50], table[57:])[1]
    )
    with pytest.raises(InputError, match="Check their dates"):
        joined(table, table.assign(time=table["time"] + pd.Timedelta(days=3650)))


@pytest.mark.parametrize("start", [0, 70])
def test_rows_with_no_time_follow_the_stored_ones_unless_they_repeat_them(start):
    table = waves(100).drop(columns="time")
    panel, _ = joined(table[:70], table[start:].reset_index(drop=True), timed=False)
    np.testing.assert_array_equal(panel.values, table.to_numpy().T.ravel())
