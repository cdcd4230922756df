import numpy as np
import pytest
import torch

from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.arrays import packed, unpack
from forecast_platform.members.trainer import Trainer
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.settings import Settings
from forecast_platform.training.corruption import corrupt
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.inference import point
from forecast_platform.training.optimiser import AdamW, learning_rate
from forecast_platform.training.records import Job
from forecast_platform.training.sampling import Sampler
from forecast_platform.training.shapes import shape_of, suited
from made_up import COVARIATES, bag_of, problem_of, ragged, shops, trained, waves

QUICK = {"max_steps": 20, "check_every": 10, "batch_size": 16}


def test_a_seed_fixes_the_result_and_leaves_the_callers_random_state():
    problem, state = problem_of(waves()), torch.get_rng_state()
    first, again, other = (trained(problem, "weits", seed=seed, **QUICK).arrays for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("model", ["weits", "tide", "treedrnet", "catn", "hcan+dlinear", "ridge"])
def test_the_test_part_changes_no_weight_and_no_validation_score(model):
    table = shops()
    changed, late = table.copy(), table["ds"] >= table["ds"][192]
    changed.loc[late, ["y", "price", "visits"]] *= -7
    changed.loc[late, "event"] = "new"
    settings = {} if model == "ridge" else QUICK
    first, second = (trained(problem_of(t, data=COVARIATES), model, **settings) for t in (table, changed))
    assert first.attempt.status == "finished"
    assert first.arrays == second.arrays
    assert first.attempt.validation == second.attempt.validation


def test_a_forecast_sees_no_target_or_past_covariate_from_its_origin_on():
    table, indices = shops(), WindowIndex(np.array([0]), np.array([200]))
    table.loc[197:199, ["y", "visits"]] = np.nan
    problem = problem_of(table, data=COVARIATES)
    model = bag_of(trained(problem, "tide", **QUICK), problem).member.models[0]

    def forecast(columns, rows):
        changed = table.copy()
        changed.loc[rows, columns] += 0.5
        return point(model, WindowDataset(problem_of(changed, data=COVARIATES)), indices)

    before = point(model, WindowDataset(problem), indices)
    assert torch.equal(before, forecast(["y", "visits"], slice(200, 239)))
    assert not torch.equal(before, forecast(["visits"], slice(190, 196)))
    assert not torch.equal(before, forecast(["price"], slice(200, 205)))


def test_it_stops_early_and_keeps_the_best_weights():
    noise = waves(200, noise=50)
    settings = {"max_steps": 2000, "check_every": 5, "patience": 3, "learning_rate": 0.02}
    attempt = trained(problem_of(noise), "dlinear", **settings).attempt
    best = min(attempt.curve, key=lambda check: check.score)
    assert (attempt.best_step, attempt.steps) == (best.step, best.step + 15)
    assert attempt.score == pytest.approx(best.score, rel=1e-5)


@pytest.mark.parametrize("rate", [1e3, 1e30])
def test_divergence_is_a_failure(rate):
    outcome = trained(problem_of(waves()), "treedrnet", learning_rate=rate, **QUICK)
    assert (outcome.attempt.status, outcome.arrays) == ("failed", b"")
    assert outcome.attempt.reason.startswith("Diverged")


def test_running_out_of_memory_is_a_failure():
    attempt = trained(problem_of(waves()), "tide", hidden_size=2**42).attempt
    assert (attempt.status, attempt.reason[:13]) == ("failed", "Out of memory")


def test_pruning_the_clock_and_the_callers_errors():
    trainer = Trainer(problem_of(waves()), CPU)
    job = Job(kind="trial", number=0, model="dlinear", settings=QUICK, seed=0)
    pruned = trainer.run(job, on_check=lambda check: False).attempt
    assert (pruned.status, pruned.steps) == ("pruned", 10)
    hurried = trainer.run(job, seconds=1e-9).attempt
    assert (hurried.status, hurried.steps, hurried.reason) == ("finished", 1, "Cut short by the time budget.")
    with pytest.raises(ZeroDivisionError):
        trainer.run(job, on_check=lambda check: 1 / 0)


def test_a_refit_learns_from_the_latest_rows():
    table = waves()
    changed = table.assign(s0=table["s0"].where(table.index < 340, 3.0))
    first, second = (trained(problem_of(t), "dlinear", refit=True, **QUICK).arrays for t in (table, changed))
    for part, same in (("weights", True), ("refit", False)):
        ours, theirs = unpack(first, part), unpack(second, part)
        assert all(torch.equal(ours[key], theirs[key]) for key in ours) == same


def test_a_refit_goes_on_from_the_scored_weights_for_the_share_of_rows_that_are_new():
    settings = {"max_steps": 100, "check_every": 100, "learning_rate": 1e-9, "averaging": 0.0}
    problem = problem_of(waves(), split="0.6,0.2,0.2")
    outcome = trained(problem, "dlinear", refit=True, **settings)
    assert (outcome.attempt.refit_steps, outcome.attempt.all_steps) == (40, 140)

    job = outcome.attempt.job.model_copy(update={"seed": 1, "steps": 5, "refit": False})
    scored = unpack(outcome.arrays, "weights")
    (continued,) = Trainer(problem.whole(), CPU).run_pack([job], starts={job.number: packed(scored)})
    torch.testing.assert_close(unpack(continued.arrays, "weights"), scored)


@pytest.mark.parametrize(("model", "steps"), [("treedrnet", 100), ("dlinear", 30)])
def test_a_refit_starts_afresh_if_its_network_sees_a_category_that_is_new(model, steps):
    table = waves(series=1)
    table["event"] = np.where(table.index < 350, np.where(table.index % 3, "none", "sale"), "strike")
    problem = problem_of(table, data={"known": ("event",)})
    attempt = trained(problem, model, refit=True, max_steps=100, check_every=100).attempt
    assert attempt.status == "finished" and attempt.refit_steps == pytest.approx(steps, abs=1)


def test_a_block_bootstrap_leaves_out_about_a_third_in_runs_and_differs_by_seed():
    problem = problem_of(waves(4000, series=1))
    shape = shape_of(suited(Recipe.of("dlinear"), problem), problem)
    samplers = [
        Sampler(problem, shape, Settings(), *how) for how in (("none", 0), ("block", 1), ("block", 2))
    ]
    everything, first, second = (set(one.windows(next(one.batches(100_000))).origins) for one in samplers)
    assert everything == set(range(shape.lookback, 2800 - 6 + 1))
    assert first != second and 0.5 < len(first) / len(everything) < 0.75
    assert np.mean([origin + 1 in first for origin in first]) > 0.95


def test_ranks_share_out_one_batch():
    problem = problem_of(waves())
    shape = shape_of(suited(Recipe.of("dlinear"), problem), problem)
    whole = next(Sampler(problem, shape, Settings(), "none", 0).batches(8))
    for rank in (0, 1):
        assert list(next(Sampler(problem, shape, Settings(), "none", 0).batches(8, rank, 2))) == list(
            whole[rank::2]
        )


@pytest.mark.parametrize("gaps", [False, True])
def test_ridge_is_the_least_squares_fit_to_the_observed_targets(gaps):
    table = waves(300, series=2, noise=0.5)
    if gaps:
        table.loc[np.arange(20, 200, 17), "s0"] = np.nan
    problem = problem_of(table, horizon=3, lookback=10, season=1)
    weight = unpack(trained(problem, "ridge", lookback=10, penalty=1e-3).arrays, "weights")["network.weight"]

    values = table.iloc[:210, 1:]
    values = (values - values.mean()) / values.std(ddof=0)
    history = np.array([values[s].ffill()[o - 10 : o] for s in values for o in range(10, 208)])
    future = np.array([values[s][o : o + 3] for s in values for o in range(10, 208)])
    mean = history.mean(1, keepdims=True)
    for step in range(3):
        seen = ~np.isnan(future[:, step])
        x, y = (history - mean)[seen], (future - mean)[seen, step]
        expected = np.linalg.solve(x.T @ x + 1e-3 * len(history) * np.eye(10), x.T @ y)
        np.testing.assert_allclose(weight[:, step], expected, atol=1e-4)


def test_ridge_chosen_on_validation_equals_ridge_given_that_choice():
    problem = problem_of(ragged([400, 150, 60]))
    chosen = trained(problem, "ridge")
    assert chosen.attempt.job.settings["lookback"] < max(problem.lookbacks)
    given = trained(problem, "ridge", **chosen.attempt.job.settings)
    torch.testing.assert_close(
        unpack(chosen.arrays, "weights"), unpack(given.arrays, "weights"), atol=1e-3, rtol=0
    )


def corrupted(kind, level):
    torch.manual_seed(0)
    clean = 1 + torch.rand(1000, 2, 50)
    return clean, corrupt(clean, kind, level)


def test_multiplicative_noise_is_in_proportion_to_each_value():
    clean, noisy = corrupted("multiplicative", 0.05)
    assert float((noisy / clean).std()) == pytest.approx(0.05, rel=0.02)


def test_a_swap_takes_one_stretch_of_random_length_from_another_example():
    clean, swapped = corrupted("swap", 0.4)
    changed = swapped != clean
    assert torch.equal(swapped[changed], clean.roll(1, 0)[changed])
    assert set(changed.sum(-1).flatten().tolist()) == set(range(1, 21))
    assert (changed[..., 0] + (changed[..., 1:] & ~changed[..., :-1]).sum(-1) == 1).all()
    assert changed.any(0).all()


@pytest.mark.parametrize("level", [0.3, 1.0])
def test_a_spike_is_one_step_of_5_to_20_times_the_largest_value(level):
    clean, spiked = corrupted("spikes", level)
    counts = (spiked != clean).sum(-1)
    assert counts.max() == 1
    assert float(counts.float().mean()) == pytest.approx(level, abs=0.05)
    sizes = ((spiked - clean).sum(-1) / clean.amax(-1))[counts > 0]
    extremes = [sizes.min(), sizes.abs().min(), sizes.max()]
    assert [float(size) for size in extremes] == pytest.approx([-20, 5, 20], abs=0.3)


def test_white_noise_falls_on_a_share_of_the_steps():
    clean, noisy = corrupted("white", 0.2)
    changed = noisy != clean
    assert float(changed.float().mean()) == pytest.approx(0.2, rel=0.05)
    assert float((noisy - clean)[changed].std()) == pytest.approx(0.4, rel=0.02)


@pytest.mark.parametrize("kind", ["swap", "spikes", "white"])
def test_an_attack_strikes_the_series_of_an_example_at_the_same_steps(kind):
    clean, attacked = corrupted(kind, 0.4)
    assert torch.equal(*(attacked != clean).unbind(1))
    assert corrupt(torch.ones(1, 1, 1), kind, 1.0).shape == (1, 1, 1)


@pytest.mark.parametrize("kind", ["multiplicative", "swap", "spikes", "white"])
def test_corruption_reaches_training(kind):
    problem = problem_of(waves())
    assert (
        trained(problem, "dlinear", corruption=kind, **QUICK).arrays
        != trained(problem, "dlinear", **QUICK).arrays
    )


def test_the_optimiser_is_torchs_adamw():
    ours, theirs = (torch.linspace(-1, 1, 7).requires_grad_() for _ in range(2))
    fused, plain = AdamW([ours], weight_decay=0.1), torch.optim.AdamW([theirs], lr=0.05, weight_decay=0.1)
    for _ in range(5):
        fused.zero_grad()
        plain.zero_grad()
        (ours.exp().sum() + theirs.exp().sum()).backward()
        fused.step(0.05)
        plain.step()
    torch.testing.assert_close(ours, theirs)


def test_warm_up_then_linear_decay():
    config = Settings(learning_rate=1, warmup=0.1, schedule="linear")
    assert [learning_rate(config, step, 100) for step in (0, 9, 55)] == pytest.approx([0.1, 1, 0.5])
