"""The search's decisions, against made-up results and a made-up clock."""

import json
import math
import random
import statistics
from collections import Counter
from types import SimpleNamespace

import pytest
from optuna.samplers import GridSampler, TPESampler

from clusters import small_problem
from forecast_platform.errors import InputError
from forecast_platform.members.arrays import unpack
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU
from forecast_platform.training.records import CUT_SHORT, Attempt
from forecast_platform.tuning.budget import SearchBudget
from forecast_platform.tuning.dimensions import Choice, Range
from forecast_platform.tuning.importance import importances
from forecast_platform.tuning.portfolio import (
    PortfolioEntry,
    shipped_portfolio,
    with_portfolio,
    with_warm_start,
    without_members,
)
from forecast_platform.tuning.promotion import Promotions
from forecast_platform.tuning.searcher import OptunaSearcher
from forecast_platform.tuning.space import Space, completed, load_spaces

PROBLEM = small_problem(split="400,100,100")
SPACES = load_spaces(["weits", "tide", "treedrnet"], [], PROBLEM, {})


def run(
    spaces,
    trials=None,
    deadline=None,
    *,
    done=(),
    seed=0,
    sampler="tpe",
    score=lambda job: 1.0,
    cost=lambda job: 1.0,
    refit="none",
    **options,
):
    attempts, earlier = [], [(a.job.model, a.seconds, a.status == "finished") for a in done]
    models = [space.model for space in spaces]
    budget = SearchBudget(
        models, trials, deadline or math.inf, 1, earlier, lambda: sum(a.seconds for a in attempts)
    )
    searcher = OptunaSearcher(spaces, sampler, budget, seed, done, refit=refit, **options)
    while (config := searcher.suggest("id")) != searcher.FINISHED:
        job = searcher.jobs["id"]
        seconds, value = min(cost(job), config["seconds"]), score(job)
        status = "failed" if value is None else "finished"
        attempt = Attempt(job=job, status=status, score=value, seconds=seconds)
        attempts.append(Attempt.model_validate_json(attempt.model_dump_json()))
        searcher.tell("id", attempt)
    return attempts


def test_a_search_alone_refits_only_a_trial_that_beats_those_before_it():
    attempts = run(SPACES, 4, score=lambda job: [3.0, None, 2.0, 5.0][job.number], refit="best")
    assert [attempt.job.refit_below for attempt in attempts] == [None, 3.0, 3.0, 2.0]
    job = attempts[0].job.model_copy(update={"settings": {"max_steps": 2}})
    trainer = Trainer(PROBLEM, CPU)
    behind, ahead = (trainer.run(job.model_copy(update={"refit_below": bar})) for bar in (0.0, 1e9))
    assert not (behind.attempt.job.refit or unpack(behind.arrays, "refit"))
    assert ahead.attempt.job.refit and unpack(ahead.arrays, "refit")


def points(attempts):
    return {json.dumps([a.job.model, a.job.settings], sort_keys=True) for a in attempts}


@pytest.mark.parametrize("deadline", [None, 10_000])
def test_models_share_the_trials_and_start_at_and_near_their_defaults(deadline):
    attempts = run(SPACES, 12, deadline, cost=lambda job: 100 if job.model == "tide" else 5)
    assert Counter(attempt.job.model for attempt in attempts) == {"weits": 4, "tide": 4, "treedrnet": 4}
    assert len(points(attempts)) == 12
    for space, first, second in zip(SPACES, attempts, attempts[3:], strict=False):
        assert first.job.settings == space.settings_at(space.start)
        assert 1 <= sum(first.job.settings.get(k) != v for k, v in second.job.settings.items()) <= 4


@pytest.mark.parametrize("trials", [None, 1000])
def test_a_slow_model_cannot_eat_the_budget(trials):
    attempts = run(SPACES, trials, 600, cost=lambda job: 10_000 if job.model == "weits" else 10)
    assert 570 <= sum(attempt.seconds for attempt in attempts) <= 600
    for space in SPACES:
        assert 130 <= sum(a.seconds for a in attempts if a.job.model == space.model) <= 270


