"""A job that goes on from a checkpoint."""

import pytest

from forecast_platform.members.resumption import Resumption
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU
from forecast_platform.training.records import Job
from made_up import problem_of, waves

TRAINER = Trainer(problem_of(waves(200)), CPU)
SHORT = {"lookback": 24, "max_steps": 12, "check_every": 3, "batch_size": 8}


def job_of(model, **settings):
    return Job(kind="trial", number=0, model=model, settings=SHORT | settings, seed=3, refit=True)


def with_checkpoints(job):
    resumption, checkpoints = Resumption(), []
    outcome = TRAINER.run(
        job, on_check=lambda _: checkpoints.append(resumption.checkpoint()), resumption=resumption
    )
    assert outcome.attempt.status == "finished", outcome.attempt.reason
    return outcome, checkpoints


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("weits", {"dropout": 0.2, "hidden_size": 8, "schedule": "cosine"}),
        ("tide", {"dropout": 0.2, "hidden_size": 8, "corruption": "white"}),
        ("patchtst", {"dropout": 0.2}),
        ("catn", {}),
        ("hcan+dlinear", {"averaging": 0}),
    ],
)
def test_it_ends_as_if_it_had_never_stopped(model, settings):
    whole, checkpoints = with_checkpoints(job := job_of(model, **settings))
    heard = []
    resumed = TRAINER.run(job, on_check=heard.append, resumption=Resumption(checkpoints[1]))
    assert [check.step for check in heard] == [9, 12]
    assert resumed.attempt.curve == whole.attempt.curve and resumed.arrays == whole.arrays


def test_one_whose_patience_had_run_out_takes_no_further_step():
    whole, checkpoints = with_checkpoints(job := job_of("dlinear", learning_rate=1e-30, patience=2))
    resumed = TRAINER.run(job, resumption=Resumption(checkpoints[-1], keeps_last=True))
    assert resumed.attempt.steps == whole.attempt.steps == 9
    assert resumed.arrays == whole.arrays and not resumed.checkpoint


def test_one_that_was_cut_short_between_checks_returns_to_them():
    job = job_of("dlinear")
    cut = TRAINER.run(job, seconds=0, resumption=Resumption(keeps_last=True))
    resumed, whole = TRAINER.run(job, resumption=Resumption(cut.checkpoint)), TRAINER.run(job)
    assert [check.step for check in resumed.attempt.curve] == [1, 3, 6, 9, 12]
    assert resumed.arrays == whole.arrays and not whole.checkpoint


def test_a_checkpoint_of_other_sizes_is_left_aside():
    _, checkpoints = with_checkpoints(job_of("dlinear"))
    other = job_of("dlinear", lookback=12)
    assert TRAINER.run(other, resumption=Resumption(checkpoints[0])).arrays == TRAINER.run(other).arrays
