"""The pretrained members, on tiny random models."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import safetensors.torch
import torch

import forecast_platform as fp
from forecast_platform.cli.commands import _completed
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.table import forecast_tables
from forecast_platform.members.arrays import unpack
from forecast_platform.members.base import FitContext
from forecast_platform.members.planning import planned_jobs
from forecast_platform.members.pretrained import PretrainedMember, sizing, sources
from forecast_platform.members.pretrained.checkpoints import Checkpoint
from forecast_platform.members.pretrained.families import Chronos2
from forecast_platform.members.pretrained.finetuning import training_groups
from forecast_platform.members.pretrained.inputs import View
from forecast_platform.members.registry import recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Job
from forecast_platform.workflow.steps import finetuning
from made_up import COVARIATES, bag_of, fitted_of, problem_of, shops, trained, waves
from tiny_chronos import tiny_chronos, tiny_timesfm

WINDOWS = WindowIndex(np.array([0, 1]), np.array([200, 20]))


def signed(steps=400, series=3):
    """No floor at 0 touches its forecasts."""
    table = waves(steps, series)
    return table.assign(**{name: table[name] - table[name].mean() for name in table.columns[1:]})


def member_of(problem, source, **settings):
    outcome = trained(problem, "pretrained", source=source, **settings)
    assert outcome.attempt.status == "finished", outcome.attempt.reason
    return bag_of(outcome, problem).member


def assert_close(found, expected):
    torch.testing.assert_close(found, expected.sort(-2).values, atol=1e-4, rtol=1e-4)


@pytest.fixture
def shown(monkeypatch):
    """Every group that Chronos-2 is given in this process."""
    groups, forecast = [], Chronos2.forecast

    def counted(family, network, batch, horizon):
        groups.extend(batch)
        return forecast(family, network, batch, horizon)

    monkeypatch.setattr(Chronos2, "forecast", counted)
    return groups


@pytest.fixture
def token_seconds(monkeypatch):
    """In place of the measured time, so that nothing here depends on the machine."""

    def set_to(seconds):
        monkeypatch.setattr(
            PretrainedMember,
            "_costs",
            lambda member, problem: sizing.Costs(problem, member.shared.family, seconds),
        )

    return set_to


@pytest.fixture
def few_members(monkeypatch):
    """A `run` fits only the baselines beside its networks. The others would take most of its time."""
    monkeypatch.setattr(
        "forecast_platform.workflow.steps.members.planned_jobs",
        lambda problem, **options: planned_jobs(problem, **options | {"baselines_only": True}),
    )


@pytest.mark.parametrize("bolt", [False, True])
def test_chronos_forecasts_what_the_library_does_from_a_series_own_steps(bolt):
    from chronos import BaseChronosPipeline

    problem = problem_of(signed())
    member, dataset = member_of(problem, tiny_chronos(bolt), joint=False), WindowDataset(problem)
    library = BaseChronosPipeline.from_pretrained(tiny_chronos(bolt))
    for row, steps in enumerate([64, 20]):
        expected, _ = library.predict_quantiles(list(dataset.history(WINDOWS[row : row + 1], steps)), 6)
        assert_close(member.predict(dataset, WINDOWS)[0, row], expected[0].reshape(6, 9).T)


def test_jointly_it_is_the_library_s_cross_learning_with_covariates():
    from chronos import BaseChronosPipeline

    table = shops().assign(y=lambda t: t["y"] - 19 - 5 * t["unique_id"].str[-1].astype(int))
    problem = problem_of(table, data={"known": ("price",), "past": ("visits",)}, adjust=False)
    member, dataset = member_of(problem, tiny_chronos(), joint=True), WindowDataset(problem)
    windows = WindowIndex(np.arange(3), np.full(3, 200))
    batch = dataset.batch(windows, member.shape)
    known, past = batch.known.gather()[:, 0, :, 0], batch.past.gather()[:, 0, :, 0]
    inputs = [
        {
            "target": batch.history[i, 0],
            "past_covariates": {"price": known[i, :64], "visits": past[i]},
            "future_covariates": {"price": known[i, 64:]},
        }
        for i in range(3)
    ]
    library = BaseChronosPipeline.from_pretrained(tiny_chronos())
    together, alone = (
        torch.cat(library.predict_quantiles(inputs, 6, cross_learning=jointly)[0]).mT
        for jointly in (True, False)
    )
    assert_close(member.predict(dataset, windows[1:2])[0], together[1:2])
    assert (together - alone).abs().max() > 1e-3


def test_timesfm_forecasts_what_the_library_does_and_goes_on_from_its_median():
    from transformers import TimesFm2_5ModelForPrediction

    problem = problem_of(signed())
    member, dataset = member_of(problem, tiny_timesfm()), WindowDataset(problem)
    library = TimesFm2_5ModelForPrediction.from_pretrained(tiny_timesfm())
    for row, steps in enumerate([64, 20]):
        history = list(dataset.history(WINDOWS[row : row + 1], steps))
        with torch.no_grad():
            first = library(history, truncate_negative=False, force_flip_invariance=False).full_predictions
        found = member.predict(dataset, WINDOWS)[0, row]
        assert_close(found[:, :4], first[0, :, 1:].T)
        assert found.shape == (9, 6) and found.isfinite().all()
    assert member.requirements == ("transformers",) and (member.shape.known, member.block) == (0, 1)


def test_chronos_2_reads_the_covariates_ahead_and_sees_gaps_as_gaps(shown):
    table = shops()
    table.loc[190:192, "y"] = np.nan
    problem = problem_of(table, data=COVARIATES)
    dearer = problem_of(
        table.assign(price=table["price"] + (table["ds"] > table["ds"][199])), data=COVARIATES
    )
    member, bolt = (member_of(problem, tiny_chronos(b), joint=False) for b in (False, True))
    before, after = (member.predict(WindowDataset(one), WINDOWS)[0] for one in (problem, dearer))
    assert not torch.equal(before[0], after[0]) and torch.equal(before[1], after[1])
    assert shown[-1].history[0].isnan().nonzero().flatten().tolist() == [54, 55, 56]
    assert (bolt.shape.known, bolt.shape.past) == (0, 0)


@pytest.mark.parametrize(("alone", "joint"), [(0.9, False), (0.995, True), (1.1, True)])
def test_validation_chooses_between_joint_and_alone(alone, joint):
    context = FitContext(lambda member: 1.0 if member.block > 1 else alone)
    recipe, dataset = recipe_of("pretrained", {"source": tiny_chronos()}), WindowDataset(problem_of(waves()))
    assert PretrainedMember.fit(recipe, dataset, context).recipe.settings["joint"] is joint


def test_a_joint_forecast_depends_on_its_neighbours_and_on_neither_rows_order_nor_shards():
    table = shops(60, series=100)[["unique_id", "ds", "y"]]
    problem = problem_of(table)
    fitted = fitted_of(problem, "pretrained", source=tiny_chronos(), joint=True, windows=100)

    def forecast(rows, workers=1):
        table = forecast_tables(fitted, Asked(), rows, runner=Runner(workers=workers)).asked
        return table.set_index(["unique_id", "ds"])["forecast"]

    expected = forecast(table)
    pd.testing.assert_series_equal(forecast(table.sample(frac=1, random_state=0)), expected)
    pd.testing.assert_series_equal(forecast(table, workers=3), expected)
    other = forecast(table.assign(y=table["y"].mask(table["unique_id"] == "shop1", table["y"] ** 3)))
    assert not other["shop0"].equals(expected["shop0"]) and other["shop48"].equals(expected["shop48"])


def test_no_window_is_forecast_twice_and_an_attempt_holds_no_pretrained_weights(shown):
    problem = problem_of(waves())
    outcome = trained(problem, "pretrained", source=tiny_chronos(), joint=True, refit=True)
    assert len(shown) == len(problem.sample) / 3 and b"model." not in outcome.arrays
    calibrate(Blend((bag_of(outcome, problem),)), WindowDataset(problem))
    assert len(shown) == len(problem.sample) / 3


def test_it_takes_fewer_windows_and_then_less_history_as_time_is_short(token_seconds, tmp_path):
    token_seconds(1e-3)
    folder = Path(shutil.copytree(tiny_chronos(), tmp_path / "long"))
    config = json.loads((folder / "config.json").read_text())
    config["chronos_config"]["context_length"] = 512
    (folder / "config.json").write_text(json.dumps(config))
    problem = replace(problem_of(waves(1000)), neighbours=True)
    job = Job(kind="baseline", number=0, model="pretrained", settings={"source": str(folder)}, seed=0)

    def run(seconds, window_seconds=1.0):
        return Trainer(problem, CPU).run(job, seconds=seconds, window_seconds=window_seconds)

    # 512 steps are 34 tokens, and 288 are 20. Joint, alone and the test part each take a pass.
    roomy, tight = run(3.1), run(1.0)
    sizes = [[one.attempt.job.settings[key] for key in ("history", "windows")] for one in (roomy, tight)]
    assert sizes == [[512, 30], [288, 16]] and roomy.attempt.window_seconds == pytest.approx(0.034)
    assert unpack(roomy.arrays, "saved")["forecast"].isfinite().sum() == 30 * 6
    assert run(100, 0.021).attempt.job.settings["history"] == 288
    assert "Raise --time-budget" in run(100, 0.001).attempt.reason


@pytest.mark.parametrize("bf16", [False, True])
def test_fine_tuning_learns_repeats_by_seed_and_its_bundle_holds_the_adapter(tmp_path, monkeypatch, bf16):
    monkeypatch.setattr("forecast_platform.members.pretrained.finetuning.has_bf16", lambda _: bf16)
    problem, state = problem_of(waves(), metric="sql"), np.random.get_state()[1].copy()
    settings = {"source": tiny_chronos(), "joint": False}
    tuning = settings | {"finetune": True, "max_steps": 25, "learning_rate": 0.03, "batch_size": 16}
    untrained = trained(problem, "pretrained", **settings)
    tuned = trained(problem, "pretrained", refit=True, **tuning)
    assert tuned.attempt.score < 0.95 * untrained.attempt.score, tuned.attempt.reason
    assert (tuned.attempt.steps, len(tuned.attempt.curve)) == (25, 1)
    assert np.array_equal(np.random.get_state()[1], state)
    adapters = [
        torch.cat([w.flatten() for key, w in sorted(unpack(one.arrays, part).items()) if "lora_B" in key])
        for one, part in [
            (tuned, "weights"),
            (trained(problem, "pretrained", **tuning), "weights"),
            (tuned, "refit"),
        ]
    ]
    assert torch.equal(*adapters[:2]) and not torch.equal(adapters[0], adapters[2])

    blend = Blend((bag_of(tuned, problem),))
    forecaster = fp.Forecaster(Fitted.of(problem, blend, calibrate(blend, WindowDataset(problem))))
    forecaster.save(tmp_path)
    pd.testing.assert_frame_equal(fp.Forecaster.load(tmp_path).predict(), forecaster.predict())
    assert "peft" in blend.bags[0].member.requirements
    refused = trained(problem, "pretrained", source=tiny_timesfm(), finetune=True)
    assert "TimesFM 2.5 cannot be fine-tuned" in refused.attempt.reason


def test_fine_tuning_leaves_the_precision_of_later_products_alone(monkeypatch):
    monkeypatch.setattr("transformers.training_args.is_torch_tf32_available", lambda: True)
    before = torch.backends.fp32_precision
    tuned = trained(problem_of(waves()), "pretrained", source=tiny_chronos(), finetune=True, max_steps=1)
    assert (tuned.attempt.status, torch.backends.fp32_precision) == ("finished", before)


@pytest.mark.parametrize(
    ("window", "gpu", "step"), [(1e-4, False, 0.0096), (1e-4, True, 0.1), (0.01, True, 0.96)]
)
def test_short_histories_make_a_step_of_fine_tuning_no_quicker_than_a_gpus_launches(window, gpu, step):
    problem = problem_of(waves())
    recipe = member_of(problem, tiny_chronos()).recipe
    assert PretrainedMember.step_seconds(recipe, problem, window, gpu=gpu) == pytest.approx(step)


def test_fine_tuning_groups_series_of_like_length():
    """A group is cut at one step, where a much shorter series would have no history yet."""
    table = waves(series=16)
    table.iloc[:200, 1::2] = np.nan
    problem = problem_of(table)
    view = View(member_of(problem, tiny_chronos()).shape, columns=1, joint=True, gaps=True)
    groups = training_groups(WindowDataset(problem), view, seed=0)
    assert [len(group.history) for group in groups] == [8, 8]
    assert all(group.history.isfinite().all() for group in groups)


def test_a_run_scores_what_it_delivers_and_its_bundle_needs_no_folder(
    tmp_path, monkeypatch, shown, token_seconds, few_members
):
    token_seconds(1e-2)
    monkeypatch.setattr("forecast_platform.workflow.steps.connecting.replicas_wanted", lambda _: 0)
    folders = [shutil.copytree(one(), tmp_path / one.__name__) for one in (tiny_chronos, tiny_timesfm)]
    (folders[1] / "README.md").write_text("---\nlicense: mit\n---\n")
    noise, options = waves(600, noise=30), {"horizon": 6, "models": "ridge", "time_budget": "2m"}
    result = fp.run(noise, pretrained=",".join(map(str, folders)), workspace=tmp_path, **options)
    for folder in folders:
        shutil.rmtree(folder)

    used = [member.settings["source"] for member in result.members if member.model == "pretrained"]
    assert used and "pretrained" in fp.Forecaster.load(result.scored_bundle).models
    assert f"{folders[1]} (licence: mit) may have seen public data sets" in " ".join(result.notes)
    assert result.report_file and result.sampled["test"].windows < result.windows["test"]
    joint = [group.history.numpy().tobytes() for group in shown if len(group.history) > 1]
    # MLflow's example is forecast by the bundle, as it was loaded again.
    assert len(joint) <= len(set(joint)) + 1

    evaluated = fp.evaluate(result.scored_bundle, data=noise)
    assert evaluated.test == pytest.approx(result.test, rel=1e-5)
    written = pd.read_csv(result.forecast_file)
    np.testing.assert_allclose(result.forecaster.predict(noise)["forecast"], written["forecast"], atol=1e-3)
    assert fp.report(result)

    monkeypatch.setitem(sys.modules, "transformers", None)
    for call in (
        fp.Forecaster.load(result.bundle).predict,
        lambda: fp.run(noise, horizon=6, pretrained=True, workspace=tmp_path),
    ):
        with pytest.raises(fp.InputError, match=r"pip install '\.\[pretrained\]'"):
            call()


@pytest.mark.slow
def test_on_workers_a_run_searches_for_a_fine_tuned_model_and_refits_it(tmp_path, monkeypatch, few_members):
    from mlflow import MlflowClient

    monkeypatch.setattr(finetuning, "_STEPS", (5, 10))
    monkeypatch.setattr(finetuning, "_TRIALS", 2)
    folder = shutil.copytree(tiny_chronos(), tmp_path / "model")
    read = Checkpoint.read

    def read_once(source):
        """The workers then find no folder."""
        checkpoint = read(source)
        shutil.rmtree(folder)
        return checkpoint

    monkeypatch.setattr(Checkpoint, "read", read_once)
    noise, options = waves(200, noise=30), {"models": "dlinear", "trials": 1, "n": 1, "max_steps": 5}
    result = fp.run(
        noise, horizon=6, pretrained=folder, time_budget="20m", workers=1, workspace=tmp_path, **options
    )
    assert "in the best of 2 fine-tuning trials" in " ".join(result.notes)
    assert [member.model for member in result.members].count("pretrained") == 1
    client = MlflowClient(result.tracking_uri)
    experiment = client.get_run(result.mlflow_run_id).info.experiment_id
    runs = client.search_runs([experiment], "tags.kind = 'finetuning'")
    searched = ("learning_rate", "history", "max_steps")
    assert len({tuple(run.data.params[key] for key in searched) for run in runs}) == 2
    assert all({"score", "train_loss"} <= run.data.metrics.keys() for run in runs)
    assert fp.evaluate(result, workers=1).test == pytest.approx(result.test, rel=1e-4)
    assert "pretrained" in fp.refit(result, data=waves(220, noise=30), workspace=tmp_path).forecaster.models


def truncated(folder):
    (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:-100])


def rewritten(change):
    def spoil(folder):
        weights = safetensors.torch.load((folder / "model.safetensors").read_bytes())
        change(weights, min(weights))
        safetensors.torch.save_file(weights, folder / "model.safetensors")

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (shutil.rmtree, "There is no folder"),
        (
            lambda folder: (folder / "config.json").write_text("[]"),
            "is not a Chronos-2, Chronos-Bolt or TimesFM",
        ),
        (truncated, "is damaged: model.safetensors cannot be read"),
    ],
)
def test_a_missing_or_damaged_model_is_refused_before_any_training(tmp_path, spoil, message):
    spoil(folder := Path(shutil.copytree(tiny_chronos(), tmp_path / "model")))
    with pytest.raises(fp.InputError, match=message):
        fp.run(waves(), horizon=6, pretrained=folder, workspace=tmp_path / "runs")
    assert fp.list(workspace=tmp_path / "runs").empty


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict.pop, "it lacks the weight"),
        (lambda weights, name: weights[name].fill_(torch.nan), "are not numbers"),
        (lambda weights, name: weights.update({name: torch.ones(3)}), "do not fit"),
    ],
)
def test_weights_that_cannot_be_the_model_s_are_refused(tmp_path, change, message):
    rewritten(change)(folder := Path(shutil.copytree(tiny_chronos(), tmp_path / "model")))
    with pytest.raises(fp.InputError, match=message):
        Checkpoint.read(str(folder)).build()


def test_a_model_that_is_too_large_is_refused(monkeypatch):
    folder = tiny_chronos()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(fp.InputError, match="too large for the memory"):
        Checkpoint.read(folder)


def test_the_flag_takes_several_models_or_stands_alone_for_both_defaults(tmp_path, monkeypatch):
    words = ["--pretrained", "--json", "--pretrained", "a/b", "--pretrained"]
    assert list(_completed(words)) == ["--pretrained=", "--json", "--pretrained", "a/b", "--pretrained="]
    comma = str(shutil.copytree(tiny_chronos(), tmp_path / "a,b"))
    assert sources.sources_of(comma) == (comma,)
    assert sources.sources_of(Path(comma)) == (comma,)

    asked = []
    monkeypatch.setattr(sources, "_downloaded", lambda name: asked.append(name) or Path(tiny_chronos()))
    assert sources.sources_of(None) == sources.sources_of(False) == ()
    assert sources.sources_of(f"a/b, {tiny_timesfm()}") == ("a/b", tiny_timesfm()) and asked == ["a/b"]
    assert sources.sources_of("") == ("amazon/chronos-2", "google/timesfm-2.5-200m-transformers")