@pytest.mark.parametrize("trials", [None, 1000])
def test_the_winning_model_gets_most_of_the_time_and_the_others_some(trials):
    scores = {"weits": 1.3, "tide": 1.0, "treedrnet": 1.02}
    attempts = run(SPACES, trials, 140, score=lambda job: scores[job.model], cost=lambda job: 5)
    counts = Counter(attempt.job.model for attempt in attempts)
    assert [counts[model] for model in scores] == pytest.approx([4, 16, 8], abs=1)


@pytest.mark.parametrize("model", ["weits", "tide", "treedrnet", "catn", "hcan+dlinear"])
def test_eight_trials_of_a_model_vary_each_of_its_hyperparameters(model):
    space = with_portfolio(*load_spaces([model], [], PROBLEM, {}), PROBLEM)
    assert {"hidden_size", "hcan.hidden_size"} & set(space.settings) and "revin" in space.settings
    for seed in range(20):
        noise = random.Random(seed)
        attempts = run([space], 8, seed=seed, score=lambda job, noise=noise: noise.random())
        for key in space.settings:
            assert len({a.job.searched[key] for a in attempts if key in a.job.searched}) > 1, (seed, key)


def test_the_portfolio_follows_the_defaults_and_keeps_what_a_flag_pins():
    portfolio = [
        PortfolioEntry(model="weits", settings={"dropout": 0.0, "stacks": 5}),
        PortfolioEntry(model="tide", settings={"dropout": 0.5}),
        PortfolioEntry(model="weits", settings={"alpha": 0.1}),
    ]
    for space in load_spaces(["weits", "tide", "treedrnet"], [], PROBLEM, {"weits": {"dropout": 0.25}}):
        entries = [entry for entry in portfolio if entry.model == space.model]
        defaults, *others = run([with_portfolio(space, PROBLEM, portfolio)], 1 + len(entries))
        assert space.is_start(defaults.job.searched)
        for entry, attempt in zip(entries, others, strict=True):
            wanted = {k: v for k, v in entry.settings.items() if k in attempt.job.settings} | space.fixed
            assert wanted.items() <= attempt.job.settings.items()
        assert not with_portfolio(space.model_copy(update={"shipped": False}), PROBLEM, portfolio).portfolio


def test_the_shipped_portfolio_is_valid_and_lies_in_the_shipped_spaces():
    spaces = {space.model: space for space in SPACES}
    assert {entry.model for entry in shipped_portfolio()} == {*spaces}
    for entry in shipped_portfolio():
        point = entry.point_in(spaces[entry.model], PROBLEM)
        assert entry.settings.items() <= point.items() and spaces[entry.model].refusal(point) is None


@pytest.mark.parametrize("sampler", ["tpe", "random"])
def test_a_warm_start_tries_the_earlier_best_then_the_defaults_then_the_runners_up(sampler):
    earlier = sorted(run(SPACES[:1], 12, sampler="random", score=distance), key=lambda a: a.score)
    other = SPACES[0].settings | {"lookback": Choice(choices=[5, PROBLEM.lookback])}
    space = with_warm_start(SPACES[0].model_copy(update={"settings": other}), PROBLEM, earlier)
    best, defaults, *others = (attempt.job.searched for attempt in run([space], 4, sampler=sampler))
    assert [best, *others] == [attempt.job.searched for attempt in earlier[:3]]
    assert space.is_start(defaults)


def test_the_objective_and_not_the_own_score_steers_the_draws_and_the_time():
    def objective(trials):
        """Its scale falls as trials gather, as the error of a blend does."""
        return {
            t.job.number: (9 if t.job.model == "lightgbm" else 1 + distance(t.job)) / len(trials)
            for t in trials
        }

    def own(job):
        return 0.1 if job.model == "lightgbm" else 50 - distance(job)

    settings = {"learning_rate": Range(low=1e-5, high=1e-2, log=True)}
    weits = Space(model="weits", settings=settings, fixed={"alpha": 0.1}, start={"learning_rate": 1e-3})
    spaces = [weits, *load_spaces(["lightgbm"], [], PROBLEM, {})]
    attempts = run(spaces, deadline=250, score=own, cost=lambda job: 5, objective=objective)
    rates = [a.job.settings["learning_rate"] for a in attempts if a.job.model == "weits"]
    assert len(rates) >= 0.75 * len(attempts) and 2e-3 < statistics.median(rates[10:]) < 1e-2


