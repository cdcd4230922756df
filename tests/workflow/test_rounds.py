"""A run's rounds: which bags they train, which replicas they keep, and when they end."""

from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

import forecast_platform as fp
from faults.running import runs_of
from forecast_platform.budget.command import Round, round_effort
from forecast_platform.data.store import fingerprint
from forecast_platform.ensembling.trainer import PackPlanner
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.history import EndedRound, History, Point
from forecast_platform.experiment.plan import Configuration, Plan, Source
from forecast_platform.experiment.progress import Listener
from forecast_platform.folder import Folder
from forecast_platform.members.arrays import packed_parts, unpack
from forecast_platform.members.effort import enlarged, lengthened
from forecast_platform.members.registry import recipe_of
from forecast_platform.models import registry
from forecast_platform.training.records import Attempt, Job, Outcome
from forecast_platform.workflow import allocation
from forecast_platform.workflow.session import Session
from forecast_platform.workflow.variants import Origin, planned_bags
from forecast_platform.workflow.weighing import families_of
from forecast_platform.workflow.workers import Workers
from made_up import problem_of, waves

PROBLEM = problem_of(waves(800))
SETTINGS = recipe_of(
    "tide",
    {"lookback": PROBLEM.lookbacks[2], "hidden_size": 8, "loss": "mae", "span": 1.0}
    | {"max_steps": 1000, "check_every": 50, "patience": 4},
).settings


def history_of(*rounds):
    """Each is its compute so far, its error, and the standard error of its gain."""
    return History(
        rounds=[
            EndedRound(
                point=Point(after="round", round=number, compute=compute, error=error),
                extension=0,
                seconds=1,
                standard_error=noise,
            )
            for number, (compute, error, noise) in enumerate(rounds, 1)
        ]
    )


@pytest.mark.parametrize(
    ("rounds", "stopped"),
    [
        ([(10, 0.9, 0)], False),
        ([(10, 0.9, 0), (30, 0.9, 0.001)], True),
        # The same, but validation cannot be sure of it; or the compute has hardly grown.
        ([(10, 0.9, 0), (30, 0.9, 0.01)], False),
        ([(10, 0.9, 0), (15, 0.9, 0.0)], False),
        ([(10, 0.9, 0), (30, 0.9, 0.01), (90, 0.895, 0.01)], True),
        # One round without a gain, after one with.
        ([(10, 0.9, 0), (30, 0.85, 0.01), (90, 0.85, 0.01)], False),
    ],
)
def test_gains_have_stopped_only_over_much_more_compute(rounds, stopped):
    assert history_of(*rounds).gains_have_stopped is stopped


@pytest.mark.parametrize(
    ("earlier", "seconds", "effort"),
    [([], 500, 1), ([138], 520, 2), ([200, 400], 1200, 4), ([138, 450], 90, 1), ([90, 10] * 5, 135, 1.5)],
)
def test_trials_train_longer_only_in_a_round_that_is_longer(earlier, seconds, effort):
    assert round_effort(earlier, seconds) == effort


def test_more_effort_lengthens_training_and_patience_but_leaves_what_is_pinned():
    def length(**how):
        settings = lengthened(recipe_of("tide", SETTINGS), 4, **how)
        return settings["max_steps"], settings["check_every"], settings["patience"]

    assert length(best_step=100) == (4000, 50, 16)
    assert length(best_step=900) == (4000, 100, 8)
    assert length(best_step=900, pinned={"patience"}) == (4000, 50, 4)


@pytest.mark.parametrize(
    ("model", "batch", "how", "expected"),
    [
        ("tide", 16, {}, (64, 2000)),
        ("tide", 128, {}, (256, 2828)),
        ("tide", 512, {}, (512, 4000)),
        # An earlier fit that had time for a quarter of its steps.
        ("tide", 16, {"used": 0.25}, (64, 1000)),
        ("tide", 16, {"pinned": {"batch_size"}}, (16, 4000)),
        ("tide", 16, {"pinned": {"max_steps"}}, (16, 1000)),
        ("hcan+tide", 16, {}, (16, 4000)),
    ],
)
def test_under_a_local_forecast_effort_goes_to_the_batch_first(model, batch, how, expected):
    recipe = recipe_of(model, {"local": True, "batch_size": batch, "max_steps": 1000})
    settings = lengthened(recipe, 4, **how)
    assert (settings["batch_size"], settings["max_steps"]) == expected


def test_lightgbm_gets_more_rows_while_there_are_any_and_else_more_trees():
    settings = {"rows": 1000, "trees": 70, "max_trees": 100, "learning_rate": 0.1}
    large, small = enlarged(settings, 8, 10**6), enlarged(settings, 8, 500)
    assert large["rows"] > 3000 and large["rows"] * large["max_trees"] == pytest.approx(8e5, rel=0.01)
    assert (small["rows"], small["max_trees"], small["trees"]) == (1000, 800, None)
    assert small["learning_rate"] < large["learning_rate"] < 0.1


