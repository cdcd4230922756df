"""A replica in a pack is the same replica as alone."""

import math
from functools import cache

import pytest
import safetensors.torch
import torch

from forecast_platform.members.arrays import unpack
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.members.trainer import Trainer
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import CPU
from forecast_platform.training.devices import deterministic_kernels
from forecast_platform.training.learner import Learner
from forecast_platform.training.packing import pack_cost, pack_size
from forecast_platform.training.records import Job
from made_up import COVARIATES, problem_of, shops, trained, waves

SMALL = {"lookback": 14, "hidden_size": 8, "batch_size": 32, "dropout": 0.2, "precision": "fp32"}
CASES = [
    ("weits", {"stacks": 2}),
    ("weits", {"stacks": 2, "batch_norm": True, "depth": 2, "head_depth": 1, "clip": 0.01}),
    ("weits", {"stacks": 2, "convolution": "max_pool", "loss": "quantile", "corruption": "swap"}),
    ("treedrnet", {"loss": "quantile"}),
    ("tide", {"layer_norm": True, "decompose": True}),
]
every_case = pytest.mark.parametrize(("model", "settings"), CASES, ids=str)


@cache
def trainer():
    return Trainer(problem_of(shops(ahead=5), 5, COVARIATES), CPU)


def learner_of(model, settings, seeds):
    return Learner(Recipe.of(model, SMALL | settings), trainer().dataset, seeds, "block")


def jobs_of(model, count, **settings):
    settings = SMALL | {"max_steps": 6, "check_every": 2} | settings
    shared = {"kind": "replica", "model": model, "settings": settings, "bootstrap": "block", "refit": True}
    return [Job(number=number, seed=number, **shared) for number in range(count)]


def assert_same(first, second):
    assert (first.attempt.status, first.attempt.best_step) == ("finished", second.attempt.best_step)
    arrays = (safetensors.torch.load(outcome.arrays) for outcome in (first, second))
    torch.testing.assert_close(*arrays, atol=1e-4, rtol=0)


@every_case
def test_a_replica_matches_itself_alone_beside_one_that_is_nan(model, settings):
    together, alone = learner_of(model, settings, [7, 8, 9]), learner_of(model, settings, [8])
    with torch.no_grad():
        for weight in together.model.parameters():
            weight[0] = math.nan
    for _ in range(5):
        losses = together.step()
        torch.testing.assert_close(losses[1:2], alone.step())
        assert losses[0].isnan() and losses[2].isfinite() and losses[1] != losses[2]
        for ours, its in zip(together.model.parameters(), alone.model.parameters(), strict=True):
            torch.testing.assert_close(ours.grad[1], its.grad[0])
    forecasts = together.current()(together.draw()[0]).chunk(3)
    torch.testing.assert_close(forecasts[1], alone.current()(alone.draw()[0]))


@pytest.mark.parametrize("model", ["weits", "treedrnet", "tide"])
def test_replicas_stop_refit_and_forecast_as_they_would_alone(model):
    jobs = jobs_of(model, 3)

    def prune_the_first(job, check):
        return job.number > 0

    first, *others = trainer().run_pack(jobs, on_check=prune_the_first)
    assert (first.attempt.status, first.attempt.steps) == ("pruned", 2)
    assert_same(others[1], trainer().run(jobs[2]))

    recipe, problem = Recipe.of(model, others[0].attempt.job.settings), trainer().problem
    states = [unpack(outcome.arrays, "weights") for outcome in others]
    bags = [NetworkBag.load(recipe, NetworkBag.shape_for(recipe, problem), s) for s in (states, states[1:])]
    packed, lone = (bag.predict(trainer().dataset, problem.sample[:4]) for bag in bags)
    torch.testing.assert_close(packed[1:], lone)


def test_a_replica_that_diverges_fails_alone(monkeypatch):
    jobs, step = jobs_of("treedrnet", 2), Learner.step

    def spoil(learner):
        if len(learner.replicas) == 2:
            next(learner.model.parameters()).data[0] = math.nan
        return step(learner)

    monkeypatch.setattr(Learner, "step", spoil)
    spoilt, sound = trainer().run_pack(jobs)
    assert spoilt.attempt.reason.startswith("Diverged")
    assert_same(sound, trainer().run(jobs[1]))


def test_a_pack_is_halved_when_memory_runs_out_and_reports_each_check_once(monkeypatch):
    jobs, step, checks = jobs_of("treedrnet", 3), Learner.step, []

    def cramped(learner):
        if len(learner.replicas) > 2 and learner.steps == 3:
            raise torch.OutOfMemoryError
        return step(learner)

    monkeypatch.setattr(Learner, "step", cramped)
    outcomes = list(trainer().run_pack(jobs, on_check=lambda job, c: checks.append((job.number, c.step))))
    assert sorted(checks) == [(number, step) for number in range(3) for step in (2, 4, 6)]
    assert_same(outcomes[1], trainer().run(jobs[1]))


def test_a_broken_device_is_not_blamed_on_the_job(monkeypatch):
    def broken(learner):
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    monkeypatch.setattr(Learner, "step", broken)
    with pytest.raises(RuntimeError, match="CUDA error"):
        list(trainer().run_pack(jobs_of("tide", 2)))


@pytest.mark.parametrize("model", ["tide", "hcan+tide"])
def test_a_deadline_leaves_every_replica_with_weights(model):
    outcomes = list(trainer().run_pack(jobs_of(model, 2), seconds=1e-9))
    assert [o.attempt.reason for o in outcomes] == ["Cut short by the time budget."] * 2
    assert all(unpack(outcome.arrays, "refit") for outcome in outcomes)


def test_deterministic_kernels_are_asked_for_only_meanwhile():
    with deterministic_kernels(torch.device("cuda")):
        assert torch.are_deterministic_algorithms_enabled() and torch.backends.cudnn.deterministic
    assert not (torch.are_deterministic_algorithms_enabled() or torch.backends.cudnn.deterministic)


def test_a_packs_size_follows_the_network_and_the_memory():
    problem, weits = trainer().problem, Recipe.of("weits")
    assert pack_size(weits.with_settings(variant=3), problem, gpu=True, memory=1e10) == 1
    sizes = [pack_size(weits, problem, gpu=True, memory=memory) for memory in (1, 1e8, 1e10)]
    assert 1 == sizes[0] < sizes[1] < sizes[2]
    assert 1 < pack_cost(weits, problem, 40, gpu=True) < pack_cost(weits, problem, 40, gpu=False) < 40


@pytest.mark.parametrize("normalisation", ["standard", "last"])
def test_weits_starts_from_ridge(normalisation):
    problem = problem_of(waves())
    idle = trained(
        problem,
        "weits",
        local=False,
        lookback=30,
        max_steps=1,
        learning_rate=1e-12,
        normalisation=normalisation,
    )
    assert idle.attempt.score == pytest.approx(trained(problem, "ridge", lookback=30).attempt.score, rel=1e-3)


def test_a_recipe_stored_before_ridge_was_a_setting_goes_without():
    settings = Recipe.of("weits").settings
    assert settings.pop("ridge") and not Recipe.of("weits", settings).settings["ridge"]
