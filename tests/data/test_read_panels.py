"""Roles, covariates, newer rows and the future."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import fingerprint
from forecast_platform.errors import InputError
from forecast_platform.reading import read_panel, with_future

DAYS = pd.date_range("2024-01-01", periods=12)
SALES = pd.DataFrame(
    {
        "shop": np.repeat(["007", "7", "NA"], 12),
        "date": np.tile(DAYS, 3),
        "sold": np.arange(36.0),
        "visits": np.arange(36) * 10,
        "offer": ["no offer", "half price"] * 18,
        "price": np.arange(36) + 0.5,
        "region": np.repeat(["north", "south", "north"], 12),
    }
)
SPEC = DataSpec(target=("SOLD ",), past=("visits",), known=("offer,price",), static=("region",))
WIDE = pd.DataFrame({"a": np.arange(12.0), "b, c": 2.0, "d": 3.0}, index=DAYS)


@pytest.fixture(scope="module")
def fitted():
    reading = read_panel(SALES, SPEC)
    return reading.spec, reading.panel.tail(4)


def test_roles_and_covariates():
    frame = SALES.drop(index=[0, 14]).assign(sold=lambda f: f.sold.mask(f.index >= 33))
    before = frame.copy()
    reading = read_panel(frame, SPEC)
    panel = reading.panel
    pd.testing.assert_frame_equal(frame, before)
    assert (reading.spec.id_col, reading.spec.target, panel.ids) == (("shop",), ("sold",), ("007", "7", "NA"))
    assert [list(each) for each in (panel.starts, panel.lengths, panel.ahead)] == [
        [1, 0, 0],
        [11, 12, 9],
        [0, 0, 3],
    ]
    np.testing.assert_array_equal(panel.past.values[:, 0], panel.values * 10)
    np.testing.assert_array_equal(panel.known.values[-4:], [[1, 32.5], [0, 33.5], [1, 34.5], [0, 35.5]])
    assert panel.known.categories == {"offer": ("half price", "no offer")}
    assert list(panel.static.values[:, 0]) == [0, 1, 0]
    assert fingerprint(read_panel(frame, reading.spec).panel) == fingerprint(panel)


def test_several_ids_and_targets_join():
    panel = read_panel(SALES, DataSpec(id_col=("region", "shop"), target=("sold,visits",))).panel
    assert panel.ids[:3] == ("north/007/sold", "north/007/visits", "north/NA/sold")
    assert [parts[2] for parts in panel.keys.values()] == ["north", "NA", "sold"]
    np.testing.assert_array_equal(panel.series(3), np.arange(24, 36) * 10)


def test_ids_are_guessed_only_where_evident():
    grid = pd.MultiIndex.from_product([[1, 2], [5, 6, 7], DAYS], names=["a", "b", "date"]).to_frame(
        index=False
    )
    assert read_panel(grid.assign(n=np.arange(72)), DataSpec()).spec.id_col == ("a", "b")
    weather = pd.DataFrame({"date": DAYS[[*range(12), 5]], "sky": ["sun"] * 12 + ["rain"], "t": 1.5})
    assert read_panel(weather, DataSpec()).panel.ids == ("t",)
    with pytest.raises(InputError, match="--target"):
        read_panel(SALES, DataSpec())


def test_labels_left_blank_by_a_pivot_table_are_filled():
    frame = SALES[["shop", "date", "sold"]].assign(shop=lambda f: f.shop.mask(f.shop.duplicated()))
    assert list(read_panel(frame, DataSpec(id_col=("shop",))).panel.lengths) == [12, 12, 12]


def test_indexes_of_a_frame():
    long = SALES.set_index(["shop", "date"])[["sold"]]
    expected = fingerprint(read_panel(long.reset_index(), DataSpec()).panel)
    wide = long.sold.unstack(0)
    for frame in (
        long,
        wide,
        wide.to_period("D"),
        wide.T,
        wide.convert_dtypes(dtype_backend="pyarrow"),
        wide.astype(object),
    ):
        assert fingerprint(read_panel(frame, DataSpec()).panel) == expected


def test_a_name_with_a_comma_is_matched_whole():
    assert read_panel(WIDE, DataSpec(target=("b, c",))).panel.ids == ("b, c",)
    assert read_panel(WIDE, DataSpec(target=("d,b, c",))).panel.ids == ("d", "b, c")


def test_an_empty_series_is_left_out_and_a_lone_value_kept():
    frame = SALES.assign(sold=lambda f: f.sold.where((f.index < 12) | (f.index == 30)))
    reading = read_panel(frame, SPEC)
    assert (reading.panel.ids, list(reading.panel.lengths)) == (("007", "NA"), [12, 1])
    assert any(note.startswith("Warning") and "'7'" in note for note in reading.notes)


def test_static_columns_must_not_change():
    with pytest.raises(InputError, match=r"'price' .* changes within the series '007'"):
        read_panel(SALES, DataSpec(target=("sold",), static=("price",)))


def test_a_static_file(tmp_path):
    path = tmp_path / "shops.csv"
    path.write_text("Shop,area,kind\n7,20,mall\n007,10,street\nNB,30,mall\n")
    reading = read_panel(SALES, DataSpec(target=("sold",), static_file=str(path)))
    np.testing.assert_array_equal(reading.panel.static.values, [[10, 1], [20, 0], [np.nan, np.nan]])
    assert any("'NA'" in note and "'NB'" in note for note in reading.notes)
    newer = SALES.replace({"shop": {"NA": "NB"}})
    assert read_panel(newer, reading.spec, like=reading.panel).panel.static.values[2, 0] == 30
    path.unlink()
    assert read_panel(newer, reading.spec, like=reading.panel).panel.static.values[0, 0] == 10


def test_newer_rows_keep_positions_kinds_and_statics(fitted):
    spec, like = fitted
    request = pd.DataFrame(
        {
            "shop": ["7", "new"],
            "date": "2024-01-13",
            "sold": 1,
            "price": "2",
            "offer": ["no offer", 5],
            "visits": 3,
        }
    )
    panel = read_panel(request, spec, like=like).panel
    assert (panel.calendar, list(panel.starts)) == (like.calendar, [12, 12])
    np.testing.assert_array_equal(panel.known.values, [[1, 2], [2, 2]])
    assert panel.known.categories == {"offer": ("half price", "no offer", "5")}
    np.testing.assert_array_equal(panel.static.values, [[1], [np.nan]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.assign(date=np.tile(pd.date_range("2024-02-01", periods=12, freq="h"), 3)),
            "frequency D",
        ),
        (
            lambda f: f.assign(date=np.tile(pd.date_range("2024-02-01", periods=12, freq="MS"), 3)),
            "frequency D",
        ),
        (lambda f: f.drop(columns="date"), "fitted on dates"),
        (lambda f: f.drop(columns="visits"), "no column 'visits'"),
        (lambda f: f.drop(columns="sold"), "no column 'sold'"),
        (lambda f: f.assign(price="dear"), "'dear'"),
    ],
)
def test_newer_rows_that_do_not_fit_are_refused(fitted, change, message):
    with pytest.raises(InputError, match=message):
        read_panel(change(SALES), fitted[0], like=fitted[1])


def test_a_newer_wide_table_may_hold_other_series():
    every, one = read_panel(WIDE, DataSpec()), read_panel(WIDE, DataSpec(target=("a",)))
    newer = WIDE.drop(columns="d").rename(columns={"a": "A"}).assign(e=1.0)
    assert read_panel(newer, every.spec, like=every.panel).panel.ids == ("a", "b, c", "e")
    assert read_panel(newer, one.spec, like=one.panel).panel.ids == ("a",)
    long = pd.DataFrame({"unique_id": "d", "ds": ["2024-01-13", "2024-01-14"], "y": 1})
    assert read_panel(long, every.spec, like=every.panel).panel.ids == ("d",)


def test_newer_rows_settle_their_own_spelling(tmp_path):
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    first.write_text(
        "date;v\n" + "".join(f"{day:%d/%m/%Y};1.234\n" for day in pd.date_range("2024-01-01", "2024-02-02"))
    )
    second.write_text("date,v\n03/02/2024,1.5\n")
    reading = read_panel(first, DataSpec(separator=";", decimal=","))
    panel = read_panel(second, reading.spec, like=reading.panel).panel
    assert (panel.starts[0], panel.values[0]) == (reading.panel.ends[0], 1.5)


@pytest.mark.parametrize("flags", [{}, {"freq": "rows"}, {"timezone": "Asia/Tokyo"}])
@pytest.mark.parametrize("freq", ["h", "B", "ME"])
def test_overlapping_rows_land_on_the_same_positions(freq, flags):
    stamps = pd.date_range("2024-01-01", periods=60, freq=freq)
    frame = pd.DataFrame({"ds": stamps.delete([9, 52]) if freq == "B" else stamps[:58], "y": np.arange(58.0)})
    reading = read_panel(frame[:45], DataSpec(**flags))
    panel = read_panel(frame[40:].astype(str), reading.spec, like=reading.panel.tail(8)).panel
    assert (panel.starts[0], panel.ends[0]) == (40, 58)
    assert panel.calendar.stamps([57])[0].tz_localize(None) == frame.ds.iloc[-1]


def test_the_future_fills_the_known_covariates(fitted):
    spec, panel = fitted
    future = pd.DataFrame(
        {"date": ["2024-01-12", "2024-01-14", "2024-01-13"], "offer": "free", "price": [0, 2, 1]}
    )
    everyone = with_future(panel, future, spec, [])
    assert list(everyone.ahead) == [2, 2, 2]
    np.testing.assert_array_equal(everyone.known.values[3:6], [[0, 11.5], [2, 1], [2, 2]])
    assert list(with_future(panel, future.assign(shop="NA"), spec, []).ahead) == [0, 0, 2]
    assert list(with_future(panel, future.drop(columns="date"), spec, []).ahead) == [3, 3, 3]
    for faulty, message in (
        (future.drop(columns="price"), "lacks the known covariate 'price'"),
        (future[:1], "no rows after"),
        (future.assign(shop="8"), "No id"),
    ):
        with pytest.raises(InputError, match=message):
            with_future(panel, faulty, spec, [])


@pytest.mark.parametrize("freq", [None, "rows"])
def test_the_future_tells_of_holidays(freq):
    frame = pd.DataFrame({"ds": pd.bdate_range("2024-01-01", periods=24), "y": 1.0, "k": np.arange(24)})
    reading = read_panel(frame[:20], DataSpec(known=("k",), freq=freq))
    panel = with_future(reading.panel, frame[["ds", "k"]].iloc[[21, 23]], reading.spec, [])
    assert list(panel.known.values[-3:, 0]) == [19, 21, 23]
    assert list(panel.calendar.stamps([20, 21])) == list(frame.ds[[21, 23]])


@pytest.mark.parametrize(
    ("name", "cells", "is_series"),
    [
        ("Zählpunkt", [541234567890123] * 40, False),
        ("Anschluss", [54123456781] * 30 + [54123456799] * 10, False),
        ("STN", [260] * 40, False),
        ("Invoice No", range(7001, 7041), False),
        ("Meter", range(7001, 7041), True),
        ("Capacity", [50_000] * 40, True),
        ("GDP", range(541234567801, 541234567841), True),
    ],
)
def test_numbers_that_name_something_are_not_targets(name, cells, is_series):
    frame = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=40), name: cells, "kWh": 0.5})
    assert read_panel(frame, DataSpec()).panel.ids == (name,) * is_series + ("kWh",)


def test_case_and_blanks_do_not_change_a_category(fitted, tmp_path):
    spec, like = fitted
    sloppy = SALES.assign(offer=["No  offer", " HALF PRICE", *list(SALES.offer[2:])])
    assert fingerprint(read_panel(sloppy, SPEC).panel) == fingerprint(read_panel(SALES, SPEC).panel)
    shouted = SALES.assign(offer=SALES.offer.str.upper(), region=SALES.region.str.title())
    assert fingerprint(read_panel(shouted, spec, like=like).panel.tail(4)) == fingerprint(like)
    future = pd.DataFrame({"date": ["2024-01-13"], "offer": "No Offer", "price": 1})
    assert with_future(like, future, spec, []).known.values[-1, 0] == 1
    (tmp_path / "shops.csv").write_text("shop,kind\n007,mall\n7,Mall\nNA,mall\n")
    static = read_panel(
        SALES, DataSpec(target=("sold",), static_file=str(tmp_path / "shops.csv"))
    ).panel.static
    assert static.categories == {"kind": ("mall",)}


def test_a_model_whose_categories_differ_by_case_keeps_them_apart(fitted):
    spec, like = fitted
    like = replace(like, known=replace(like.known, categories={"offer": ("Sale", "sale")}))
    newer = SALES[:3].assign(offer=["sale", "Sale", "SALE"])
    assert list(read_panel(newer, spec, like=like).panel.known.values[:, 0]) == [1, 0, 0]
