"""New items against the mean of their own rows, by hiding the histories of a sixth of a panel's series.

    python benchmarks/new_items.py sales.parquet --horizon 28 --static store,dept --known price

The table has the columns unique_id, ds and y. The window lies `--shift` horizons before the last.
With no rows, the mean is that of the other series over the last horizon.
"""

import argparse
import tempfile

import numpy as np
import pandas as pd

import forecast_platform as fp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--horizon", type=int, required=True)
    parser.add_argument("--static", required=True)
    parser.add_argument("--known")
    parser.add_argument("--model", default="ridge")
    parser.add_argument("--metric", default="mase")
    parser.add_argument("--shift", type=int, default=3)
    options = vars(parser.parse_args())
    table, shift, horizon = pd.read_parquet(options.pop("data")), options.pop("shift"), options["horizon"]
    dates = np.sort(table["ds"].unique())
    dates = dates[: len(dates) - shift * horizon]
    table = table[table["ds"] <= dates[-1]]
    ahead = table["ds"] >= dates[-horizon]
    ids = table["unique_id"][table["ds"] == dates[-2 * horizon]].to_numpy()
    hidden = table["unique_id"].isin(np.random.default_rng(0).choice(ids, len(ids) // 6, replace=False))
    truth, table = table[hidden & ahead][["unique_id", "ds", "y"]], table.assign(y=table["y"].mask(ahead))
    with tempfile.TemporaryDirectory() as workspace:
        forecaster = fp.fit(table[~hidden], workspace=workspace, refit=False, **options).forecaster

    def wape(forecast: pd.DataFrame) -> str:
        rows = truth.merge(forecast)
        return f"{(rows['forecast'] - rows['y']).abs().sum() / rows['y'].sum():.3f}"

    typical = table["y"][~hidden & (table["ds"] >= dates[-2 * horizon])].mean()
    for count in (0, 3, len(dates) - horizon):
        rows = table[hidden & (table["ds"] >= dates[-horizon - count])]
        means = rows.groupby("unique_id")["y"].mean().fillna(typical).rename("forecast").reset_index()
        print(f"{count} rows: WAPE {wape(forecaster.predict(rows))}, and {wape(means)} for their mean")


if __name__ == "__main__":
    main()
