import math
import time

import pytest
import torch
import yaml
from ray import tune
from ray.tune.schedulers import (
    ASHAScheduler,
    FIFOScheduler,
    HyperBandScheduler,
    MedianStoppingRule,
    PopulationBasedTraining,
)

from clusters import QUICK, Recorder, fragile_registered, several_nodes, small_problem
from forecast_platform.cluster import connect
from forecast_platform.errors import WorkError
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU
from forecast_platform.tuning.space import Space, completed, load_spaces
from forecast_platform.tuning.tuner import search

PROBLEM = small_problem()
RATES = {"learning_rate": {"low": 1e-4, "high": 1e-1, "log": True}}
ENDURING = RATES | {"max_steps": 120, "patience": 100}


@pytest.fixture(autouse=True)
def _fragile():
    with fragile_registered():
        yield


def run(cluster, tmp_path, settings, *, trials=None, deadline=math.inf, on_check=None, **options):
    file, heard = tmp_path / "space.yaml", Recorder(on_check)
    file.write_text(yaml.safe_dump({"model": "fragile", "settings": QUICK | settings}))
    spaces = load_spaces(["fragile"], [file], PROBLEM, {})
    search(cluster, PROBLEM, spaces, heard, trials=trials, deadline=deadline, **options)
    return heard.attempts


class StopAtOnce(FIFOScheduler):
    def on_trial_result(self, tune_controller, trial, result):
        return self.STOP


class Pausing(FIFOScheduler):
    def on_trial_result(self, tune_controller, trial, result):
        return self.PAUSE


def alone(job, **settings):
    """The same job, trained here with no pause."""
    job = job.model_copy(update={"settings": job.settings | {"marker": ""} | settings})
    return Trainer(PROBLEM, CPU).run(job).attempt


def check_pauses_change_nothing(cluster):
    """A network goes on from its checkpoint, and LightGBM, which has none, is fitted again."""
    heard, fixed = Recorder(), {"fragile": QUICK, "lightgbm": {"max_trees": 30, "rows": 2000}}
    spaces = load_spaces(list(fixed), [], PROBLEM, fixed)
    search(cluster, PROBLEM, spaces, heard, trials=2, deadline=math.inf, scheduler=Pausing())
    for attempt in heard.attempts:
        job = attempt.job.model_copy(update={"settings": attempt.job.settings | {"trees": None}})
        again = Trainer(PROBLEM, CPU).run(job if job.model == "lightgbm" else attempt.job)
        assert again.arrays == heard.outcomes[job.number].arrays
        assert again.attempt.curve == attempt.curve
    assert len(heard.checks) == sum(len(attempt.curve) for attempt in heard.attempts) == 4 + 3


