"""Bad input is refused with its cause, before anything starts, and leaves nothing behind."""

import pytest

import forecast_platform as fp
from forecast_platform.workflow import validation
from made_up import ragged, waves


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("verb", "options", "cause"),
    [
        ("run", {"data": "absent.csv"}, "absent.csv"),
        ("run", {"target": "s9"}, "s9"),
        ("run", {"horizon": None}, "--horizon"),
        ("run", {"horizon": 200, "split": "0.7,0.1,0.2"}, "too long for --split"),
        ("run", {"horizon": 0}, "--horizon cannot be 0"),
        ("run", {"horizon": "soon"}, "--horizon cannot be 'soon'"),
        ("run", {"horizn": 3}, "Did you mean 'horizon'"),
        ("run", {"models": "weits,tyde"}, "Did you mean 'tide'"),
        ("run", {"metric": "r2"}, "--metric cannot be 'r2'"),
        ("run", {"lookback": 390}, "274 at most"),
        ("run", {"time_budget": "a while"}, "90s, 10m"),
        ("run", {"level": 0.8}, "percentage"),
        ("run", {"combine": "mode"}, "--combine"),
        ("run", {"n": 10**6}, "The most is 1,000"),
        ("run", {"name": "../up"}, "cannot be called"),
        ("run", {"workspace": "s3://bucket"}, "--storage"),
        ("run", {"imports": "no_such_module"}, "Cannot import no_such_module"),
        ("search", {"settings": ["droput=0.1"]}, "Did you mean 'dropout'"),
        ("search", {"space": "absent.yaml"}, "absent.yaml"),
        ("search", {"preset": "mine"}, "No model in the search has a preset"),
        ("fit", {}, "--model"),
        ("fit", {"model": "weits", "settings": ["alpha=2"]}, "alpha=2"),
        ("fit", {"model": "weits", "settings": ["alpha"]}, "KEY=VALUE"),
        ("fit", {"model": "weits", "preset": "papr"}, "Did you mean 'paper'"),
        ("fit", {"model": "hcan+ridge"}, "baseline"),
        ("fit", {"model": "catn", "data": ragged([90, 80])}, "aligned"),
        (
            "fit",
            {"model": "naive", "data": waves().assign(s0=0, s1=0, s2=0), "metric": "mape"},
            "divides by 0",
        ),
        ("ensemble", {"model": "ridge"}, "nothing to bag"),
        ("ensemble", {"from_": "earlier"}, "no experiment 'earlier'"),
    ],
)
def test_a_bad_request(verb, options, cause):
    with pytest.raises(fp.InputError, match=cause):
        getattr(fp, verb)(**{"data": waves(), "horizon": 6} | options)


@pytest.mark.parametrize("verb", ["forecast", "evaluate", "resume", "refit"])
def test_an_empty_workspace_says_how_to_begin(verb):
    with pytest.raises(fp.InputError, match="platform run"):
        getattr(fp, verb)()


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("10m", 600), ("1h30m", 5400), (45, 45), ("1.5 min", 90)]
)
def test_time_budgets(text, seconds):
    assert validation.seconds(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "-5m", "10x", "1h30", "nan"])
def test_bad_time_budgets(text):
    with pytest.raises(fp.InputError):
        validation.seconds(text)


def test_settings_are_read_as_json_or_else_as_text():
    pairs = ("a=1e-3", "b=false", "c=db2", "d=0.1,0.9", "e = null")
    assert validation.settings({"settings": pairs}) == {
        "a": 1e-3,
        "b": False,
        "c": "db2",
        "d": [0.1, 0.9],
        "e": None,
    }
