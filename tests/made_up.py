"""Small made-up data for the tests."""

import numpy as np
import pandas as pd

from forecast_platform.data.problem import Problem
from forecast_platform.data.spec import DataSpec
from forecast_platform.data.task import Task
from forecast_platform.forecaster.backtest import calibrate
from forecast_platform.forecaster.bags import Bag, Blend
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.members.arrays import unpack
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.members.trainer import Trainer
from forecast_platform.reading import read_panel
from forecast_platform.training.dataset import CPU, WindowDataset
from forecast_platform.training.records import Job

COVARIATES = {"known": ("price", "event"), "past": ("visits",), "static": ("region",)}


def waves(steps=400, series=3, noise=0.1, seed=0):
    """A wide hourly table of daily waves, each with its own level, size and phase."""
    random, hours = np.random.default_rng(seed), np.arange(steps)
    columns = {
        f"s{i}": 10.0 * (i + 1)
        + (i + 1) * (np.sin(2 * np.pi * hours / 24 + i) + noise * random.standard_normal(steps))
        for i in range(series)
    }
    return pd.DataFrame({"time": pd.date_range("2024-01-01", periods=steps, freq="h"), **columns})


def shops(steps=240, series=3, ahead=0, seed=0):
    """A long daily table with covariates of every kind. Its last `ahead` rows a shop have no target."""
    random, days = np.random.default_rng(seed), np.arange(steps + ahead)
    tables = []
    for i in range(series):
        price, event = (
            random.uniform(1, 2, len(days)),
            random.choice(["none", "sale"], len(days), p=[0.8, 0.2]),
        )
        sales = 20 + 5 * i + 2 * np.sin(2 * np.pi * days / 7) - 4 * price + 6 * (event == "sale")
        table = {
            "unique_id": f"shop{i}",
            "ds": pd.date_range("2023-01-01", periods=len(days)),
            "y": np.where(days < steps, sales, np.nan),
            "price": price,
            "event": event,
            "visits": np.where(days < steps, random.normal(100, 10, len(days)), np.nan),
            "region": ["north", "south"][i % 2],
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def stores(steps=200, seed=0):
    """Daily counts of twelve items, slow and fast, in two departments and two stores with busy days."""
    days, items = np.arange(steps), np.arange(12)
    busy = np.random.default_rng(seed).lognormal(0, 0.3, (steps, 2)).T.repeat(6, 0)
    rates = (0.3 * 2.0 ** (items % 6))[:, None] * (1 + 0.3 * np.sin(2 * np.pi * days / 7)) * busy
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"item{i:02}" for i in items], steps),
            "ds": np.tile(pd.date_range("2023-01-01", periods=steps), 12),
            "y": np.random.default_rng(seed).poisson(rates.T).T.ravel(),
            "store": np.repeat(["north", "south"], 6 * steps),
            "dept": np.repeat(["food", "toys"] * 6, steps),
        }
    )


def ragged(lengths, seed=0):
    """A long daily table of random walks that start on different days."""
    random = np.random.default_rng(seed)
    return pd.concat(
        pd.DataFrame(
            {
                "unique_id": f"s{i}",
                "ds": pd.date_range("2020-01-01", periods=length + i)[i:],
                "y": 10.0 ** (i % 4) * (50 + random.standard_normal(length).cumsum()),
            }
        )
        for i, length in enumerate(lengths)
    ).reset_index(drop=True)


def problem_of(table, horizon=6, data=None, **task):
    reading = read_panel(table, DataSpec(**(data or {})))
    return Problem.of(reading.panel, Task(data=reading.spec, horizon=horizon, **task))


def trained(problem, model, *, seed=0, bootstrap="none", refit=False, **settings):
    job = Job(
        kind="trial", number=0, model=model, settings=settings, seed=seed, bootstrap=bootstrap, refit=refit
    )
    return Trainer(problem, CPU).run(job)


def fitted_of(problem, model="ridge", **settings):
    outcome = trained(problem, model, **settings)
    assert outcome.attempt.status == "finished", outcome.attempt.reason
    blend = Blend((bag_of(outcome, problem),))
    return Fitted.of(problem, blend, calibrate(blend, WindowDataset(problem)))


def bag_of(outcome, problem):
    recipe = recipe_of(outcome.attempt.job.model, outcome.attempt.job.settings)
    return Bag.restore(
        recipe, kind_of(recipe.model).shape_for(recipe, problem), [unpack(outcome.arrays, "weights")]
    )