class TestOnOneMachine:
    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(tmp_path_factory):
        with connect("local", log=tmp_path_factory.mktemp("ray") / "ray.log", workers=2) as cluster:
            yield cluster

    def test_trials_share_actors_and_a_failure_does_not_stop_them(self, cluster, tmp_path, capfd):
        settings = RATES | {"fault": {"choices": ["none", "raise"]}, "marker": str(tmp_path / "seen")}
        checks = []
        attempts = run(cluster, tmp_path, settings, trials=10, on_check=lambda _, check: checks.append(check))
        assert sorted(attempt.job.number for attempt in attempts) == list(range(10))
        for attempt in attempts:
            assert (attempt.status == "failed") == (attempt.job.searched["fault"] == "raise")
        assert {a.reason for a in attempts if a.status == "failed"} == {"ArithmeticError: as asked"}
        assert len(checks) == sum(len(attempt.curve) for attempt in attempts) > 0
        assert len(list(tmp_path.glob("seen.*"))) <= cluster.workers
        assert capfd.readouterr() == ("", "")

    def test_a_trial_has_the_defaults_that_follow_from_the_data(self, cluster):
        heard, spaces = Recorder(), load_spaces(["weits"], [], PROBLEM, {"weits": {"max_steps": 2}})
        search(cluster, PROBLEM, spaces, heard, trials=1, deadline=math.inf)
        assert heard.attempts[0].job.settings == completed("weits", {"max_steps": 2}, PROBLEM)

    @pytest.mark.slow
    @pytest.mark.parametrize("scheduler", ["median", "asha", "none", ASHAScheduler, MedianStoppingRule])
    def test_schedulers_stop_only_the_trials_that_lag(self, cluster, tmp_path, scheduler):
        if not isinstance(scheduler, str):
            scheduler = scheduler(time_attr="training_iteration", grace_period=2)
        rates = {"learning_rate": {"choices": [1e-7, 2e-7, 3e-7, 4e-7, 5e-7, 1e-2, 2e-2, 3e-2, 4e-2]}}
        settings = rates | {"max_steps": 100, "patience": 100}
        attempts = run(cluster, tmp_path, settings, trials=9, scheduler=scheduler, sampler="random")
        pruned = [attempt for attempt in attempts if attempt.status == "pruned"]
        assert bool(pruned) == (scheduler != "none")
        assert all(a.steps == a.curve[-1].step and a.score == min(c.score for c in a.curve) for a in pruned)
        assert min(attempts, key=lambda attempt: attempt.score).job.searched["learning_rate"] >= 1e-2
        if isinstance(scheduler, str):
            assert 0 not in [attempt.job.number for attempt in pruned], "the defaults are never stopped"

    @pytest.mark.slow
    def test_a_trial_that_is_paused_at_each_check_ends_as_one_that_is_not(self, cluster):
        check_pauses_change_nothing(cluster)

    @pytest.mark.slow
    @pytest.mark.parametrize("named", [True, False])
    def test_hyperband_stops_the_worse_and_the_better_go_on(self, cluster, tmp_path, named):
        scheduler = "hyperband" if named else HyperBandScheduler(max_t=9)
        settings = ENDURING | {"marker": str(tmp_path / "seen")}
        attempts = run(cluster, tmp_path, settings, trials=17 + named, scheduler=scheduler, sampler="random")
        # The brackets take 3 trials, then 5 of which 2 go on, then 9 of which 3 and then 1 go on.
        attempts.sort(key=lambda attempt: attempt.job.number)
        second, full = attempts[3 + named : 8 + named], 120 if named else 90
        second.sort(key=lambda attempt: attempt.curve[2].score)
        assert [(a.status, a.steps) for a in second] == [("finished", full)] * 2 + [("pruned", 30)] * 3
        assert sorted(attempt.steps for attempt in attempts[-9:]) == [*[10] * 6, 30, 30, full]
        for attempt in second[:2]:
            assert attempt.curve == alone(attempt.job).curve[: full // 10]
        assert len(list(tmp_path.glob("seen.*"))) <= cluster.workers + 1, "actors are reused"
        assert len(list(cluster.scratch.glob("*.safetensors"))) < len(attempts)

    @pytest.mark.slow
    @pytest.mark.parametrize("kind", ["named", "flat", "nested and synchronous"])
    def test_under_pbt_a_trial_that_cannot_learn_becomes_a_clone(self, cluster, tmp_path, kind):
        mutations = {"learning_rate": tune.uniform(1e-2, 2e-2)}
        scheduler = PopulationBasedTraining(
            time_attr="training_iteration",
            perturbation_interval=2,
            hyperparam_mutations=mutations if kind == "flat" else {"settings": mutations},
            synch="synchronous" in kind,
        )
        settings = ENDURING | {"learning_rate": {"choices": [1e-3, 1e-7, 1e-2, 2e-2]}}
        attempts = run(
            cluster, tmp_path, settings, trials=4, scheduler="pbt" if kind == "named" else scheduler
        )
        assert sorted(attempt.job.number for attempt in attempts) == [0, 1, 2, 3]
        assert {(attempt.status, attempt.steps) for attempt in attempts} == {("finished", 120)}
        firsts = [attempt.curve[0] for attempt in attempts]
        assert len(set(firsts)) < 4, "a clone has the checks of its source"
        assert alone(attempts[0].job, learning_rate=1e-7).curve[0] not in firsts
        assert kind == "named" or {a.job.settings["learning_rate"] for a in attempts} - {1e-3, 1e-2, 2e-2}
        assert all(a.job.searched["learning_rate"] == a.job.settings["learning_rate"] for a in attempts)

    @pytest.mark.slow
    def test_a_later_round_goes_on_from_the_checkpoint_of_a_good_trial(self, cluster):
        fixed = {"check_every": 500, "batch_size": 16, "learning_rate": 1e-5}
        spaces, kept = [Space(model="fragile", settings={}, fixed=fixed, start={})], {}
        options, first, second = {"deadline": time.time() + 600, "checkpoints": kept}, Recorder(), Recorder()
        search(cluster, PROBLEM, spaces, first, trials=1, **options)
        assert list(kept) == [0]
        search(cluster, PROBLEM, spaces, second, trials=2, done=first.attempts, effort=2, **options)
        (parent,), (child,) = first.attempts, second.attempts
        assert (child.job.continues, child.steps, list(kept)) == (0, 2 * parent.steps, [1])
        assert child.earlier_seconds == parent.seconds < child.seconds
        assert [*parent.curve, *second.checks] == list(child.curve) == list(alone(child.job).curve)

    @pytest.mark.slow
    def test_an_actor_whose_cuda_context_broke_is_replaced(self, cluster, tmp_path):
        settings = RATES | {"fault": "cuda once", "marker": str(tmp_path / "broken")}
        assert [a.status for a in run(cluster, tmp_path, settings, trials=4, scheduler="none")] == [
            "finished"
        ] * 4
        assert (tmp_path / "broken").exists()

    @pytest.mark.slow
    def test_an_error_in_a_callback_stops_the_search_and_frees_the_workers(self, cluster, tmp_path):
        def full(job, check):
            raise OSError("No space left on device")

        endless = {"fault": "slow", "max_steps": 10**6, "patience": 10**6}
        with pytest.raises(OSError, match="No space"):
            run(cluster, tmp_path, RATES | endless, trials=4, on_check=full)
        assert [a.status for a in run(cluster, tmp_path, RATES, trials=2)] == ["finished"] * 2

    @pytest.mark.slow
    def test_a_trial_that_keeps_killing_its_worker_fails_alone(self, cluster, tmp_path, capfd):
        settings = {"fault": {"choices": ["none", "die", "die once"]}, "marker": str(tmp_path / "died")}
        attempts = {a.job.searched["fault"]: a for a in run(cluster, tmp_path, settings, trials=3)}
        assert attempts["none"].status == attempts["die once"].status == "finished"
        assert attempts["die"].status == "failed"
        assert "died 3 times" in attempts["die"].reason
        assert capfd.readouterr() == ("", "")

    @pytest.mark.slow
    def test_a_deadline_cuts_endless_trials_short(self, cluster, tmp_path):
        endless = {"fault": "slow", "max_steps": 10**6, "patience": 10**6}
        attempts = run(cluster, tmp_path, RATES | endless, deadline=time.time() + 25)
        first = min(attempts, key=lambda attempt: attempt.job.number)
        assert (first.status, first.reason) == ("finished", "Cut short by the time budget.")


@pytest.mark.slow
def test_trials_can_be_data_parallel(tmp_path):
    with connect("local", log=tmp_path / "ray.log", workers=2, workers_per_trial=2) as cluster:
        attempts = run(cluster, tmp_path, RATES | {"marker": str(tmp_path / "seen")}, trials=4)
        endless = RATES | {"fault": "slow", "max_steps": 10**6, "patience": 10**6}
        stopped = run(cluster, tmp_path, endless, trials=2, scheduler=StopAtOnce())
    assert len(attempts) == 4
    assert "failed" not in {attempt.status for attempt in attempts}
    assert [(attempt.status, attempt.steps) for attempt in stopped] == [("pruned", 10)] * 2
    assert len(list(tmp_path.glob("seen.*"))) == 2


@pytest.mark.slow
def test_checkpoints_travel_between_a_node_and_the_drivers(tmp_path):
    with several_nodes({"num_cpus": 1}) as nodes, connect(nodes.address, log=tmp_path / "ray.log") as cluster:
        check_pauses_change_nothing(cluster)


@pytest.mark.slow
def test_a_search_on_gpus_outlives_a_node(tmp_path):
    with several_nodes({"num_gpus": 1}, {"num_gpus": 1}) as nodes:
        busy = set()

        def remove_a_node(job, check):
            busy.add(job.number)
            if len(busy) > 2 and len(nodes.worker_nodes) == 2:
                nodes.remove_node(next(iter(nodes.worker_nodes)), allow_graceful=False)

        with connect(nodes.address, log=tmp_path / "ray.log") as cluster:
            assert (cluster.workers, cluster.gpus_per_worker) == (2, 0.25)
            attempts = run(cluster, tmp_path, RATES | {"fault": "slow"}, trials=8, on_check=remove_a_node)
        assert len(nodes.worker_nodes) == 1
    assert len(attempts) == 8
    assert "failed" not in {attempt.status for attempt in attempts}


@pytest.mark.slow
def test_a_gpu_without_cuda_is_an_error_and_so_is_a_cluster_that_is_gone(tmp_path):
    with (
        several_nodes({"num_gpus": 1}, logical="") as nodes,
        connect(nodes.address, log=tmp_path / "ray.log") as cluster,
    ):
        if not torch.cuda.is_available():
            with pytest.raises(WorkError, match=r"given a GPU, but .*CUDA.*--gpus-per-worker 0"):
                run(cluster, tmp_path, RATES, trials=2)
        nodes.remove_node(next(iter(nodes.worker_nodes)))
        cluster.worker_timeout = 8
        with pytest.raises(WorkError, match="lost its workers"):
            run(cluster, tmp_path, RATES, trials=1)
