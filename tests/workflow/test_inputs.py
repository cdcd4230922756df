"""No command writes over what it reads."""

from pathlib import Path

import pytest

import forecast_platform as fp
from forecast_platform.data.export import check_apart
from forecast_platform.folder import Folder
from made_up import shops


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, table = tmp_path_factory.mktemp("inputs"), shops(60, series=2)[["unique_id", "ds", "y"]]
    for folder in ("parts", "tables"):
        (home / folder).mkdir()
    for name in ("train.csv", "newer.csv", "tables/components.csv"):
        table.to_csv(home / name, index=False)
    table.to_parquet(home / "parts" / "0.parquet")
    (home / "regions.csv").write_text("unique_id,region\nshop0,north\nshop1,south\n")
    (home / "soft.csv").symlink_to("newer.csv")
    (home / "train.html").symlink_to("train.csv")
    (home / "alias").symlink_to("parts")
    (home / "hard.csv").hardlink_to(home / "newer.csv")
    (home / "part.parquet").hardlink_to(home / "parts" / "0.parquet")
    options = {"static_file": home / "regions.csv", "workspace": home / "runs"}
    fp.fit(home / "train.csv", model="naive", horizon=3, name="one", **options)
    return home


def contents(home):
    return {path: path.read_bytes() for path in home.rglob("*") if path.suffix in (".csv", ".parquet")}


@pytest.mark.parametrize(
    ("verb", "out", "inputs", "role"),
    [
        ("forecast", "newer.csv", {"data": "newer.csv"}, "--data"),
        ("forecast", "parts/../newer.csv", {"data": "./newer.csv"}, "--data"),
        ("forecast", "newer.csv", {"data": "soft.csv"}, "--data"),
        ("forecast", "hard.csv", {"data": "newer.csv"}, "--data"),
        ("forecast", "alias/new/1.parquet", {"data": "parts"}, "--data"),
        ("forecast", "part.parquet", {"data": "parts"}, "--data"),
        ("forecast", "soft.csv", {"future": "newer.csv"}, "--future"),
        ("forecast", "newer.csv", {"static_file": "newer.csv"}, "static file"),
        ("forecast", "regions.csv", {}, "static file"),
        ("forecast", "train.csv", {}, "training data"),
        ("forecast", "runs/one/forecast.csv", {}, "part of the experiment"),
        ("forecast", "runs/one/bundle/table.csv", {}, "bundle"),
        ("evaluate", "newer.csv", {"data": "newer.csv"}, "--data"),
        ("evaluate", "train.csv", {}, "training data"),
        ("explain", "tables", {"data": "tables/components.csv"}, "--data"),
        ("report", "train.html", {}, "training data"),
    ],
)
def test_an_input_is_refused_as_the_output(home, monkeypatch, verb, out, inputs, role):
    monkeypatch.chdir(home)
    before = contents(home)
    with pytest.raises(fp.InputError, match=f"would change .* which is .*{role}.* Choose another --out"):
        getattr(fp, verb)("one", out=out, **inputs)
    assert contents(home) == before


def test_an_earlier_output_beside_the_inputs_is_replaced(home, monkeypatch):
    monkeypatch.chdir(home)
    for out in ("out.csv", "runs/one/mine.csv") * 2:
        fp.forecast("one", data="newer.csv", out=out)
        assert Path(out).read_text().count("\n") == 7


def test_addresses_in_s3_are_compared_by_their_parts(monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    inputs = {Folder.at("s3://bucket/sales/"): "--data", Folder.at("s3://bucket/a.csv"): "--future"}
    check_apart(["s3://bucket/sales.csv", "s3://other/a.csv", "bucket/a.csv"], inputs)
    for out in ("s3://bucket/sales/1.parquet", "s3://bucket//a.csv"):
        with pytest.raises(fp.InputError, match="would change"):
            check_apart([out], inputs)
