"""What every registered model must do."""

import random
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster import Forecaster
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models import registry
from forecast_platform.models.inputs import Steps
from forecast_platform.models.recipe import Recipe, presets_of
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.learner import Learner
from forecast_platform.training.sampling import Sampler
from forecast_platform.training.shapes import shape_of, suited
from forecast_platform.tuning.space import load_spaces
from made_up import COVARIATES, bag_of, problem_of, shops, trained, waves

NETWORKS = [name for name in registry.names() if name not in registry.BASELINES]
SEARCHED = [*NETWORKS, "hcan+dlinear"]
CASES = [
    *((name, {}) for name in SEARCHED),
    *(("weits", {"variant": variant}) for variant in (2, 3, 4)),
    ("hcan+tide", {}),
    ("hcan+weits", {}),
    *(
        (name, {"loss": "quantile", "quantiles": [0.1, 0.9]})
        for name in ("tide", "treedrnet", "hcan+treedrnet")
    ),
]
SLOW = [f"hcan+{name}" for name in ("fits", "patchtst", "itransformer", "informer", "autoformer", "scinet")]
CASES += [(name, {"hcan.hidden_size": 16}) for name in SLOW]


def each(cases):
    names = ["-".join([model, *map(str, list(settings.values())[:1])]) for model, settings in cases]
    marked = [pytest.param(*case, marks=[pytest.mark.slow] * (case[0] in SLOW)) for case in cases]
    return pytest.mark.parametrize(("model", "settings"), marked, ids=names)


every_network = each(CASES)
every_model = each([*CASES, *((name, {}) for name in registry.BASELINES)])


@cache
def dataset_of(horizon=5):
    return WindowDataset(problem_of(shops(ahead=horizon), horizon, COVARIATES))


def learner_of(model, settings, horizon=5):
    dataset = dataset_of(horizon)
    recipe = suited(Recipe.of(model, {"lookback": 27, "batch_size": 4, **settings}), dataset.problem)
    return Learner(recipe, dataset, [0])


def example(learner, examples=4):
    shape = learner.model.shape
    sampler = Sampler(learner.dataset.problem, shape, learner.config, "none", 0)
    indices = sampler.windows(next(sampler.batches(examples)))
    batch = learner.dataset.batch(indices, shape, shape.group)
    return batch, learner.dataset.target(indices, batch.history, "metric")


def mapped(batch, on_examples, on_tables=lambda table: table):
    def change(value):
        if isinstance(value, Steps):
            return Steps(on_tables(value.table), on_examples(value.index))
        return None if value is None else on_examples(value)

    return replace(batch, **{name: change(value) for name, value in vars(batch).items()})


@every_network
@pytest.mark.parametrize(("lookback", "horizon"), [(1, 1), (13, 1), (37, 7)])
def test_shapes_at_odd_lengths(model, settings, lookback, horizon):
    learner = learner_of(model, settings | {"lookback": lookback, "batch_size": 1}, horizon)
    assert learner.step().isfinite()
    shape, forecast = learner.model.shape, learner.current()(example(learner, 3)[0])
    assert forecast.shape == (3, shape.group, len(shape.quantiles), horizon)
    assert forecast.isfinite().all() and (forecast.diff(dim=-2) >= 0).all()


@every_network
def test_gradients_reach_every_parameter(model, settings):
    learner = learner_of(model, settings | {"batch_size": 16})
    unreached = dict(learner.model.named_parameters())
    for _ in range(6):
        learner.step()
        unreached = {n: p for n, p in unreached.items() if p.grad is None or p.grad.abs().max() < 1e-10}
    assert list(unreached) == []


@every_model
def test_it_learns_a_clean_signal(model, settings):
    quick = {"lookback": 48, "max_steps": 80, "check_every": 80, "learning_rate": 5e-3, "batch_size": 16}
    problem = problem_of(waves(series=2, noise=0))
    attempt = trained(problem, model, **({} if model in registry.BASELINES else quick | settings)).attempt
    assert attempt.status == "finished", attempt.reason
    assert attempt.score == pytest.approx(0.93, abs=0.15) if model == "naive" else attempt.score < 0.2


