"""Data in shards: its time and memory, its accuracy beside the whole panel's, and two nodes against one.

python benchmarks/sharded.py                       # every row, on data that it makes up: 80 minutes
python benchmarks/sharded.py huge --data retail/   # a folder that holds data/ and truth/
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from forecast_platform.cluster.process_state import environment
from forecast_platform.cluster.startup import lean_head, loopback_only
from forecast_platform.data.selection import SHARD_VALUES
from forecast_platform.shards.layout import SHARD_ROWS
from harness import Measured, platform
from large import ROWS, Row, run, write_retail

SIZES = {"medium": ROWS["medium"], "huge": Row(300_000, 1941, 40)}
_WEEK = 7


def mase(measured: Measured, folder: Path) -> float:
    """Of the delivered forecast on `truth`. It fails unless every series has one."""
    file = measured.result["forecast_file"]
    forecast = pd.read_csv(file, parse_dates=["ds"]) if file.endswith(".csv") else pd.read_parquet(file)
    both = pd.read_parquet(folder / "truth").merge(forecast, "left", ["unique_id", "ds"], validate="1:1")
    assert both["forecast"].notna().all()
    errors, scales = (both["forecast"] - both["y"]).abs().groupby(both["unique_id"]).mean(), []
    for part in (folder / "data").glob("*.parquet"):
        sales = pd.read_parquet(part, columns=["unique_id", "y"]).astype({"unique_id": "category"})
        scales.append(sales.groupby("unique_id")["y"].diff(_WEEK).abs().groupby(sales["unique_id"]).mean())
    return float((errors / pd.concat(scales).replace(0, np.nan)).mean())


def two_nodes(name: str, scratch: Path) -> None:
    """Each has one core, and the head none."""
    from ray.cluster_utils import Cluster

    seconds = []
    with tempfile.TemporaryDirectory(dir="/tmp") as home, loopback_only(), environment({"RAY_TMPDIR": home}):
        Path(home, "ray").mkdir()
        cluster = Cluster()
        try:
            for _ in range(2):
                with lean_head(Path(home)):
                    if not seconds:
                        cluster.add_node(num_cpus=0, include_dashboard=False, temp_dir=home)
                    cluster.add_node(num_cpus=1)
                flags = ("--address", cluster.address, "--out", f"forecast-{len(seconds)}")
                seconds.append(platform(scratch, "forecast", name, *flags).seconds)
        finally:
            cluster.shutdown()
    one, two = seconds
    print(
        f"forecast: {one:.0f} s on one node and {two:.0f} s on two, {one / two:.2f} times as fast", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="Of medium and huge. Default: both.")
    parser.add_argument(
        "--data", type=Path, help="In place of made-up data. Each part must hold whole series."
    )
    parser.add_argument("--keep", type=Path, help="Keep the experiments in this folder.")
    arguments = parser.parse_args()
    if unknown := {*arguments.rows} - {*SIZES}:
        parser.error(f"There is no row {unknown.pop()!r}.")
    with tempfile.TemporaryDirectory() as folder:
        scratch = arguments.keep or Path(folder)
        scratch.mkdir(exist_ok=True)
        for name in arguments.rows or SIZES:
            row, data = SIZES[name], (arguments.data or scratch / name).absolute()
            if not arguments.data:
                write_retail(data / "data", row.series, row.steps, data / "truth")
            measured = run(row, data / "data", scratch, 2)
            print(f"  MASE {mase(measured, data):.4f}", flush=True)
            if name == "medium":
                with environment({SHARD_ROWS: str(SHARD_VALUES)}):
                    measured = run(row, data / "data", scratch, 2)
                print(f"  MASE {mase(measured, data):.4f}, in {measured.result['shards']} shards", flush=True)
            two_nodes(measured.result["name"], scratch)


if __name__ == "__main__":
    main()
