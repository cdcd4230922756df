"""Samplers, schedulers and studies, as a user of `fp.search` meets them."""

import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from ray.tune import schedulers

import forecast_platform as fp
from made_up import waves

TINY = {"horizon": 6, "lookback": 24, "models": "dlinear", "max_steps": 40, "settings": {"check_every": 10}}


class StopEveryOther(schedulers.FIFOScheduler):
    def __init__(self):
        super().__init__()
        self.stopped = []

    def on_trial_result(self, tune_controller, trial, result):
        if trial.config["number"] % 2 and result["training_iteration"] == 2:
            self.stopped.append(result["score"])
            return self.STOP
        return self.CONTINUE


def test_a_users_scheduler_stops_trials_and_optuna_opens_the_study(tmp_path):
    scheduler, sampler = StopEveryOther(), optuna.samplers.RandomSampler(0)
    result = fp.search(waves(), **TINY, trials=8, scheduler=scheduler, sampler=sampler, workspace=tmp_path)
    rows = sorted((row for row in result.ranking if row["trial"] is not None), key=lambda row: row["trial"])
    assert [(row["status"], row["steps"]) for row in rows] == [("finished", 40), ("pruned", 20)] * 4
    assert len(scheduler.stopped) == 4

    (listed,) = result.to_dict()["studies"]
    storage = JournalStorage(JournalFileBackend(listed["journal"]))
    trials = optuna.load_study(study_name=listed["name"], storage=storage).trials
    trials.sort(key=lambda trial: trial.user_attrs["trial"])
    assert [trial.state.name for trial in trials] == ["COMPLETE", "PRUNED"] * 4
    assert [trial.value for trial in trials[::2]] == [row["score"] for row in rows[::2]]
    assert sorted(trial.intermediate_values[20] for trial in trials[1::2]) == sorted(scheduler.stopped)
    for trial, row in zip(trials, rows, strict=True):
        assert "learning_rate" in trial.params and trial.params.items() <= row["settings"].items()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheduler": schedulers.HyperBandForBOHB()}, "Use HyperBandScheduler"),
        (
            {"scheduler": schedulers.PopulationBasedTraining(hyperparam_mutations={"learning_rat": [1]})},
            "Did you mean 'learning_rate'",
        ),
        ({"scheduler": "pbt", "workers_per_trial": 2}, "Leave out --workers-per-trial"),
        ({"scheduler": schedulers.ASHAScheduler(metric="accuracy")}, "do not report"),
        ({"scheduler": schedulers.ASHAScheduler(mode="max")}, "mode='min'"),
        ({"scheduler": optuna.pruners.MedianPruner()}, "a Ray Tune scheduler"),
        ({"scheduler": "ash"}, "Did you mean 'asha'"),
        ({"sampler": 3}, "an Optuna sampler"),
        ({"sampler": "grid"}, "tpe, random"),
        ({"worker_timeout": "soon"}, "--worker-timeout cannot be"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_starts(options, message, tmp_path):
    with pytest.raises(fp.InputError, match=message):
        fp.search(waves(), **TINY, trials=2, **options, workspace=tmp_path)
    assert not list(tmp_path.iterdir())