@every_model
def test_the_forecast_is_the_same_after_saving_and_loading(model, settings, tmp_path):
    dataset = dataset_of()
    if model in registry.BASELINES:
        bag = bag_of(trained(dataset.problem, model), dataset.problem)
    else:
        learner = learner_of(model, settings)
        for _ in range(4):
            learner.step()
        bag = Bag(NetworkBag(Recipe(model, learner.config), [learner.current()]))
    blend = Blend((bag,))
    forecaster = Forecaster(Fitted.of(dataset.problem, blend, calibrate(blend, dataset)))
    forecaster.save(tmp_path)
    # Torch picks other kernels for frozen weights, which can change the last of the six digits.
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path).predict(), forecaster.predict(), rtol=2e-5)

    ends = WindowIndex(np.arange(3), np.full(3, 240))
    scales = dataset.problem.encoding.series
    from_all_rows = (
        blend.forecast(blend.members(dataset, ends)).numpy() * scales["std"][:, None]
        + scales["mean"][:, None]
    )
    assert forecaster.predict()["forecast"].to_numpy() == pytest.approx(from_all_rows.ravel(), abs=1e-3)


@every_network
def test_a_forecast_does_not_depend_on_the_rest_of_its_batch(model, settings):
    learner = learner_of(model, settings)
    for _ in range(4):
        learner.step()
    batch, kept = example(learner, 6)[0], learner.current()
    torch.testing.assert_close(kept(mapped(batch, lambda t: t[2:3])), kept(batch)[2:3], atol=1e-4, rtol=1e-4)


@every_network
def test_masked_targets_are_ignored(model, settings):
    learner = learner_of(model, settings)
    learner.step()
    (batch, target), kept = example(learner), learner.current()
    mask = torch.ones_like(target.observed)
    mask[..., 1] = 0
    losses = [
        float(kept.loss(batch, replace(target, observed=mask, values=target.values + shift), 0.5).detach())
        for shift in (0, 9 * (1 - mask), 9 * mask)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-6) and losses[2] > 2 * losses[0]


@every_network
def test_no_tensor_is_pinned_to_the_cpu(model, settings):
    learner = learner_of(model, settings)
    batch, target = (
        mapped(part, lambda t: t.to("meta"), lambda t: t.to("meta")) for part in example(learner)
    )
    moved = learner.model.to("meta")
    moved.loss(batch, target, 0.5).backward()
    assert moved.eval()(batch).device.type == "meta"


@every_network
def test_it_trains_in_bf16(model, settings):
    settings = settings | ({"dropout": 0} if "dropout" in Recipe.of(model).settings else {})
    exact, coarse = (float(learner_of(model, settings | {"precision": p}).step()) for p in ("fp32", "bf16"))
    assert coarse == pytest.approx(exact, rel=0.1)


@cache
def space_of(model):
    return load_spaces([model], [], dataset_of().problem, {})[0]


@pytest.mark.parametrize("model", SEARCHED)
def test_every_searchable_setting_changes_the_result(model):
    space = space_of(model)
    # Under mae, weighing by the metric differs from weighing equally. A tree needs series for its levels.
    table = shops(series=40 if model == "catn" else 3).assign(y=lambda t: t["y"] * (1 + t.index // 240))
    dataset = WindowDataset(problem_of(table, 5, COVARIATES, metric="mae"))

    def result(settings):
        recipe = suited(Recipe.of(model, settings | {"batch_size": 8, "precision": "fp32"}), dataset.problem)
        learner = Learner(recipe, dataset, [0])
        return [float(learner.step()) for _ in range(3)]

    idle = []
    for key, dimension in space.settings.items():
        needed = {
            name: value[0] if isinstance(value, list) else value for name, value in dimension.when.items()
        }
        results = [
            result(space.settings_at(space.start | needed | {key: value})) for value in dimension.extremes
        ]
        idle += [key] * (len(set(map(tuple, results))) < len(results))
    assert idle == []


@pytest.mark.parametrize("model", SEARCHED)
def test_the_corners_of_the_space_build(model):
    """There are up to millions: these are the two extremes, and enough at random to pair up most ends."""
    space, dataset, generator = space_of(model), dataset_of(), random.Random(0)
    ends = {key: (d.extremes[0], d.extremes[-1]) for key, d in space.settings.items()}
    corners = [{key: pair[side] for key, pair in ends.items()} for side in (0, 1)]
    corners += [{key: generator.choice(pair) for key, pair in ends.items()} for _ in range(20)]
    for corner in corners:
        recipe = suited(Recipe.of(model, space.settings_at(corner)), dataset.problem)
        shape = shape_of(recipe, dataset.problem)
        batch = dataset.batch(dataset.problem.sample[: 2 * shape.group], shape, shape.group)
        assert recipe.build(shape)(batch).isfinite().all(), corner


@pytest.mark.parametrize("model", SEARCHED)
def test_every_range_says_whether_it_is_published_and_every_preset_trains(model):
    for dimension in space_of(model).settings.values():
        assert dimension.source.startswith(("published: ", "ours"))
    for preset in presets_of(model).values():
        assert learner_of(model, {**preset, "lookback": 27, "batch_size": 2}).step().isfinite()
