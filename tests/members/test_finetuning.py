"""Fine-tuning Chronos-2, on a tiny random model."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import forecast_platform as fp
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.members.arrays import unpack
from forecast_platform.members.pretrained import PretrainedMember
from forecast_platform.members.pretrained.checkpoints import Checkpoint
from forecast_platform.members.pretrained.finetuning import training_groups
from forecast_platform.members.pretrained.inputs import View
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.workflow.steps import finetuning
from made_up import bag_of, problem_of, trained, waves
from tiny_chronos import member_of, tiny_chronos, tiny_timesfm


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