def test_a_run_does_not_repeat_the_lightgbms_that_are_its_members():
    (space,) = load_spaces(["lightgbm"], [], PROBLEM, {})
    assert space.is_start(run([space], 1)[0].job.searched)
    problem = small_problem(metric="mase")
    (space,) = load_spaces(["lightgbm"], [], problem, {})
    beside = without_members(space, problem)
    assert beside.members == [space.start, space.start | {"loss": "mse"}]
    assert not [a for a in run([beside], 30) if a.job.searched in beside.members]
    (pinned,) = load_spaces(["lightgbm"], [], PROBLEM, {"lightgbm": {"leaves": 7}})
    assert not without_members(pinned, PROBLEM).members


def test_the_best_lightgbm_grows_if_there_is_time_and_keeps_what_a_flag_pins():
    (space,) = load_spaces(["lightgbm"], [], PROBLEM, {"lightgbm": {"learning_rate": 0.1}})
    done = []
    for attempt in run([space], 3, score=lambda job: [2.0, 1.0, 3.0][job.number], cost=lambda job: 10):
        job = attempt.job.model_copy(
            update={"settings": completed("lightgbm", attempt.job.settings, PROBLEM)}
        )
        done.append(attempt.model_copy(update={"job": job}))

    def next_round(seconds):
        return [
            a.job for a in run([space], 5, seconds, done=done, promotions=Promotions(PROBLEM, {}, effort=4))
        ]

    longer, new = next_round(1000)
    assert (longer.continues, longer.searched, longer.effort) == (1, done[1].job.searched, 4)
    assert (longer.settings["max_trees"], new.settings["max_trees"], new.continues) == (1280, 640, None)
    assert longer.settings["learning_rate"] == new.settings["learning_rate"] == 0.1
    assert [job.continues for job in next_round(30)] == [None, None]


def test_only_the_best_network_that_ran_out_of_time_keeps_a_checkpoint_and_goes_on_from_it():
    kept, budget = {}, SearchBudget(["weits"], None, 1000, 1, clock=lambda: 0)
    promotions = Promotions(PROBLEM, kept)
    searcher = OptunaSearcher(SPACES[:1], "tpe", budget, 0, [], promotions=promotions, publish=bytes.decode)

    def trial(score, checkpoint):
        config = searcher.suggest("id")
        job = searcher.jobs["id"].model_copy(
            update={"settings": completed("weits", config["settings"], PROBLEM)}
        )
        attempt = Attempt(job=job, status="finished", reason=CUT_SHORT, score=score, seconds=7)
        searcher.tell("id", attempt, checkpoint)
        return config

    trial(2.0, b"first")
    second = trial(1.0, b"second")
    assert kept == {1: b"second"}
    third = trial(0.9, b"")
    assert (third["continues"], third["checkpoint"], third["earlier_seconds"]) == (1, "second", 7)
    assert third["settings"] == completed("weits", second["settings"], PROBLEM) and not kept
    assert [trial(3.0, b"worse")["continues"] for _ in range(3)] == [None] * 3


def test_no_trial_starts_that_has_no_time():
    assert run(SPACES, 5, deadline=1) == []


def test_a_resumed_search_repeats_nothing_but_the_defaults_that_were_lost():
    lost, *done = run(SPACES, 9)
    more = run(SPACES, 15, done=done)
    assert [attempt.job.number for attempt in more] == [0, *range(9, 15)]
    assert len(points(done + more)) == 15
    assert points([lost]) <= points(more)
    assert run(SPACES, 8, done=done) == []


def distance(job):
    """Best at a high learning rate and a low alpha; the other settings matter little."""
    settings = job.settings
    return math.log10(settings["learning_rate"] / 5e-3) ** 2 + (settings["alpha"] - 0.1) ** 2 / 4


