"""Large panels under a time budget: what trains, how long it takes, and how much memory.

python benchmarks/large.py                       # every row, on data that it makes up: 30 minutes
python benchmarks/large.py small long            # some rows
python benchmarks/large.py medium --data sales/  # a file or a folder of your own, with price and promo
"""

import argparse
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from harness import Measured, made_up, platform

HORIZON = 28
RETAIL = ("--horizon", HORIZON, "--known", "price,promo")
_ITEMS_A_FILE = 2000


@dataclass(frozen=True)
class Row:
    series: int
    steps: int
    minutes: int


ROWS = {
    "small": Row(3000, 700, 2),
    "medium": Row(30_000, 700, 4),
    "large": Row(30_490, 1941, 15),
    "long": Row(1, 2_000_000, 2),
}


def write_retail(folder: Path, series: int, days: int, truth: Path | None = None) -> None:
    """Daily unit sales, most of them small, that follow the week, the year, a price and promotions.

    `truth` gets those of the days to forecast.
    """
    for place in filter(None, (folder, truth)):
        place.mkdir(parents=True)
    steps, dates = np.arange(days + HORIZON), pd.date_range("2018-01-01", periods=days + HORIZON)
    for first in range(0, series, _ITEMS_A_FILE):
        random, items = np.random.default_rng(first), min(_ITEMS_A_FILE, series - first)
        weeks = (items, len(steps) // 7 + 1)
        promo = np.repeat(random.random(weeks) < 0.1, 7, 1)[:, steps]
        discount = np.repeat(random.normal(0, 0.04, weeks), 7, 1)[:, steps] + 0.2 * promo
        drift = random.normal(0, 0.01, (items, len(steps))).cumsum(1)
        waves = random.uniform(0.1, 0.4, (items, 1)) * np.sin(steps * 2 * np.pi / 7)
        waves += 0.15 * np.cos(steps * 2 * np.pi / 365.25)
        sales = random.poisson(np.exp(random.normal(1, 1.2, (items, 1)) + drift + waves + 2.5 * discount))
        table = {
            "unique_id": np.repeat([f"item {first + item:06}" for item in range(items)], len(steps)),
            "ds": np.tile(dates, items),
            "y": np.where(steps < days, sales, np.nan).astype(np.float32).ravel(),
            "price": (random.uniform(1, 20, (items, 1)) * (1 - discount)).round(2).astype(np.float32).ravel(),
            "promo": promo.astype(np.int8).ravel(),
        }
        frame = pd.DataFrame(table)
        frame.to_parquet(folder / f"{first:06}.parquet", index=False)
        if truth:
            ahead = frame.assign(y=sales.ravel())[frame["y"].isna()]
            ahead[["unique_id", "ds", "y"]].to_parquet(truth / f"{first:06}.parquet", index=False)


def data_for(row: Row, scratch: Path) -> Path:
    path = scratch / f"{row.series}x{row.steps}"
    if row.series == 1:
        table = made_up(1, row.steps).assign(date=pd.date_range("2020-01-01", periods=row.steps, freq="min"))
        table.to_parquet(path := path.with_suffix(".parquet"), index=False)
    elif not path.exists():
        write_retail(path, row.series, row.steps)
    return path


def run(row: Row, data: Path, scratch: Path, workers: int) -> Measured:
    """The share of training is the time of all the fits, over that of all the workers from start to end."""
    flags = ("--horizon", 720) if row.series == 1 else RETAIL
    measured = platform(
        scratch, "run", data, *flags, "--time-budget", f"{row.minutes}m", "--workers", workers
    )
    attempts = {kind: measured.attempts(kind) for kind in ("baselines", "trials", "replicas")}
    done = {kind: [one for one in own if one["status"] == "finished"] for kind, own in attempts.items()}
    spent = sum(
        one["seconds"] - one["earlier_seconds"] + one["further_seconds"]
        for own in attempts.values()
        for one in own
    )
    training = spent / (workers * measured.seconds)
    members = ", ".join(Counter(one["job"]["model"] for one in done["baselines"]))
    ours, ridge = (
        scores["test"]["scaled_mse"] for scores in (measured.result, measured.result["baselines"]["ridge"])
    )
    print(
        f"{row.series:,} × {row.steps:,}: {measured.seconds:.0f} s of {60 * row.minutes}, "
        f"{measured.gigabytes * 1e9 / 2**30:.1f} GiB "
        f"({measured.driver_gigabytes * 1e9 / 2**30:.1f} in the driver), "
        f"{training:.0%} training; "
        f"{len(done['replicas'])} replicas, {len(done['trials'])} trials, {members}; "
        f"test scaled_mse {ours:.4f}, ridge {ridge:.4f}",
        flush=True,
    )
    return measured


def evaluate(data: Path, scratch: Path) -> None:
    """Every window of both parts, for a ridge: a whole blend would take an hour."""
    name = platform(
        scratch, "fit", data, *RETAIL, "--model", "ridge", "--time-budget", "2m", "--no-refit"
    ).result["name"]
    one, two = (platform(scratch, "evaluate", name, "--workers", count) for count in (1, 2))
    print(
        f"evaluate: {one.seconds:.0f} s on one worker and {two.seconds:.0f} s on two, "
        f"{one.seconds / two.seconds:.2f} times as fast, in {two.gigabytes * 1e9 / 2**30:.1f} GiB",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help=f"Of {', '.join(ROWS)} and evaluate. Default: all.")
    parser.add_argument("--data", type=Path, help="In place of made-up data, for every row that is named.")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if unknown := {*arguments.rows} - {*ROWS, "evaluate"}:
        parser.error(f"There is no row {unknown.pop()!r}.")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for name in arguments.rows or [*ROWS, "evaluate"]:
            row = ROWS.get(name, ROWS["medium"])
            data = arguments.data.absolute() if arguments.data else data_for(row, scratch)
            if name == "evaluate":
                evaluate(data, scratch)
            else:
                run(row, data, scratch, arguments.workers)


if __name__ == "__main__":
    main()