def session_of(folder, fixed=(), seconds=None):
    space = {"model": "tide", "settings": {}, "start": {}, "fixed": dict.fromkeys(fixed), "shipped": True}
    plan = Plan(
        **dict.fromkeys(("register_as", "tracking_uri", "workers", "gpus_per_worker")),
        **{"key": "k", "command": "run", "created": 0, "notes": (), "seed": 0, "levels": (80.0,)},
        source=Source(label="waves", location=None, fingerprint=fingerprint(PROBLEM.panel), spec={}),
        task=PROBLEM.task,
        spaces=[space],
        replicas=16,
        budget=seconds,
        in_rounds=True,
    )
    session = Session(
        Experiment.create(Folder.at(folder), plan, PROBLEM), None, Listener(), Workers({}, Listener())
    )
    session.workers.cluster = SimpleNamespace(workers=2)
    return session


def record(session, job, error=0.1, **fields):
    """A fit whose saved forecast is off by so much everywhere."""
    fields = {"score": error, "seconds": 2.0, "steps": 1000, "best_step": 1000} | fields
    parts = {"weights": {"w": torch.ones(1)}, "saved": {"forecast": session.cells.actuals + error}}
    attempt = Attempt(job=job, status="finished", **fields)
    session.experiment.record(Outcome(attempt, packed_parts(parts)))
    return attempt


def trial(session, number=0, **fields):
    return record(
        session, Job(kind="trial", number=number, model="tide", settings=SETTINGS, seed=0), **fields
    )


def planned(session, **fields):
    planner = PackPlanner(PROBLEM, False, session.budget.left, 0.0, largest=1)
    return planned_bags(session, [(trial(session, **fields), 1.0)], planner)


def fill(session, bags, error_of=lambda bag: 0.1):
    experiment = session.experiment
    seats = allocation.allocate(experiment, bags)
    for seat in seats.seats:
        job = allocation.job_of(experiment.plan, seats, seat, seat.numbers[0])
        record(session, job, error_of(seats.bags[seat.bag]))


def values_of(bags, key):
    return {bag.settings[key] for bag, _ in bags}


def test_a_trials_replicas_differ_in_lookback_loss_and_span_unless_the_user_chose_them(tmp_path):
    free, pinned = (
        planned(session_of(tmp_path / "a")),
        planned(session_of(tmp_path / "b", ["lookback", "loss"])),
    )
    assert [size for _, size in free] == [4] * 4 and free[0][0].settings == SETTINGS
    assert [len(values_of(free, key)) for key in ("lookback", "loss", "span", "max_steps")] == [4, 2, 3, 1]
    assert [len(values_of(pinned, key)) for key in ("lookback", "loss", "span")] == [1, 1, 3]


@pytest.mark.parametrize(
    ("seconds", "best_step", "effort", "steps"),
    [(25, 1000, 1, 1000), (10**4, 1000, 8, 5657), (10**4, 50, 1, 1000)],
)
def test_spare_time_lengthens_replicas_only_where_the_trial_gained_from_its_length(
    tmp_path, seconds, best_step, effort, steps
):
    bags = planned(
        session_of(tmp_path, seconds=seconds), best_step=best_step, steps=min(best_step + 200, 1000)
    )
    assert {bag.effort for bag, _ in bags} == {effort} and bags[0][0].settings["max_steps"] == steps
    assert values_of(bags, "hidden_size") == ({8, 16} if effort > 1 else {8})


def test_a_later_round_lengthens_some_replicas_before_it_makes_up_their_number(tmp_path):
    efforts = []
    for number in (1, 2):
        session = session_of(tmp_path / str(number), seconds=25)
        session.round = Round(number)
        efforts.append(planned(session)[0][0].effort)
    assert efforts[0] == 1 and 2 < efforts[1] < 3


@pytest.mark.parametrize(("parameters", "width"), [(10**5, 32), (10**6, 8)])
def test_defaults_that_had_no_trial_are_widened_only_while_they_stay_small(parameters, width):
    job = Job(kind="replica", number=0, model="tide", settings=SETTINGS, seed=0)
    fit = Attempt(job=job, status="finished", parameters=parameters)
    origin = Origin(-1, Configuration(model="tide", settings=SETTINGS), frozenset())
    assert origin.variant(2, 32, PROBLEM, [fit]).settings["hidden_size"] == width


def test_a_users_network_may_have_a_list_of_widths(monkeypatch):
    class Layered(fp.Network):
        class Config(fp.Settings):
            hidden_size: tuple[int, ...] = (8, 4)

    monkeypatch.setattr(registry, "_added", {"layered": Layered})
    origin = Origin(-1, Configuration(model="layered", settings={"max_steps": 10}), frozenset())
    settings = origin.variant(2, 4, PROBLEM, []).settings
    assert (settings["hidden_size"], settings["max_steps"]) == ([8, 4], 40)


