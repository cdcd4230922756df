import random
from pathlib import Path

import pytest

from clusters import Fragile, fragile_registered, small_problem
from forecast_platform.errors import InputError
from forecast_platform.models import registry
from forecast_platform.tuning.space import Space, completed, load_spaces, models_in

PROBLEM = small_problem()
SHIPPED = sorted(file.stem for file in (Path(__file__).parents[2] / "searchspaces").glob("*.yaml"))


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "mine.yaml").write_text(text)
        return [tmp_path / "mine.yaml"]

    return write


def weits(settings):
    return f"format: 1\nmodel: weits\nsettings: {{{settings}}}\n"


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_space_starts_at_the_defaults_and_survives_json(name):
    model = "hcan+dlinear" if name == "hcan" else name
    (space,) = load_spaces([model], [], PROBLEM, {})
    assert completed(model, space.settings_at(space.start), PROBLEM) == completed(model, {}, PROBLEM)
    assert Space.model_validate_json(space.model_dump_json()) == space
    generator = random.Random(0)
    points = [space.random_point(generator) for _ in range(200)]
    accepted = [point for point in points if space.refusal(point) is None]
    for key, dimension in space.settings.items():
        assert all(
            any(point[key] == value for point in accepted) for value in getattr(dimension, "choices", [])
        )


def test_a_users_space_replaces_the_shipped_one_and_holds_the_first_trial(write):
    settings = """learning_rate: {low: 2e-2, high: 1E-1, log: true}, batch_size: {low: 8, high: 32},
        loss: mse, alpha: {low: 0, high: 1}, quantiles: [0.1, 0.5], hidden_size: {choices: [4096, 2048]},
        lookback: {choices: [auto, 7, 9000]}"""
    (space,) = load_spaces(["weits"], write(weits(settings)), PROBLEM, {})
    assert space.fixed == {"loss": "mse", "quantiles": [0.1, 0.5]}
    assert [space.start[key] for key in ("learning_rate", "batch_size", "hidden_size")] == [0.02, 32, 2048]
    assert space.settings["batch_size"].integer and not space.settings["alpha"].integer
    assert space.settings["lookback"].choices == sorted({7, *PROBLEM.lookbacks})


@pytest.mark.parametrize("name", [name for name in SHIPPED if name != "hcan" and name in registry.names()])
def test_a_short_validation_part_may_not_switch_revin_off(name):
    short, enough = (small_problem(split=f"400,{steps},100") for steps in (47, 48))
    assert load_spaces([name], [], short, {})[0].fixed["revin"] is True
    assert False in load_spaces([name], [], enough, {})[0].settings["revin"].choices


def test_a_users_space_may_switch_revin_off_on_any_data(write):
    files = write(weits("revin: {choices: [true, false]}"))
    (space,) = load_spaces(["weits"], files, small_problem(split="400,12,100"), {})
    assert False in space.settings["revin"].choices


def test_pinned_settings_leave_the_search_and_decide_conditions():
    (space,) = load_spaces(["weits"], [], small_problem(lookback=24), {"weits": {"revin": "false"}})
    settings = space.settings_at(space.random_point(random.Random(0)))
    assert (settings["revin"], settings["lookback"]) == (False, 24)
    assert "normalisation" not in settings


def test_a_condition_may_come_before_what_it_names(write):
    settings = (
        "normalisation: {choices: [mean, last], when: {loss: [mse, huber]}}, loss: {choices: [mae, mse]}"
    )
    (space,) = load_spaces(["weits"], write(weits(settings)), PROBLEM, {})
    assert space.settings_at({"loss": "mae", "normalisation": "last"}) == {"loss": "mae"}
    assert space.settings_at({"loss": "mse", "normalisation": "last"})["normalisation"] == "last"


def test_the_wrappers_space_lies_over_the_backbones(write):
    files = write(
        weits("alpha: {low: 0, high: 1}") + "---\nmodel: hcan\nsettings: {hcan.beta: {low: 0.1, high: 1}}"
    )
    assert models_in(files) == ["weits"]
    assert set(load_spaces(["hcan+weits"], files, PROBLEM, {})[0].settings) == {"alpha", "hcan.beta"}


def test_a_users_network_has_its_own_space_or_the_generic_one(monkeypatch):
    with fragile_registered():
        assert "learning_rate" in load_spaces(["fragile"], [], PROBLEM, {})[0].settings
        monkeypatch.setattr(Fragile, "search_space", {"fault": {"choices": ("none", "slow")}})
        assert list(load_spaces(["fragile"], [], PROBLEM, {})[0].settings) == ["fault"]


def test_baselines_have_nothing_to_search():
    assert [space.settings for space in load_spaces(registry.BASELINES, [], PROBLEM, {})] == [{}, {}, {}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a search space"),
        ("- weits", "not a search space"),
        ("model: [weits", "line 1"),
        ("model: weits\0", "not YAML"),
        ("model: !!python/name:os.system", "line 1"),
        ("format: 99\nshape: new", "newer version"),
        ("format: one", "format is 'one'"),
        ("model: weits\nsetings: {}", "Did you mean 'settings'"),
        ("model: wiets\nsettings: {}", "Did you mean 'weits'"),
        ("model: tide\nsettings: {}", "not searched"),
        ("model: weits", "`settings` must"),
        (weits("") + "---\n" + weits(""), "already has"),
        (weits("alpha: 0.1, alpha: 0.2"), "'alpha' is given twice"),
        (weits("alfa: 0.1"), "alfa.*Did you mean 'alpha'"),
        (weits("3: 0.1"), "3: weits has no such"),
        (weits("alpha: 7"), "alpha=7"),
        (weits("alpha: [0.1, 0.2]"), "alpha="),
        (weits("alpha: 2020-01-01"), "alpha: .*finite numbers"),
        (weits("alpha: {low: 0, high: .inf}"), "alpha: .*finite numbers"),
        (weits("alpha: {low: 0, high: 7}"), "alpha=7"),
        (weits("alpha: {low: 0}"), "alpha: high"),
        (weits("alpha: {low: a, high: 1}"), "alpha: low"),
        (weits("alpha: {low: 1, high: 0}"), "alpha: low .* above"),
        (weits("alpha: {low: 0, high: 1, log: true}"), "alpha: with log"),
        (weits("alpha: {low: 0, high: 1, choices: [1]}"), "alpha: give either"),
        (weits("alpha: {choises: [1]}"), "alpha: .*Did you mean 'choices'"),
        (weits("alpha: {choices: []}"), "alpha: choices"),
        (weits("stacks: {low: 2.5, high: 4}"), "stacks: .*whole"),
        (weits("loss: {choices: [mae, mad]}"), "loss='mad'"),
        (weits("revin: {low: 0, high: 1}"), "revin: .*choices"),
        (weits("lookback: {choices: [9000]}"), "lookback: the data allows"),
        (weits("alpha: {choices: [0, 1], when: {revn: true}}"), "alpha: .*Did you mean 'revin'"),
        (weits("alpha: {choices: [0, 1], when: {loss: mad}}"), "alpha: `when` can never hold"),
        (weits("alpha: {choices: [0, 1], when: {alpha: 1}}"), "circle"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(write, text, cause):
    with pytest.raises(InputError, match=rf"mine\.yaml.*{cause}"):
        load_spaces(["weits"], write(text), PROBLEM, {})


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.yaml"):
        models_in([tmp_path / "gone.yaml"])
