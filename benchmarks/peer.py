"""neuralforecast's side of the benchmark. It runs in its own environment, and answers JSON lines."""

import itertools
import json
import logging
import statistics
import sys
import time
import warnings
from collections import defaultdict
from typing import Any

import pandas as pd
import torch
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MAE, MSE
from neuralforecast.models import NBEATS, TiDE

LOOKBACK, HORIZON, TRAIN, HELD = 720, 96, 8640, 2880
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False, "accelerator": "cpu"}


def model_of(name: str, **options: Any) -> Any:
    shared = {"h": HORIZON, "input_size": LOOKBACK, **QUIET, **options}
    if name == "nbeats":
        units = [[16, 16]] * 3
        return NBEATS(
            stack_types=["identity"] * 4, n_blocks=[5] * 4, mlp_units=units, windows_batch_size=128, **shared
        )
    return TiDE(
        hidden_size=256,
        num_encoder_layers=2,
        num_decoder_layers=2,
        decoder_output_dim=8,
        temporal_decoder_dim=128,
        windows_batch_size=512,
        scaler_type="standard",
        **shared,
    )


def table_of(file: str, rows: int) -> pd.DataFrame:
    wide = pd.read_csv(file, index_col=0, parse_dates=True).rename_axis("ds")
    wide = (wide - wide[:TRAIN].mean()) / wide[:TRAIN].std(ddof=0)
    return wide[:rows].reset_index().melt("ds", var_name="unique_id", value_name="y")


def steps(file: str, model: str, count: int) -> dict[str, Any]:
    """The time from one step's start to the next's inside `fit`, and how much of it goes where."""
    calls: dict[str, list[tuple[float, float]]] = defaultdict(list)
    kind = type(model_of(model))
    originals = {name: getattr(kind, name) for name in ("training_step", "forward", "backward")}

    def timed(name: str) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            began = time.perf_counter()
            value = originals[name](*arguments, **options)
            calls[name].append((began, time.perf_counter() - began))
            return value

        return call

    torch.set_num_threads(1)
    try:
        for name in originals:
            setattr(kind, name, timed(name))
        network = model_of(model, max_steps=count + 3, val_check_steps=count + 3, loss=MSE())
        NeuralForecast([network], freq="h").fit(table_of(file, TRAIN))
    finally:
        for name, original in originals.items():
            setattr(kind, name, original)
    whole, forward, backward = (statistics.median(s for _, s in calls[name][2:]) for name in originals)
    return {
        "seconds": [
            later[0] - earlier[0] for earlier, later in itertools.pairwise(calls["training_step"][2:])
        ],
        "windows": whole - forward,
        "network": forward + backward,
        "parameters": sum(weight.numel() for weight in network.parameters()),
    }


def fit(file: str, threads: int) -> dict[str, Any]:
    """Train with early stopping, then score every test window."""
    torch.set_num_threads(threads)
    began = time.perf_counter()
    network = model_of("tide", max_steps=1000, early_stop_patience_steps=3, loss=MAE())
    table = NeuralForecast([network], freq="h").cross_validation(
        table_of(file, TRAIN + 2 * HELD), val_size=HELD, test_size=HELD, n_windows=None
    )
    return {
        "seconds": time.perf_counter() - began,
        "score": float(((table["TiDE"] - table["y"]) ** 2).mean()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        request = json.loads(line)
        print(
            json.dumps({"steps": steps, "fit": fit}[request.pop("do")](**request)), file=answers, flush=True
        )