def test_variants_are_one_candidate_and_one_that_lags_far_has_no_share(tmp_path):
    session = session_of(tmp_path)
    fill(session, planned(session), lambda bag: 0.2 if bag.variant == 1 else 0.1)
    bags = [*allocation.trained_networks(session.experiment), [trial(session, 1)]]
    variants, lone = families_of(session, bags)
    assert sorted(variants.shares.values()) == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3])
    assert lone.shares == {4: 1}
    torch.testing.assert_close(variants.forecast, session.cells.actuals + 0.1)


def test_a_family_counts_as_searched_if_its_trial_left_the_defaults(tmp_path):
    session = session_of(tmp_path)
    job = Job(kind="trial", number=1, model="tide", settings=SETTINGS, searched={"dropout": 0.5}, seed=0)
    fill(session, planned_bags(session, [(trial(session), 1.0), (record(session, job), 1.0)]))
    bags = allocation.trained_networks(session.experiment)
    families = families_of(session, bags)
    origins = [allocation.origin_of(session.experiment, bags[min(one.shares)][0].job) for one in families]
    assert dict(zip(origins, (one.searched for one in families), strict=True)) == {0: False, 1: True}


def test_a_later_round_keeps_the_earlier_replicas_until_it_ends_and_then_the_weightiest(tmp_path):
    session = session_of(tmp_path, seconds=10**4)
    experiment = session.experiment
    fill(session, planned(session, best_step=50, steps=250))
    first = {bag[0].job.bag for bag in allocation.stored_bags(experiment)}
    fill(session, planned(session))
    assert sum(map(len, allocation.stored_bags(experiment))) == 32

    later = {bag[0].job.bag for bag in allocation.stored_bags(experiment)} - first
    allocation.keep_weightiest(experiment, dict.fromkeys(first, 0.025) | dict.fromkeys(later, 0.225))
    kept = [replica for bag in allocation.stored_bags(experiment) for replica in bag]
    assert (len(kept), sum(replica.job.bag in later for replica in kept)) == (16, 12)
    assert {allocation.origin_of(experiment, replica.job) for replica in kept} == {0}
    for replica in experiment.attempts("replica"):
        assert bool(experiment.arrays(replica.job, lambda arrays: unpack(arrays, "weights"))) == (
            replica in kept
        )


def test_at_one_effort_each_variant_is_trained_once(tmp_path):
    session, variants = session_of(tmp_path, seconds=10**4), []
    for _ in range(3):
        fill(session, bags := planned(session, best_step=50, steps=250))
        variants.append([bag.variant for bag, _ in bags])
    assert variants == [[0, 1, 2, 3], [4, 5], []]


def test_every_trial_may_join_the_blend_as_far_as_its_weights_can_be_stored(tmp_path):
    session = session_of(tmp_path)
    small = [trial(session, n, error=1 + n, parameters=1000) for n in range(9)]
    assert allocation.shortlist(small) == small and len(allocation.trained_networks(session.experiment)) == 9
    large = [one.model_copy(update={"parameters": 10**7}) for one in small]
    assert allocation.shortlist(large) == large[:6]


@pytest.mark.slow
def test_a_run_on_small_data_ends_when_its_gains_do_and_a_resume_buys_more(tmp_path):
    options = {"horizon": 6, "models": "tide", "max_steps": 10, "settings": {"hidden_size": 8}, "workers": 1}
    result = fp.run(waves(200, noise=0.5), **options, trials=1, time_budget="1h", workspace=tmp_path)
    assert (result.stopped_by, result.replicas) == ("gains", 40) and result.rounds > 1
    assert len(Experiment(Folder.at(result.directory)).attempts("replica")) > 40
    assert sum(member.replicas for member in result.members if member.model == "tide") <= 41
    assert "had stopped lowering" in result.verdict
    computes = [point.compute for point in result.error_by_compute]
    assert computes == sorted(computes) and len(computes) == 2 + result.rounds
    assert "Error against compute" in Path(result.report_file).read_text()
    (parent,) = (r for r in runs_of(result.tracking_uri, result.directory) if "stopped_by" in r.data.params)
    assert parent.data.params["stopped_by"] == "gains" and "relative_error_by_compute" in parent.data.metrics

    hurried = fp.resume(time_budget="1s", workspace=tmp_path)
    assert (hurried.stopped_by, hurried.steps, hurried.replicas) == ("budget", result.steps, 40)
    pd.testing.assert_frame_equal(hurried.forecast, result.forecast, rtol=0.02)

    more = fp.resume(result.name, time_budget="1h", trials=2, workspace=tmp_path)
    assert more.rounds > result.rounds and (sum(more.trials.values()), more.replicas) == (2, 40)
