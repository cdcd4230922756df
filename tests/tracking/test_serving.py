import json
import re
import subprocess
import sys
import urllib.error
import urllib.request
from importlib.metadata import packages_distributions, requires
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import forecast_platform as fp
from mlflow_server import Service, client_of, mlflow_server  # noqa: F401
from tiny_chronos import tiny_chronos

HORIZON = 4
QUICK = {"horizon": HORIZON, "lookback": 14, "max_steps": 5}


def sales(ids=("007", "12"), days=120):
    """Whole numbers with a gap, then rows that hold only the known covariates."""
    random, steps = np.random.default_rng(0), np.arange(days + HORIZON)
    tables = []
    for shop in ids:
        price = random.integers(1, 5, len(steps))
        sold = pd.array(50 + 10 * (steps % 7) - 5 * price + random.integers(0, 3, len(steps)), "Int64")
        sold[days:] = sold[days - 3] = None
        days_ = pd.date_range("2024-01-01", periods=len(steps)).strftime("%Y-%m-%d")
        offer = random.choice(["none", "half"], len(steps))
        tables.append(
            pd.DataFrame({"shop": shop, "day": days_, "sold": sold, "price": price, "offer": offer})
        )
    return pd.concat(tables, ignore_index=True)


def demand(hours=300):
    stamps = pd.date_range("2024-03-19", periods=hours, freq="h", tz="Europe/Berlin")
    return pd.DataFrame(
        {"time": stamps, "north": np.sin(np.arange(hours) / 4), "south": np.arange(hours) % 24}
    )


def cells_of(answer):
    return answer.drop(columns="notes", errors="ignore")


def folder_of(result):
    model = client_of(result.tracking_uri).get_logged_model(result.model_uri.removeprefix("models:/"))
    return Path(urllib.request.url2pathname(model.artifact_location.removeprefix("file://")))


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        yield tmp_path_factory.mktemp("serving")


@pytest.fixture(scope="module")
def shops(workspace):
    roles = {"id_col": "shop", "time_col": "day", "target": "sold", "known": "price,offer"}
    return fp.fit(
        sales(), model="tide", name="shops", register="shop's", workspace=workspace, **roles, **QUICK
    )


def test_the_logged_model_forecasts_its_own_example_and_holds_no_pickle(shops):
    folder = folder_of(shops)
    from mlflow.pyfunc import load_model

    model = load_model(str(folder))
    forecaster = fp.Forecaster.load(shops.bundle)
    answer = model.predict(
        model.input_example, params=(asked := {"level": [50, 95], "quantiles": [0.1, 0.9]})
    )
    assert {"p10", "p90"} < set(answer)
    pd.testing.assert_frame_equal(cells_of(answer), forecaster.predict(forecaster.example(), **asked))
    assert set(answer["unique_id"]) == {"007", "12"}
    assert not list(folder.rglob("*.pkl"))
    assert (folder / "code" / "forecast_platform" / "forecaster" / "bundle.py").is_file()
    assert not re.search(r"\+|\bray\b|forecast", (folder / "requirements.txt").read_text())


def test_every_series_is_answered_with_its_notes_or_the_request_fails(shops):
    from mlflow import MlflowException
    from mlflow.pyfunc import load_model

    model, table = load_model(str(folder_of(shops))), sales().astype({"sold": float, "price": float})
    ahead, twelve = table["day"] > "2024-04-29", table["shop"] == "12"
    for request, cause in [
        (table[~(ahead & twelve)], "no forecast for '12'.*price, offer"),
        (table.assign(sold=table["sold"].mask(twelve)), "no values.*12"),
    ]:
        with pytest.raises(MlflowException, match=f"1 of the request's series cannot be forecast.*{cause}"):
            model.predict(request)
    late = table.assign(sold=table["sold"].mask(twelve & (table["day"] > "2024-04-27")))
    answer = model.predict(late.assign(price=table["price"].mask(ahead, 400)))
    by_series = answer.groupby("unique_id")
    assert by_series["ds"].max().nunique() == 1 and sorted(by_series.size()) == [HORIZON, HORIZON + 3]
    assert all(
        "price reaches 400" in notes and "'12' ends on" in notes for notes in by_series["notes"].first()
    )


