"""What a trial adds to a blend, on made-up errors."""

import random

import pytest
import torch

from forecast_platform.training.records import Attempt, Job
from forecast_platform.tuning.contribution import Contributions

A, B, C = torch.randn(3, 20_000, generator=torch.Generator().manual_seed(0))


def values_of(members, trials, order=None):
    """`trials` are models with their errors. They are told one at a time, in `order`."""
    kinds = [("baseline", "ridge", errors) for errors in members] + [("trial", *trial) for trial in trials]
    attempts = [
        Attempt(
            job=Job(kind=kind, number=number, model=model, settings={}, seed=0),
            status="finished",
            score=float(errors.square().nanmean()),
        )
        for number, (kind, model, errors) in enumerate(kinds)
    ]
    first = len(members)
    objective = Contributions(
        lambda: attempts[:first], lambda a: kinds[a.job.number][2], torch.ones(len(A)), 2
    )
    told = []
    for place in order or range(len(trials)):
        told.append(attempts[first + place])
        values = objective(told)
    return [values[attempt.job.number] for attempt in attempts[first:]]


def test_a_worse_trial_that_errs_otherwise_beats_a_better_one_that_errs_alike():
    alike, otherwise, useless = values_of([A], [("tide", 0.95 * A), ("tide", B), ("tide", 3 * A)])
    assert [alike, otherwise, useless] == pytest.approx([0.95**2, 0.5, 1.5**2], rel=0.03)


def test_a_trial_is_worth_less_once_another_model_has_found_the_same():
    (before,) = values_of([A], [("tide", B)])
    after, new, _ = values_of([A], [("tide", B), ("tide", C), ("weits", B)])
    assert before == pytest.approx(0.5, rel=0.03)
    assert after == pytest.approx(1.0625, rel=0.03) and new == pytest.approx(0.6875, rel=0.03)


def test_the_order_of_the_trials_does_not_matter():
    trials = [("tide", B), ("weits", B + C), ("tide", C), ("weits", A - C), ("lightgbm", 0.9 * A)]
    for seed in range(5):
        assert values_of([A], trials, random.Random(seed).sample(range(5), 5)) == values_of([A], trials)


def test_a_trial_that_forecast_only_some_windows_is_judged_on_those():
    partial = B.where(torch.arange(len(B)) < 8000, torch.nan)
    assert values_of([A], [("tide", partial)]) == pytest.approx([0.5], rel=0.05)


def test_with_nothing_to_blend_with_trials_rank_by_their_own_scores():
    assert values_of([], [("tide", 2 * A), ("tide", A)]) == pytest.approx([4, 1])
