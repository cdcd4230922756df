"""Writes, once, what format 2 gained between its first fixtures and its release, 9f7eb81:

PYTHONPATH=CHECKOUT_OF_THE_RELEASE/platform:CHECKOUT_OF_THE_RELEASE/tests python tests/promises/stored_late.py
"""

import signal
import tempfile
from pathlib import Path

import numpy as np
from stored_runs import interrupted, keep

import forecast_platform as fp
from made_up import COVARIATES, fitted_of, problem_of, shops

_DIGITS = {"y": 2, "price": 2, "visits": 2}
_TIDE = {"lookback": 14, "max_steps": 200, "hidden_size": 4, "temporal_hidden": 4, "projection_hidden": 4}
_MODELS = {
    "lightgbm-local-effects": ("lightgbm", {"local_effects": True, "max_trees": 20}),
    "tide-output-norm": ("tide", _TIDE | {"output_norm": True}),
    "tide-quantiles-near-zero": ("tide", _TIDE | {"loss": "quantile"}),
}


def write(folder):
    (folder / "forecasts").mkdir(parents=True)
    table = shops(steps=160, ahead=3).round(_DIGITS)
    table["y"] *= (table["unique_id"] != "shop2") | (np.random.default_rng(0).random(len(table)) < 0.4)
    table.to_csv(folder / "shops.csv", index=False)
    problem = problem_of(table, 3, COVARIATES)
    for name, (model, settings) in _MODELS.items():
        forecaster = fp.Forecaster(fitted_of(problem, model, **settings))
        forecaster.save(folder / "bundles" / name)
        forecaster.predict().to_csv(folder / f"forecasts/{name}.csv", index=False)

    # A default run of 100 series under a budget stores its opening trials, and a second LightGBM.
    with tempfile.TemporaryDirectory() as scratch:
        shops(steps=30, series=100, ahead=3).round(_DIGITS).to_csv(Path(scratch, "shops.csv"), index=False)
        flags = "--metric mae --n 2 --time-budget 2m --no-refit"
        run = interrupted(Path(scratch), "many-series", flags, "baselines/0026.json")
        keep(run, folder / "many-series", "logs", ".*")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    write(Path(__file__).absolute().with_name("format-2-late"))
