"""The delivered blend is weighed on the test part too, and the scored one never is."""

import numpy as np
import pandas as pd
import pytest

from forecast_platform.data.store import fingerprint
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Plan, Source
from forecast_platform.experiment.progress import Listener
from forecast_platform.folder import Folder
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU
from forecast_platform.training.records import Job
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.steps.blending import blend_members
from forecast_platform.workflow.steps.reweighing import reweigh_members
from forecast_platform.workflow.workers import Workers
from made_up import problem_of

STEPS, TEST = 100, 20


def weights_before_and_after(folder, slope, refit=True, **task):
    """Random walks, on which ets and theta tie, until a trend that only ets follows in full."""
    walks = np.random.default_rng(0).standard_normal((STEPS, 30)).cumsum(0) + 100
    walks[-TEST:] += slope * np.arange(TEST)[:, None]
    table = pd.DataFrame(walks).add_prefix("s").assign(day=pd.date_range("2024-01-01", periods=STEPS))
    problem = problem_of(table, horizon=3, metric="mae", adjust=False, **task)
    plan = Plan(
        **dict.fromkeys(("register_as", "tracking_uri", "workers", "gpus_per_worker", "budget")),
        **{"key": "k", "command": "run", "created": 0, "notes": (), "seed": 0, "levels": (80.0,)},
        source=Source(label="walks", location=None, fingerprint=fingerprint(problem.panel), spec={}),
        task=problem.task,
        refit=refit,
    )
    experiment = Experiment.create(Folder.at(folder), plan, problem)
    for number, model in enumerate(["ets", "theta"]):
        job = Job(kind="baseline", number=number, model=model, settings={}, seed=0, refit=refit)
        experiment.record(Trainer(experiment.training, CPU).run(job))
    session, weights = Session(experiment, None, Listener(), Workers({}, Listener())), []
    for step in (blend_members, reweigh_members):
        step(session)
        weights.append({bag[0].job.model: weight for bag, weight in session.members})
    return weights


def test_the_latest_rows_move_the_delivered_weights_and_not_the_scored(tmp_path):
    (calm, _), (scored, delivered) = (weights_before_and_after(tmp_path / str(s), s) for s in (0, 3))
    assert scored == calm and scored["ets"] < 0.6
    assert list(delivered) == list(scored) and sum(delivered.values()) == pytest.approx(1)
    assert delivered["ets"] > 0.8 and delivered["theta"] > 0


@pytest.mark.parametrize("options", [{"refit": False}, {"split": "rest,10,0"}])
def test_the_weights_stay_with_no_refit_or_no_test_part(tmp_path, options):
    scored, delivered = weights_before_and_after(tmp_path, 1, **options)
    assert delivered == scored
