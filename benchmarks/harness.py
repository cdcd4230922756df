"""What the speed measures share: made-up data, the peer's process, and timing a command with its memory."""

import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

ROOT = Path(__file__).parents[1]
PLATFORM = str(Path(sys.executable).with_name("platform"))
ETT = ["--horizon", "96", "--split", "8640,2880,2880"]


def made_up(series: int, steps: int) -> pd.DataFrame:
    """Hourly series with daily and weekly waves on a drifting level."""
    random, hours = np.random.default_rng(0), np.arange(steps)[:, None]
    waves = sum(np.sin(2 * np.pi * hours / period + random.uniform(0, 6, series)) for period in (24, 168))
    noise = random.standard_normal((2, steps, series))
    values = (waves + 0.3 * noise[0] + 0.02 * noise[1].cumsum(0)).astype(np.float32)
    index = pd.date_range("2016-07-01", periods=steps, freq="h", name="date")
    return pd.DataFrame(values, index, [f"s{i}" for i in range(series)]).reset_index()


def spread(seconds: Sequence[float]) -> str:
    """The median in milliseconds, with the quartiles."""
    low, median, high = (1000 * value for value in statistics.quantiles(seconds, n=4, method="inclusive"))
    return f"{median:.1f} ms ({low:.1f}–{high:.1f})"


@contextlib.contextmanager
def peer(scratch: Path) -> Iterator[Any]:
    """A function that sends the peer a request and returns its answer."""
    command = [ROOT / ".venv-peer/bin/python", ROOT / "benchmarks/peer.py"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=scratch
    ) as child:
        assert child.stdin and child.stdout

        def ask(**request: Any) -> Any:
            print(json.dumps(request), file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield ask


@dataclass(frozen=True)
class Measured:
    result: dict[str, Any]
    seconds: float
    gigabytes: float
    """The peak over all its processes, with shared pages counted once, sampled each second."""
    driver_gigabytes: float

    def attempts(self, kind: str) -> list[dict[str, Any]]:
        return [json.loads(file.read_text()) for file in Path(self.result["directory"], kind).glob("*.json")]


def platform(scratch: Path, *arguments: object) -> Measured:
    command = [PLATFORM, *map(str, arguments), "--json"]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as log:
        began, peak, driver = time.perf_counter(), 0, 0
        child = psutil.Popen(command, cwd=scratch, stdout=out, stderr=log)
        while True:
            try:
                status = child.wait(1)
                break
            except psutil.TimeoutExpired:
                own, *others = _memory(child) or [0]
                peak, driver = max(peak, own + sum(others)), max(driver, own)
        seconds = time.perf_counter() - began
        out.seek(0)
        log.seek(0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed:\n{log.read()}")
        return Measured(json.load(out), seconds, peak / 1e9, driver / 1e9)


def _memory(root: psutil.Process) -> list[int]:
    """Of each process, the root first."""
    sizes = []
    with contextlib.suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                memory = process.memory_full_info()
                sizes.append(getattr(memory, "pss", memory.rss))
    return sizes
