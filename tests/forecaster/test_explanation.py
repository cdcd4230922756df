"""Components add up to the forecast, and importance tells a driver from noise."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import holidays
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from typer.testing import CliRunner

import forecast_platform as fp
from forecast_platform.cli.commands import application
from forecast_platform.forecaster.bags import Bag, Blend, combined, replica_weights
from forecast_platform.forecaster.explanation import importance
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models import registry
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.shapes import shape_of
from made_up import COVARIATES, bag_of, fitted_of, problem_of, shops, trained, waves
from tiny_chronos import tiny_chronos

STORED = Path(__file__).parents[1] / "promises/format-1"
NOISE = {"known": ("price", "event", "dice"), "past": ("visits",), "static": ("region",)}


def random_bag(problem, model, replicas=1, weight=1.0, **settings):
    """Untrained, with every weight moved so that no part is 0."""
    torch.manual_seed(replicas)
    recipe = Recipe.of(model, {"lookback": 24} | settings)
    models = [recipe.build(shape_of(recipe, problem)).eval().requires_grad_(False) for _ in range(replicas)]
    for one in models:
        for name, values in one.state_dict().items():
            if name in dict(one.named_parameters()) or name == "network.ridge":
                values += 0.03 * torch.randn_like(values)
    return Bag(NetworkBag(recipe, models), weight)


def forecaster_of(problem, *bags, combine="mean"):
    calibration = fitted_of(problem, "naive").calibration
    return fp.Forecaster(Fitted.of(problem, Blend(bags, combine), calibration))


def components_of(forecaster, *data, **future):
    """A column for each, once they are shown to add up to the forecast."""
    table, forecast = forecaster.explain(*data, **future).components, forecaster.predict(*data, **future)
    assert list(table) == ["unique_id", "ds", "component", "value"]
    wide = table.pivot(index=["unique_id", "ds"], columns="component", values="value")
    forecast = forecast.set_index(["unique_id", "ds"])["forecast"]
    assert len(wide) == len(forecast) and wide.notna().all(axis=None)
    np.testing.assert_allclose(wide.sum(axis=1)[forecast.index], forecast, rtol=1e-12, atol=1e-12)
    return wide[table["component"].unique()].loc[forecast.index]


def importances(explanation):
    assert list(explanation.importance) == ["covariate", "importance"]
    return explanation.importance.set_index("covariate")["importance"]


@pytest.fixture(scope="module")
def table():
    table = shops(200, ahead=6)
    return table.assign(dice=np.random.default_rng(5).normal(size=len(table)))


@pytest.fixture(scope="module")
def problem(table):
    return problem_of(table, data=NOISE)


@pytest.fixture(scope="module")
def ridge(problem):
    return fp.Forecaster(fitted_of(problem, covariates=True))


@given(st.integers(1, 7), st.sampled_from(["mean", "median"]), st.integers(0, 99))
def test_the_replicas_weights_give_their_combination(replicas, how, seed):
    tied = torch.randint(4, (replicas, 3, 5), generator=torch.Generator().manual_seed(seed)).float()
    torch.testing.assert_close((replica_weights(tied, how) * tied).sum(0), combined(tied, how))


@pytest.mark.parametrize("combine", ["mean", "median"])
def test_each_members_components_add_up_to_its_share_of_a_blend(problem, combine):
    bags = {
        "weits#1": random_bag(problem, "weits", 4, 0.3, stacks=2),
        "treedrnet": random_bag(problem, "treedrnet", 3, 0.2, loss="quantile", normalisation="last"),
        "weits#2": random_bag(problem, "weits", 1, 0.1, stacks=1, revin=False, covariates=False),
        "hcan+treedrnet": random_bag(problem, "hcan+treedrnet", 2, 0.1, tree_depth=1),
        "tide": random_bag(problem, "tide", 3, 0.1),
        "lightgbm": replace(bag_of(trained(problem, "lightgbm", trees=3), problem), weight=0.1),
        "ets": replace(bag_of(trained(problem, "ets"), problem), weight=0.1),
    }
    components = components_of(forecaster_of(problem, *bags.values(), combine=combine))
    # With no adjustment among them, the networks' own parts account for everything.
    assert list(components) == [
        *(f"weits#1/{part}" for part in ("offset", "stack_1", "stack_2", "covariates", "effects")),
        *(f"treedrnet/{part}" for part in ("offset", "level_1", "level_2", "effects")),
        *("weits#2/offset", "weits#2/stack_1", "weits#2/effects"),
        *(f"hcan+treedrnet/{part}" for part in ("offset", "level_1", "refinement", "effects")),
        *("tide", "lightgbm", "ets"),
    ]
    assert (components.abs().max() > 1e-4).all()
    shares = components.T.groupby(lambda name: name.partition("/")[0]).sum()
    for label, bag in bags.items():
        alone = forecaster_of(problem, Bag(bag.member), combine=combine).predict()["forecast"]
        np.testing.assert_allclose(shares.loc[label], bag.weight * alone, atol=1e-3)


def test_weits_offset_is_the_look_backs_mean_and_its_covariates_follow_a_plan(table):
    problem = problem_of(table, data=NOISE, adjust=False)
    forecaster = forecaster_of(problem, random_bag(problem, "weits"))
    before = components_of(forecaster)
    means = table.dropna().groupby("unique_id")["y"].apply(lambda values: values[-24:].mean())
    np.testing.assert_allclose(before["weits/offset"], np.repeat(means, 6), atol=1e-3)
    assert before["weits/offset"].nunique() == 3
    plan = table[table["y"].isna()][["unique_id", "ds", *NOISE["known"]]].assign(price=3.0)
    change = (components_of(forecaster, future=plan) - before).abs().max()
    assert change["weits/covariates"] > 0.1 and change.drop("weits/covariates").max() < 1e-3


@pytest.mark.parametrize("model", ["weits", "treedrnet"])
def test_the_floor_idle_and_short_series_are_an_adjustment_and_a_clock_change_is_not(model):
    table = waves(500).assign(time=pd.date_range(end="2024-03-30 20:00", periods=500, freq="h", tz="CET"))
    table["s0"] = table["s0"].where(table.index != 50, 1e6)
    table["s1"] = 20 + np.sin(2 * np.pi * table["time"].dt.hour / 24)
    table["idle"] = table["s2"].where(table.index < 200, 7.0)
    table["short"] = table["s2"].where(table.index > 496)
    table["late"] = table["s2"].where(table.index > 420, 3.0)
    problem = problem_of(table, horizon=24, adjust=False)
    assert problem.encoding.series["local_clock"][1]
    components = components_of(
        forecaster_of(problem, random_bag(problem, model, 3, revin=False), combine="median")
    )
    adjustment, own = components[f"{model}/adjustment"], components.drop(columns=f"{model}/adjustment")
    assert (adjustment[["s1", "s2", "late"]] == 0).all()
    assert (own.loc[["idle", "short"]] == 0).all(axis=None) and np.allclose(adjustment["idle"], 7)
    assert adjustment["s0"].max() > 0
    np.testing.assert_allclose(adjustment["s0"], (-own.loc["s0"].sum(axis=1)).clip(lower=0), atol=1e-5)


@pytest.mark.parametrize("bundle", sorted(STORED.glob("bundles/*")), ids=lambda path: path.name)
def test_a_bundle_of_format_1_is_explained(bundle):
    components = components_of(fp.Forecaster.load(bundle))
    assert (components.shape[1] > 2) == bundle.name.startswith(("weits", "treedrnet"))
    assert not any(name.endswith("adjustment") for name in components)


def test_a_users_network_may_name_its_parts(monkeypatch):
    class Two(fp.Network):
        def __init__(self, config, shape):
            super().__init__(config, shape)
            self.components = nn.ModuleList(nn.Linear(shape.lookback, shape.horizon) for _ in range(2))

        def explain(self, batch):
            return {"terms": torch.stack([layer(batch.history) for layer in self.components], 2)}

        def forward(self, batch):
            return self.explain(batch)["terms"].sum(2)

    monkeypatch.setitem(registry._added, "two", Two)
    problem = problem_of(waves(200))
    forecaster = forecaster_of(problem, random_bag(problem, "two", 2))
    assert list(components_of(forecaster)) == ["two"]
    Two.forecast_parts = {"terms": "term_{}"}
    assert list(components_of(forecaster)) == ["two/offset", "two/term_1", "two/term_2"]
    Two.forecast_parts = {"tersm": "term_{}"}
    with pytest.raises(fp.InputError, match="names 'tersm' in its forecast_parts"):
        forecaster.explain()


@pytest.mark.parametrize("model", ["ridge", "lightgbm", "weits", "treedrnet", "blend"])
def test_a_known_driver_is_over_ten_times_as_important_as_noise(problem, table, model):
    network = {"max_steps": 100, "batch_size": 32, "lookback": 14, "learning_rate": 0.01}
    settings = {"ridge": {"covariates": True}, "lightgbm": {"trees": 10}, "seasonal_naive": {}}
    names = ["ridge", "seasonal_naive"] if model == "blend" else [model]
    bags = [bag_of(trained(problem, name, **settings.get(name, network)), problem) for name in names]
    found = importances(
        forecaster_of(problem, *(replace(b, weight=1 / len(bags)) for b in bags)).explain(table)
    )
    assert list(found.index[:2]) == ["event", "price"]
    assert found["price"] > 10 * found[["dice", "visits"]].abs().max()


@pytest.mark.parametrize(("driver", "lookback"), [("lead", 14), ("growing", 1), ("holidays (US)", 14)])
def test_so_is_a_past_or_a_static_driver_or_the_holidays(driver, lookback):
    random, days, tables = np.random.default_rng(0), pd.date_range("2023-05-01", periods=260), []
    holiday = days.isin(pd.to_datetime(list(holidays.US(years=[2023, 2024]))))
    for shop in range(12):
        lead, dice, noise = random.normal(size=(3, len(days)))
        effects = {"lead": np.roll(lead, 1), "growing": (shop % 2 - 0.5) * np.arange(len(days))}
        columns = {"lead": lead, "dice": dice, "growing": shop % 2, "lot": random.normal()}
        y = effects.get(driver, -3 * holiday) + 0.1 * noise
        tables.append(pd.DataFrame({"unique_id": f"s{shop}", "ds": days, "y": y, **columns}))
    table, roles = pd.concat(tables), {"past": ("lead", "dice"), "static": ("growing", "lot")}
    fitted = fitted_of(problem_of(table, 1, roles, holidays="US"), covariates=True, lookback=lookback)
    found = importances(fp.Forecaster(fitted).explain(table))
    assert found[driver] > 10 * found.drop(driver).abs().max() > 0


def test_importance_follows_its_seed_and_reads_nothing_of_the_test_part(ridge, table):
    explanation = ridge.explain(table)
    assert "validation part" in explanation.notes[-1] and explanation.score < 0.1
    spoilt = table.copy()
    spoilt.loc[table["ds"] >= table["ds"][160], ["y", "price", "visits"]] *= 9
    pd.testing.assert_frame_equal(ridge.explain(spoilt).importance, explanation.importance)
    assert not ridge.explain(table, seed=1).importance.equals(explanation.importance)
    with pytest.raises(fp.InputError, match="seed cannot be -1"):
        ridge.explain(seed=-1)


def test_a_bundle_says_on_which_rows_it_measured(ridge, table):
    def note(data):
        explanation = ridge.explain(data)
        return explanation.notes[-1], importances(explanation).dropna().index[:1].tolist()

    newer = shops(230, ahead=6).assign(dice=0.5)
    assert note(newer) == (
        "Importance is measured on 195 windows that the model was not trained or chosen on.",
        ["event"],
    )
    assert "The model has seen those rows" in note(table[table["ds"] < table["ds"][150]])[0]
    assert note(None) == (
        "Warning: a bundle holds no data to measure importance on. Give some with --data.",
        [],
    )
    assert "too short" in note(table[196:206].assign(unique_id="new"))[0]


def test_importance_needs_no_covariates_ahead(table):
    seen = table.dropna()
    forecaster = fp.Forecaster(fitted_of(problem_of(seen, data=NOISE), covariates=True))
    explanation = forecaster.explain(seen)
    assert explanation.components.empty and "no forecast to split" in explanation.notes[0]
    assert importances(explanation)["price"] > 0.1


def test_the_forecasts_are_bounded_however_many_the_series(monkeypatch):
    problem = problem_of(shops(60, series=400), 2, COVARIATES)
    blend, asked, predict = Blend((random_bag(problem, "treedrnet", 2),)), [], NetworkBag.predict
    monkeypatch.setattr(importance, "_FORECASTS", 2000)
    monkeypatch.setattr(NetworkBag, "predict", lambda *all: asked.append(len(all[2])) or predict(*all))
    assert importance.importance_of(blend, problem, "validation").windows == 200
    assert 2 * sum(asked) == 2000


def test_treedrnets_weights_are_named_by_their_columns(problem):
    bag = random_bag(problem, "treedrnet", 2)
    for replica, model in enumerate(bag.member.models):
        model.network.mix.target.fill_(2.0)
        model.network.mix.past.fill_(1.0 + replica)
    weights = forecaster_of(problem, bag).explain().covariate_weights.set_index("covariate")["weight"]
    assert list(weights.index) == [
        *("price", "event=none", "event=sale", "dice", "visits", "region=north", "region=south")
    ]
    assert weights["visits"] == 0.75


def test_catns_tree_joins_the_series_that_move_alike():
    table = waves(200, series=4).assign(s3=lambda t: 2 * t["s0"] + 0.01 * t["s1"])
    tree = fp.Forecaster(fitted_of(problem_of(table), "catn", max_steps=1, lookback=8)).explain().tree
    assert list(tree["unique_id"][:4]) == ["s0", "s1", "s2", "s3"] and tree["parent"].isna().sum() == 1
    assert list(tree["unique_id"][tree["parent"].isin([4])]) == ["s0", "s3"]
    assert tree["parent"].value_counts().to_dict() == {4: 2, 5: 2, 6: 2}


def test_the_command_explains_the_forecast_of_an_experiment(tmp_path):
    experiment, out = shutil.copytree(STORED / "experiment", tmp_path / "experiment"), tmp_path / "why"

    def explain(*words, status=0):
        words = ["explain", "--workspace", tmp_path, *words]
        done = CliRunner().invoke(application(["explain"]), list(map(str, words)))
        assert done.exit_code == status, done.output
        return done

    explain(STORED / "bundles/catn", "--out", out)
    assert (out / "tree.csv").exists()
    (out / "covariate_weights.csv").write_text("someone,else's\n")
    printed = json.loads(explain("--out", out, "--json").stdout)
    assert {file.stem for file in out.iterdir()} == {"components", "importance", "covariate_weights"}
    assert "No member takes covariates" in printed["notes"][-1] and "components" not in printed
    pd.testing.assert_frame_equal(pd.read_csv(out / "importance.csv"), pd.DataFrame(printed["importance"]))
    sums = pd.read_csv(out / "components.csv").groupby(["unique_id", "ds"])["value"].sum()
    np.testing.assert_allclose(sums, pd.read_csv(experiment / "forecast.csv")["forecast"], rtol=1e-4)
    assert "weits/stack_1" in explain("experiment").stdout
    measured = explain(STORED / "bundles/tide", "--data", STORED / "shops.csv")
    assert "Growth of scaled_mse" in measured.stdout and "validation part" in measured.stderr
    assert "Give a folder" in explain("--out", out / "importance.csv", status=2).stderr


@pytest.mark.slow
def test_a_pretrained_member_has_its_share_and_alone_its_importance(problem, table, ridge):
    slow = bag_of(trained(problem, "pretrained", source=tiny_chronos()), problem)
    alone = forecaster_of(problem, slow).explain(table)
    assert importances(alone)["price"] != 0 and importances(alone)["region"] == 0
    quick = ridge._fitted.blend.bags[0]
    blend = forecaster_of(problem, replace(quick, weight=0.5), replace(slow, weight=0.5))
    np.testing.assert_allclose(components_of(blend)["pretrained"], alone.components["value"] / 2, atol=1e-3)
    assert "leaves out the pretrained members" in blend.explain(table).notes[-1]
