"""Replay search strategies on a table of trained configurations.

python benchmarks/replay build      --tasks DIR --long-files DIR --table DIR   # goes on where it stopped
python benchmarks/replay portfolio  ...                                        # rewrites the shipped one
python benchmarks/replay strategies ...
"""

import argparse
from pathlib import Path

import torch
from pool import DEFAULTS, POOL
from problems import problems
from selection import write_portfolio
from strategies import compare
from table import Row


def build(rows: list[Row]) -> None:
    for row in rows:
        row.build_members()
    for number, candidate in enumerate(POOL, 1):
        for row in rows:
            row.build(candidate)
        print(f"{number} of {len(POOL)} configurations", flush=True)
        for row in rows if number == len(DEFAULTS) else ():
            row.build_replicas()


def main() -> None:
    commands = {"build": build, "portfolio": write_portfolio, "strategies": compare}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=commands)
    parser.add_argument("--tasks", type=Path, required=True, help="The files of the suite `tasks`.")
    parser.add_argument("--long-files", type=Path, required=True, help="Those of the suite `long-horizon`.")
    parser.add_argument("--table", type=Path, required=True)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="Builds can share these out.")
    given = parser.parse_args()
    torch.set_num_threads(1)
    named = problems(given.tasks, given.long_files)
    rows = [Row(name, problem, given.table) for name, problem in named if name in (given.only or [name])]
    commands[given.command](rows)


main()
