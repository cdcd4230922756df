"""The last of a run's training: how long it is, how its time is shared, and what it changes."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import forecast_platform as fp
from forecast_platform.budget.bags import BagCost, long_refit_pack, seconds_for_bags
from forecast_platform.budget.command import Budget
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.folder import Folder
from forecast_platform.members.arrays import packed, unpack
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.continuing import further_steps
from forecast_platform.training.dataset import CPU
from forecast_platform.training.records import Attempt, Check, Job
from forecast_platform.workflow.session import bag_of
from made_up import problem_of, waves


def fit_with(*later):
    """Its best score is 1, at step 100, and its short refit took 30 steps."""
    curve = [Check(step=100 + 50 * place, loss=1, score=score) for place, score in enumerate([1, *later])]
    job = Job(kind="replica", number=0, model="tide", settings={}, seed=0, refit=True)
    return Attempt(
        job=job, status="finished", curve=curve, best_step=100, steps=curve[-1].step, refit_steps=30
    )


@pytest.mark.parametrize(
    ("later", "most", "total"),
    [([1.05, 1.2], 8, 100), ([1.005, 1.015], 8, 300), ([1.001], 8, 800), ([], 8, 800), ([], 1, 100)],
)
def test_the_less_a_fit_overfitted_the_longer_its_refit(later, most, total):
    assert 30 + further_steps([fit_with(*later)], most) == total


@pytest.mark.parametrize(
    ("seconds", "wanted", "spared", "reserved"),
    [(100, 5, 0, 5), (100, 999, 0, 25), (100, 999, 50, 10), (100, 999, 80, 0), (720, math.inf, 0, 300)],
)
def test_its_reserve_is_what_it_needs_up_to_a_share_that_grows_with_the_budget(
    seconds, wanted, spared, reserved
):
    now = [1.0]
    budget = Budget(seconds, 1.0, lambda: now[0], reserved=0)
    budget.start_training()
    now[0] += 40
    for _ in range(2):
        budget.reserve_for_long_refit(wanted, spared)
        assert budget.left() == seconds - 40 - reserved


@given(st.lists(st.floats(0.05, 1), min_size=1, max_size=12), st.integers(1, 4))
def test_packs_that_could_train_for_ever_all_get_a_turn_and_end_in_time(weights, workers):
    ends = [0.0] * workers
    for place in range(len(weights)):
        now, *others = sorted(ends)
        seconds = long_refit_pack(weights[place:], [end - now for end in others], workers, 1000 - now)
        ends = [now + seconds, *others]
    assert max(ends) == pytest.approx(1000)


@pytest.mark.parametrize(("left", "seconds"), [(200, 130), (100, 40)])
def test_it_leaves_the_bags_time_for_all_their_replicas_or_else_for_ten(left, seconds):
    assert seconds_for_bags([BagCost(1, float, seconds=9)], 40, 2, left) == pytest.approx(seconds)


def test_time_is_shared_by_weight():
    assert long_refit_pack([0.1, 0.3, 0.3, 0.3], [], 2, 100) == pytest.approx(20)
    assert long_refit_pack([0.1, 0.3, 0.3, 0.3], [], 2, 1) is None


def test_a_job_of_set_steps_learns_from_all_the_rows_and_stops_when_its_time_is_up():
    table = waves()
    changed = table.assign(s0=table["s0"].where(table.index < 340, 3.0))
    # A linear schedule must not run on to a negative rate.
    settings = {"lookback": 24, "max_steps": 5, "schedule": "linear"}
    job = Job(kind="replica", number=0, model="dlinear", settings=settings, seed=0, steps=60, refit=True)
    first, second = (Trainer(problem_of(one), CPU).run(job) for one in (table, changed))
    ours, theirs = (unpack(outcome.arrays, "weights") for outcome in (first, second))
    assert first.attempt.steps == 60 and not all(torch.equal(ours[key], theirs[key]) for key in ours)
    assert all((ours[key] - theirs[key]).abs().max() < 0.06 for key in ours)

    (late,) = Trainer(problem_of(table), CPU).run_pack([job], seconds=1e-9, starts={0: packed(ours)})
    assert late.attempt.steps == 0
    torch.testing.assert_close(unpack(late.arrays, "weights"), ours)


@pytest.mark.slow
def test_a_run_delivers_its_longer_refits_and_a_later_refit_is_as_long(tmp_path):
    options = {
        "horizon": 6,
        "models": "tide",
        "settings": {"hidden_size": 8, "check_every": 50, "patience": 1},
    }
    result = fp.run(waves(600, noise=0.3), **options, trials=1, n=3, workers=1, workspace=tmp_path)
    experiment = Experiment(Folder.at(result.directory))
    fits = experiment.attempts("trial") + experiment.attempts("replica")
    assert (further := sum(fit.further_steps for fit in fits)) > 0
    assert result.steps == sum(fit.all_steps for fit in fits) + further

    longer = next(fit for fit in fits if fit.further_steps)
    (stored,) = bag_of(experiment, [longer], refit=True).member.save()
    short = unpack(Trainer(experiment.training, CPU).run(longer.job).arrays, "refit")
    networks = [bag for bag in result.forecaster._fitted.blend.bags if bag.recipe.is_neural]
    delivered = [state for bag in networks for state in bag.member.save()]

    def is_delivered(state):
        return any(
            all(
                one[key].shape == state[key].shape and one[key].allclose(state[key], atol=1e-4) for key in one
            )
            for one in delivered
        )

    assert is_delivered(stored) and not is_delivered(short)
    again = fp.refit(result.name, workspace=tmp_path)
    expected = sum(fit.refit_steps + fit.further_steps for fit in fits if fit.further_steps)
    assert again.steps >= 0.95 * expected
