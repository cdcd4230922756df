"""What every kind of member promises. A kind that is added to the registry is tested here unasked."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import forecast_platform as fp
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.members import registry
from forecast_platform.members.arrays import unpack
from forecast_platform.members.base import Member, as_bytes, as_tensor, floored
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models.settings import Frozen
from forecast_platform.training.dataset import WindowDataset
from made_up import bag_of, problem_of, trained, waves
from tiny_chronos import tiny_chronos

SETTINGS = {"dlinear": {"max_steps": 20, "loss": "quantile"}}
"""For the kinds that need some to be quick. One network stands for all, which have a suite of their own."""
KINDS = [name for name in registry.names() if registry.kind_of(name) is not NetworkBag]
TABLE = waves()
PROBLEM = problem_of(TABLE)
WINDOWS = WindowIndex(np.array([2, 0, 1, 0, 1]), np.array([200, 180, 200, 1, 5]))


class Drift(Member):
    """The last value, moved by the mean step."""

    class Config(Frozen):
        damping: float = 1.0

    quantiles = (0.1, 0.5, 0.9)

    @classmethod
    def fit(cls, recipe, dataset, context):
        step = torch.cat([values.diff() for values in dataset.training_values()]).nanmean()
        state = {"text": as_tensor(repr(float(step)).encode())}
        return cls.load(recipe, cls.shape_for(recipe, dataset.problem), [state])

    def predict(self, dataset, indices):
        path = dataset.history(indices, 1) + self.step * torch.arange(1, self.shape.horizon + 1)
        return floored(path[None, :, None] + torch.tensor([[-1.0], [0.0], [1.0]]), dataset, indices)

    def save(self):
        return [{"text": as_tensor(repr(self.step).encode())}]

    @classmethod
    def load(cls, recipe, shape, states):
        member = cls(recipe, shape)
        member.step = float(as_bytes(next(iter(states))["text"]))
        return member


@pytest.fixture(autouse=True)
def drift(monkeypatch):
    monkeypatch.setitem(registry._KINDS, "drift", "base.Drift")
    monkeypatch.setattr("forecast_platform.members.base.Drift", Drift, raising=False)


@pytest.fixture(params=["dlinear", "drift", *KINDS])
def model(request):
    return request.param


def settings_of(model):
    return {"source": tiny_chronos()} if model == "pretrained" else SETTINGS.get(model, {})


@cache
def outcome_of(model):
    outcome = trained(PROBLEM, model, refit=True, **settings_of(model))
    assert outcome.attempt.status == "finished", outcome.attempt.reason
    return outcome


def member_of(model):
    return bag_of(outcome_of(model), PROBLEM).member


def changed_from(step):
    panel = PROBLEM.panel
    steps = np.arange(len(panel.values)) - np.repeat(panel.offsets[:-1], panel.lengths)
    return replace(PROBLEM, panel=replace(panel, values=panel.values + 7.0 * (steps >= step)))


def test_it_forecasts_any_window_and_its_quantiles_never_cross(model):
    member, dataset = member_of(model), WindowDataset(PROBLEM)
    forecast = member.predict(dataset, WINDOWS)
    assert forecast.shape == (1, len(WINDOWS), len(member.shape.quantiles), PROBLEM.horizon)
    assert forecast.dtype == torch.float32 and forecast.isfinite().all()
    assert (forecast.diff(dim=2) >= 0).all()
    assert (forecast >= dataset.floor(WINDOWS).unsqueeze(-1)).all()
    torch.testing.assert_close(member.predict(dataset, WINDOWS[1:2]), forecast[:, 1:2], atol=1e-4, rtol=1e-4)


def test_a_forecast_reads_nothing_from_its_origin_on(model):
    member = member_of(model)
    before, after = (member.predict(WindowDataset(p), WINDOWS) for p in (PROBLEM, changed_from(200)))
    torch.testing.assert_close(before, after, atol=0, rtol=0)


def test_a_fit_reads_nothing_of_the_test_part(model):
    other = trained(changed_from(PROBLEM.parts.validation[0]), model, **settings_of(model))
    for part in ("weights", "saved"):
        torch.testing.assert_close(unpack(other.arrays, part), unpack(outcome_of(model).arrays, part))


def test_the_refit_loads_and_forecasts(model):
    member, whole = member_of(model), PROBLEM.whole()
    state = unpack(outcome_of(model).arrays, "refit")
    refit = member.load(member.recipe, member.shape_for(member.recipe, whole), [state])
    assert refit.predict(WindowDataset(whole), WINDOWS).isfinite().all()


def test_a_bundle_keeps_it_with_enough_history_and_takes_new_series(model, tmp_path):
    bag = bag_of(outcome_of(model), PROBLEM)
    blend, dataset = Blend((bag,)), WindowDataset(PROBLEM)
    fp.Forecaster(Fitted.of(PROBLEM, blend, calibrate(blend, dataset))).save(tmp_path)
    forecaster, scales = fp.Forecaster.load(tmp_path), PROBLEM.encoding.series
    ends = WindowIndex(np.arange(len(PROBLEM.panel)), PROBLEM.panel.lengths)
    scaled = bag.member.predict(dataset, ends)[0, :, bag.member.median].numpy()
    expected = scaled * scales["std"][:, None] + scales["mean"][:, None]
    np.testing.assert_allclose(forecaster.predict()["forecast"], expected.ravel(), rtol=1e-3, atol=1e-3)

    new = forecaster.predict(TABLE.rename(columns={PROBLEM.panel.ids[0]: "new"}))
    assert "new" in set(new["unique_id"]) and np.isfinite(new["forecast"]).all()


def test_a_new_kind_is_listed_fitted_and_stored(tmp_path):
    listed = fp.list_models().set_index("model").loc["drift"]
    assert listed["about"] == Drift.__doc__ and listed["quantiles"] and "damping" in listed["settings"]
    result = fp.fit(TABLE, model="drift", horizon=6, settings={"damping": 0.5}, workspace=tmp_path)
    assert [(member.model, member.settings) for member in result.members] == [("drift", {"damping": 0.5})]
    pd.testing.assert_frame_equal(fp.forecast(workspace=tmp_path), result.forecast, check_dtype=False)
    assert fp.evaluate(workspace=tmp_path).test == pytest.approx(result.test)