@pytest.mark.slow
def test_a_request_needs_no_weights_and_may_exclude_rows_or_bring_a_new_item(workspace):
    from mlflow.pyfunc import load_model

    table = sales(("a", "b", "c")).assign(out=0, worth=2.0, kind="toys").astype({"sold": float})
    roles = {"id_col": "shop", "target": "sold", "static": "kind", "weight": "worth", "exclude": "out"}
    result = fp.fit(table, model="naive", horizon=HORIZON, workspace=workspace, **roles)
    model, request = load_model(str(folder_of(result))), table[["shop", "day", "sold", "kind"]].dropna()
    np.testing.assert_array_equal(model.predict(request)["forecast"], result.forecast["forecast"])
    last = request["day"] == request["day"].max()
    for out in (last, last.astype(int), last.map({True: "yes", False: None})):
        answer = model.predict(request.assign(out=out, sold=request["sold"].mask(last, 0)))
        assert answer["forecast"].min() > 20 and list(answer["ds"]) == list(result.forecast["ds"])
    answer = model.predict(request.tail(1).assign(shop="new", sold=np.nan))
    assert list(answer["unique_id"]) == ["new"] * HORIZON and answer["forecast"].between(20, 100).all()


def test_a_new_column_of_a_wide_table_is_answered_and_an_empty_one_fails(workspace):
    from mlflow import MlflowException
    from mlflow.pyfunc import load_model

    result = fp.fit(demand(), model="naive", horizon=HORIZON, workspace=workspace)
    model, table = load_model(str(folder_of(result))), demand().astype({"time": str})
    assert set(model.predict(table.assign(west=table["north"] * 2))["unique_id"]) == {
        "north",
        "south",
        "west",
    }
    with pytest.raises(MlflowException, match="south"):
        model.predict(table.assign(south=np.nan))


@pytest.mark.slow
def test_a_resume_logs_and_registers_the_model_no_second_time(shops, workspace):
    again = fp.resume("shops", workspace=workspace)
    assert (again.model_uri, again.model_version) == (shops.model_uri, "1")
    client = client_of(shops.tracking_uri)
    assert [version.name for version in client.search_model_versions()] == ["shop's"]
    assert len(client.get_run(shops.mlflow_run_id).outputs.model_outputs) == 1


ALONE = """
import json, sys

folder, hidden = sys.argv[1], json.loads(sys.argv[2])
sys.modules.update(dict.fromkeys(set(hidden) - set(sys.modules)))
network = []
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and network.append(event))
from mlflow.pyfunc import load_model

model = load_model(folder)
assert len(model.predict(model.input_example)) and not network
assert sys.modules["forecast_platform"].__file__.startswith(folder)
"""


def forecast_with_only_its_requirements(folder):
    """In a process from which every other installed package is hidden."""
    waiting = [Requirement(line) for line in (folder / "requirements.txt").read_text().splitlines()]
    allowed = set()
    while waiting:
        if (name := canonicalize_name(waiting.pop().name)) not in allowed:
            allowed.add(name)
            needs = map(Requirement, requires(name) or [])
            waiting += [need for need in needs if not need.marker or need.marker.evaluate({"extra": ""})]
    hidden = [
        module
        for module, owners in packages_distributions().items()
        if not allowed & set(map(canonicalize_name, owners))
        and module not in {"forecast_platform", *sys.stdlib_module_names}
    ]
    assert "ray" in hidden
    subprocess.run([sys.executable, "-I", "-c", ALONE, folder, json.dumps(hidden)], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lightgbm", "ets", "theta", "croston", "gaussian_process", "pretrained"])
def test_a_member_that_is_no_network_serves_with_only_its_requirements(model, workspace):
    roles = {"id_col": "shop", "time_col": "day", "target": "sold", "known": "price,offer"}
    settings = {"source": tiny_chronos(), "finetune": True, "max_steps": 2} if model == "pretrained" else {}
    result = fp.fit(sales(), model=model, horizon=HORIZON, settings=settings, workspace=workspace, **roles)
    assert not list(folder_of(result).rglob("*.pkl"))
    forecast_with_only_its_requirements(folder_of(result))


NETWORK = """
import own_layers
from forecast_platform import Network, register


@register("own_line")
class Line(Network):
    def __init__(self, config, shape):
        super().__init__(config, shape)
        self.line = own_layers.Linear(shape.lookback, shape.horizon)

    def forward(self, batch):
        return self.line(batch.history)
"""


@pytest.mark.slow
def test_a_model_carries_the_code_and_names_the_packages_that_it_needs(shops, workspace, tmp_path):
    forecast_with_only_its_requirements(folder_of(shops))
    (tmp_path / "own_network.py").write_text(NETWORK)
    (tmp_path / "own_layers.py").write_text("import rich\nfrom torch.nn import Linear\n")
    demand().to_parquet(tmp_path / "demand.parquet")
    script = (
        "import sys, forecast_platform as fp\n"
        "result = fp.fit('demand.parquet', model='own_line', imports='own_network', horizon=4, max_steps=5,\n"
        "                workspace=sys.argv[1])\n"
        "open('model', 'w').write(result.model_uri)"
    )
    subprocess.run([sys.executable, "-c", script, workspace], cwd=tmp_path, check=True)
    folder = folder_of(shops.model_copy(update={"model_uri": (tmp_path / "model").read_text()}))
    assert "rich==" in (folder / "requirements.txt").read_text()
    forecast_with_only_its_requirements(folder)


@pytest.fixture
def serving(tmp_path):
    """Starts `mlflow models serve`, and gives a function that posts a table to it."""
    services = []

    def start(model, tracking_uri):
        service = Service(tmp_path / "served", "models", "serve", "-m", model, "--env-manager", "local")
        services.append(service)
        service.start(MLFLOW_TRACKING_URI=tracking_uri)

        def post(table, csv=False, **params):
            records = json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))
            body = (
                table.to_csv(index=False)
                if csv
                else json.dumps({"dataframe_records": records, "params": params})
            )
            kind = {"Content-Type": "text/csv" if csv else "application/json"}
            with urllib.request.urlopen(
                urllib.request.Request(f"{service.uri}/invocations", body.encode(), kind)
            ) as answer:
                return pd.DataFrame(json.load(answer)["predictions"])

        return post

    yield start
    for service in services:
        service.stop()


