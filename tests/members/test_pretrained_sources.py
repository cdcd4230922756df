"""Naming and reading pretrained models, and refusing those that cannot run."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import safetensors.torch
import torch

import forecast_platform as fp
from forecast_platform.cli.commands import _completed
from forecast_platform.members.pretrained import sources
from forecast_platform.members.pretrained.checkpoints import Checkpoint
from made_up import waves
from tiny_chronos import tiny_chronos, tiny_timesfm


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