def test_a_resumed_search_goes_on_from_the_best_trial():
    done = run(SPACES[:1], 30, score=distance)
    best = min(done, key=lambda attempt: attempt.score).job.searched
    (following,) = run(SPACES[:1], 31, done=done, score=distance)
    assert sum(best.get(key) != value for key, value in following.job.searched.items()) <= 10
    assert following.job.searched != best


def test_a_short_search_beats_random_draws_where_the_defaults_are_mostly_right():
    space = SPACES[0].model_copy(update={"start": SPACES[0].start | {"learning_rate": 1e-3}})

    def score(settings):
        wrong = sum(
            settings.get(k, v) != v for k, v in space.start.items() if k not in ("alpha", "learning_rate")
        )
        return distance(SimpleNamespace(settings=settings)) + 0.05 * wrong

    ours = [
        min(a.score for a in run([space], 20, seed=n, score=lambda j: score(j.settings))) for n in range(8)
    ]
    generator = random.Random(0)
    drawn = [min(score(space.random_point(generator)) for _ in range(20)) for _ in range(8)]
    assert statistics.median(ours) < min(statistics.median(drawn), score(space.start)) * 0.7


def test_a_search_finds_its_way_from_defaults_that_fail():
    attempts = run(SPACES[:1], 20, score=lambda job: 1.0 if job.settings["learning_rate"] < 4e-4 else None)
    assert attempts[0].status == "failed"
    assert any(attempt.status == "finished" for attempt in attempts)


def test_a_small_space_is_exhausted_before_any_point_gets_a_new_seed():
    small = Space(
        model="weits", settings={"stacks": Choice(choices=[3, 4, 5])}, fixed={}, start={"stacks": 3}
    )
    assert len(run([small], deadline=1000)) == 3
    attempts = run([small], 5)
    assert len(points(attempts[:3])) == 3
    assert len({(a.job.settings["stacks"], a.job.seed) for a in attempts}) == 5


@pytest.mark.parametrize("sampler", ["random", TPESampler(seed=0)])
def test_any_other_sampler_draws_every_hyperparameter(sampler):
    attempts = run(SPACES[:2], 10, sampler=sampler, score=lambda job: job.settings["learning_rate"])
    assert len(points(attempts)) == 10
    assert len({(a.job.model, a.job.settings["learning_rate"]) for a in attempts[2:]}) == 8


def test_a_grid_sampler_covers_its_grid_or_says_what_it_lacks():
    settings = {"stacks": Choice(choices=[3, 4, 5, 6]), "alpha": Range(low=0, high=1)}
    space = Space(model="weits", settings=settings, fixed={}, start={"stacks": 3, "alpha": 0.3})
    attempts = run([space], deadline=1000, sampler=GridSampler({"stacks": [4, 6], "alpha": [0.0, 1.0]}))
    assert sorted((a.job.settings["stacks"], a.job.settings["alpha"]) for a in attempts[1:]) == [
        (4, 0),
        (4, 1),
        (6, 0),
        (6, 1),
    ]
    with pytest.raises(InputError, match="GridSampler cannot draw alpha"):
        run([space], 3, sampler=GridSampler({"stacks": [4, 6]}))


def test_importances_find_the_setting_that_matters(capfd):
    settings = {
        "learning_rate": Range(low=1e-4, high=1e-2, log=True),
        "alpha": Range(low=0, high=1),
        "quantiles": Choice(choices=[[0.5], [0.5, 0.9]]),
    }
    space = Space(
        model="weits",
        settings=settings,
        fixed={},
        start={"learning_rate": 1e-3, "alpha": 0.5, "quantiles": [0.5]},
    )
    template, generator, attempts = run(SPACES[:2], 2), random.Random(0), []
    for _ in range(40):
        point = space.random_point(generator)
        job = template[0].job.model_copy(update={"settings": point, "searched": point})
        attempts.append(Attempt(job=job, status="finished", score=distance(job)))
    capfd.readouterr()
    found = importances([*attempts, template[1]])
    assert next(iter(found["weits"])) == "learning_rate"
    assert sum(found["weits"].values()) == pytest.approx(1)
    assert found["tide"] == {}
    assert capfd.readouterr() == ("", "")