def assert_same(answer, expected):
    as_json = expected.assign(ds=[stamp.isoformat() for stamp in expected["ds"]])
    pd.testing.assert_frame_equal(cells_of(answer), as_json, check_dtype=False, rtol=1e-6)


@pytest.mark.slow
def test_a_real_server_answers_as_predict_does_with_covariates(shops, serving):
    post, forecaster = serving("models:/shop's/1", shops.tracking_uri), fp.Forecaster.load(shops.bundle)
    newer = sales(("007", "12", "unseen"), 130)
    assert_same(post(newer, level=[50, 95]), forecaster.predict(newer, level=[50, 95]))
    assert_same(post(sales(), csv=True), forecaster.predict())
    assert "price reaches 400" in post(newer.assign(price=400))["notes"][0]
    twelve = newer[newer["shop"] == "12"]
    assert_same(post(twelve.assign(shop=12)), forecaster.predict(twelve))

    for table, params, cause in [
        (newer[:-HORIZON], {}, "no forecast for 'unseen'"),
        (newer.dropna(), {}, "known covariates"),
        (newer.drop(columns="sold"), {}, "missing inputs ['sold']"),
        (newer.drop(columns="price"), {}, "price"),
        (newer.assign(price="dear"), {}, "dear"),
        (newer.assign(day="soon"), {}, "soon"),
        (newer, {"level": [150]}, "percentage"),
    ]:
        with pytest.raises(urllib.error.HTTPError) as caught:
            post(table, **params)
        assert caught.value.code == 400
        assert cause in json.load(caught.value)["message"].rpartition("Error:")[2]


@pytest.mark.slow
def test_a_model_is_served_from_a_tracking_server_without_covariates(mlflow_server, serving, tmp_path):  # noqa: F811
    uri = mlflow_server.uri.replace("://", "://me:hunter2@")
    result = fp.fit(
        demand(), model="ridge", tracking_uri=uri, register="demand", workspace=tmp_path / "runs", **QUICK
    )
    post, forecaster = serving("models:/demand/latest", mlflow_server.uri), fp.Forecaster.load(result.bundle)
    assert_same(post(demand()), forecaster.predict())
    assert_same(post(demand(330).tail(40), csv=True), forecaster.predict(demand(330)))
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]


@pytest.mark.slow
def test_the_manuals_request_is_answered(workspace, serving):
    manual = (Path(__file__).parents[2] / "docs" / "serving.md").read_text()
    request = json.loads(re.search(r"-d '(.*?)'", manual, re.S)[1])
    result = fp.fit("example:taylor", model="ridge", workspace=workspace)
    post = serving(result.model_uri, result.tracking_uri)
    answer = post(pd.DataFrame(request["dataframe_records"]), **request["params"])
    assert list(cells_of(answer)) == [
        "unique_id",
        "ds",
        "forecast",
        "lo-80",
        "hi-80",
        "lo-95",
        "hi-95",
        "p90",
    ]
    assert answer["p90"].equals(answer["hi-80"])
    assert (len(answer), answer["ds"][0]) == (48, "2000-08-28T01:00:00")
