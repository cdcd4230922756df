"""Tables saved as Parquet parts, and their shards as Ray Data would bring them together."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from forecast_platform.shards.routing import Routed


def sales(series=48, steps=140, ahead=7, seed=0):
    """Daily counts of items in stores. Some begin late, one reports late, and one has retired."""
    random, days, items = np.random.default_rng(seed), np.arange(steps + ahead), np.arange(series)
    offer = random.random((series, len(days))) < 0.15
    rates = random.lognormal(1.5, 1, (series, 1)) * (1 + 0.4 * np.sin(2 * np.pi * days / 7)) * (1 + offer)
    table = pd.DataFrame(
        {
            "unique_id": np.repeat([f"item {i}" for i in items], len(days)),
            "ds": np.tile(pd.date_range("2023-01-02", periods=len(days)), series),
            "y": np.where(days < steps, random.poisson(rates), np.nan).ravel(),
            "offer": np.where(offer, "yes!", "none").ravel(),
            "store": np.repeat([f"store {i % 3}" if i else "kiosk" for i in items], len(days)),
        }
    )
    day, item = np.tile(days, series), np.repeat(items, len(days))
    table.loc[(item == 5) & (day >= steps - 2), "y"] = np.nan
    return table[(day >= 10 * (item % 4)) & ((item != 6) | (day < steps - 40))].reset_index(drop=True)


def by_month(table, folder):
    """No part holds a whole series."""
    folder.mkdir()
    for month, rows in table.groupby(table["ds"].dt.strftime("%Y-%m")):
        rows.to_parquet(folder / f"{month}.parquet", index=False, row_group_size=500)
    return folder


@dataclass
class Unshuffled:
    """Every shard looks through all the pieces."""

    table: object
    names = None

    def routed(self, count):
        table = self.table
        blocks = [table.header.packed(piece, table.id_col, count) for piece in table.pieces][::-1]
        shards = sorted({shard for block in blocks for shard in block["shard"].to_pylist()})
        return Routed({shard: partial(table.header.unpacked, blocks, shard) for shard in shards})


def in_order(table):
    return table.sort_values(["unique_id", "ds"], ignore_index=True)


def assert_same(one, other):
    pd.testing.assert_frame_equal(in_order(one), in_order(other), check_dtype=False, rtol=1e-4, atol=1e-3)


def assert_adds_up(table):
    series = table[table["group"] == "series"]
    totals = table[table["group"] == "store"].set_index(["store", "ds"])["mean"]
    sums = series.groupby(["store", "ds"])["mean"].sum()
    np.testing.assert_allclose(totals, sums[totals.index], rtol=1e-9)
    grand = table[table["group"] == "total"].set_index("ds")["mean"]
    np.testing.assert_allclose(grand, totals.groupby("ds").sum(), rtol=1e-9)
