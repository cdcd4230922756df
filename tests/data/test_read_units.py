"""Values with units and bounds."""

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel
from one_column import DAYS, frame_of, noted, read


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["1.5 GiB", "512 MiB", "2 GiB", "0 B"], [1.5, 0.5, 2, 0], "to GiB"),
        (["900MB", "1.2GB", "800MB", "500000B"], [900, 1200, 800, 0.5], "to MB"),
        (["250 ms", "1.5 s", "750 ms", "500 µs"], [250, 1500, 750, 0.5], "to ms"),
        (["30 s", "2 min", "45 s", "1 hour"], [30, 120, 45, 3600], "to s"),
        (["30s", "2m", "45s", "500ms"], [30, 120, 45, 0.5], "to s"),
        (["2 Mb/s", "500 kb/s", "3 Mb/s"], [2, 0.5, 3], "to Mb/s"),
        (["1,5 MWh", "750 kWh", "2 MWh"], [1.5, 0.75, 2], "to MWh"),
        (["950", "1.2 K", "3 Mil", "2 Bil"], [950, 1200, 3e6, 2e9], "thousands"),
        (["950 req/s", "1.2K req/s"], [950, 1200], "req/s"),
        (["£5m", "£750k", "£1.5bn"], [5e6, 750e3, 1.5e9], "millions"),
        (["1.5B", "900M"], [1.5e9, 9e8], "billions"),
        (["$5", "USD 6", "7 $"], [5, 6, 7], "unit"),
        (["2.5", "3 s", "4 p"], [2.5, 3, 4], "flags"),
        (["3", "<1", "< 0.5", "≤4"], [3, 0.5, 0.25, 2], "half"),
        (["80%", ">99%", "<1%"], [80, 99, 0.5], ">100"),
    ],
)
def test_units_and_bounds(cells, values, note):
    reading = read(DAYS[: len(cells)], cells)
    np.testing.assert_allclose(reading.panel.values, values)
    assert noted(reading, note)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€6", "$7"], "cannot be converted"),
        (["5 °C", "41 °F", "6 °C"], "cannot be converted"),
        (["1 GiB", "512 MiB", "700"], "row 3 .* has none"),
        (["12%", "0.13", "14%"], "row 2 .* has none"),
        (["1 GiB", "2 GiB", "3 heaps"], "'3 heaps'"),
    ],
)
def test_units_that_do_not_convert_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read(DAYS[:3], cells)


def test_newer_rows_are_given_in_the_unit_of_the_model():
    fitted = read(DAYS[:3], ["1 GiB", "2 GiB", "512 MiB"])
    spec = DataSpec.model_validate_json(fitted.spec.model_dump_json())
    newer = read_panel(frame_of(DAYS[3:5], ["256 MiB", "512 MiB"]), spec, like=fitted.panel)
    assert list(newer.panel.values) == [0.25, 0.5]


def test_units_in_a_column_of_their_own():
    frame = frame_of(DAYS[:4], [1.5, 500, 2, 3]).assign(Unit=["MW", "kW", "MW", "MW"])
    assert list(read_panel(frame, DataSpec()).panel.values) == [1.5, 0.5, 2, 3]
    for unclear in (frame.assign(price=1.5), frame.assign(Unit=["each", "case", "each", "each"])):
        with pytest.raises(InputError, match="--ignore 'Unit'"):
            read_panel(unclear, DataSpec(target=("v",)))
    kept = read_panel(frame.assign(price=1.5), DataSpec(target=("v",), ignore=("Unit",)))
    assert list(kept.panel.values) == [1.5, 500, 2, 3]


def test_currencies_are_not_summed_together():
    frame = frame_of(DAYS[:4].repeat(2)).assign(currency=["SEK", "NOK"] * 4)
    with pytest.raises(InputError, match="'SEK' at row 1"):
        read_panel(frame, DataSpec(total=True))
    assert read_panel(frame, DataSpec(total=True, id_col=("currency",))).panel.ids == ("NOK", "SEK")


@pytest.mark.parametrize("cells", [["$8", "€9"], ["€8", "€9"]])
def test_newer_rows_in_another_currency_are_refused(cells):
    fitted = read(DAYS[:3], ["$5", "$6", "$7"])
    with pytest.raises(InputError, match="cannot be converted"):
        read_panel(frame_of(DAYS[3:5], cells), fitted.spec, like=fitted.panel)


def test_sizes_and_classes_stay_labels_and_each_series_keeps_its_currency():
    frame = pd.DataFrame(
        {"date": DAYS[:9].repeat(2), "size": ["500 ml", "1 l"] * 9, "age": ["<18", ">65"] * 9}
    )
    panel = read_panel(frame.assign(sold=["$3", "€4"] * 9), DataSpec(static=("age",))).panel
    assert (panel.ids, list(panel.values[[0, -1]])) == (("1 l", "500 ml"), [4, 3])
    assert panel.static.categories == {"age": ("<18", ">65")}
