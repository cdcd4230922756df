"""Speed and memory, beside neuralforecast. Run it on an idle machine: make bench ARGS='--data ETTh1.csv'"""

import argparse
import os
import platform as system
import subprocess
import tempfile
import time
from pathlib import Path

import steps
from forecast_platform import Forecaster
from harness import ETT, PLATFORM, ROOT, made_up, peer, platform, spread


def fit(file: Path, scratch: Path) -> None:
    """A default fit against the peer's TiDE, each on all the cores, from the file to the test score."""
    with peer(scratch) as ask:
        theirs = ask(do="fit", file=str(file), threads=os.cpu_count())
    print(f"peer tide: scaled_mse {theirs['score']:.4f} in {theirs['seconds']:.0f} s")
    for model in ("tide", "weits", "dlinear"):
        ours = platform(scratch, "fit", file, *ETT, "--model", model)
        print(
            f"our {model}: scaled_mse {ours.result['test']['scaled_mse']:.4f} in {ours.seconds:.1f} s, "
            f"{theirs['seconds'] / ours.seconds:.1f}× faster"
        )


def workers(file: Path, scratch: Path) -> None:
    """A bag on two workers against one, over the whole command. A month each is validated and tested."""
    flags = [file, "--horizon", 96, "--split", "8640,720,720", "--lookback", 336, "--n", 40]
    flags += ["--max-steps", 800, "--set", "check_every=400"]
    one, two = (platform(scratch, "ensemble", *flags, "--workers", count) for count in (1, 2))
    work = [sum(replica["seconds"] for replica in measured.attempts("replicas")) for measured in (one, two)]
    print(
        f"{one.seconds:.0f} s and {two.seconds:.0f} s, {one.seconds / two.seconds:.2f}×; "
        f"the packs took {work[0]:.0f} s and {work[1]:.0f} s in all"
    )


def trials(_: Path, scratch: Path) -> None:
    """What Tune costs: a search of 40 short trials that all cost the same."""
    (space := scratch / "even.yaml").write_text("model: weits\nsettings:\n  alpha: {low: 0.2, high: 0.5}\n")
    flags = ["--space", space, "--trials", 40, "--lookback", 96, "--max-steps", 40, "--set", "check_every=20"]
    measured = platform(scratch, "search", "example:taylor", *flags, "--workers", 2)
    done = measured.attempts("trials")
    idle = (2 * _span(done) - sum(trial["seconds"] for trial in done)) / len(done)
    print(f"{measured.seconds:.1f} s, peak {measured.gigabytes:.2f} GB; a worker idles {idle:.2f} s a trial")


def demo(_: Path, scratch: Path) -> None:
    """The command of `make demo`."""
    line = next(line for line in (ROOT / "Makefile").read_text().splitlines() if "/platform run" in line)
    measured = platform(scratch, *line.split()[1:])
    blend = ", ".join(f"{member['weight']:.2f} {member['model']}" for member in measured.result["members"])
    print(f"{measured.seconds:.0f} s, peak {measured.gigabytes:.2f} GB; {blend}")
    print({part: measured.result[part][measured.result["metric"]] for part in ("validation", "test")})


def busy(file: Path, scratch: Path) -> None:
    """The share of two workers' time in training or validating, in a five-minute search."""
    measured = platform(scratch, "search", file, *ETT, "--time-budget", "5m", "--workers", 2)
    trials = measured.attempts("trials")
    work, span = sum(trial["seconds"] for trial in trials), _span(trials)
    print(
        f"{len(trials)} trials: {work / 2 / span:.1%} from the first to the last, and "
        f"{work / 2 / measured.seconds:.1%} of the whole command's {measured.seconds:.0f} s; "
        f"{(2 * span - work) / len(trials):.2f} s idle a trial; peak {measured.gigabytes:.2f} GB"
    )


def latency(file: Path, scratch: Path) -> None:
    """The help, and a forecast from a loaded bundle of 40 replicas."""
    print("platform --help:", spread(steps.times(lambda: subprocess.check_output([PLATFORM, "--help"]), 10)))
    bundle = platform(scratch, "ensemble", file, *ETT, "--n", 40, "--max-steps", 1).result["bundle"]
    began = time.perf_counter()
    forecaster = Forecaster.load(bundle)
    print(f"{forecaster}: loads in {time.perf_counter() - began:.2f} s")
    print("forecasts in", spread(steps.times(forecaster.predict, 30)))


def memory(_: Path, scratch: Path) -> None:
    """A fit with full scoring on 862 made-up series of 17,544 steps, horizon 720."""
    made_up(862, 17_544).to_parquet(scratch / "large.parquet")
    measured = platform(scratch, "fit", "large.parquet", "--horizon", 720, "--model", "dlinear")
    print(f"{measured.result['windows']}: peak {measured.gigabytes:.2f} GB, {measured.seconds:.0f} s")


def growth(_: Path, scratch: Path) -> None:
    """Ten times the series, the length, the trials and the replicas."""
    quick = ["--horizon", 24, "--lookback", 96, "--max-steps", 50]

    def file_of(series: int, length: int) -> Path:
        made_up(series, length).to_parquet(path := scratch / f"{series}x{length}.parquet")
        return path

    small, one = file_of(2, 2000), ["--model", "weits"]
    jobs = {
        "series": [["fit", file_of(size, 5000), *one] for size in (50, 500)],
        "length": [["fit", file_of(50, size), *one] for size in (5000, 50_000)],
        "trials": [["search", small, "--models", "dlinear", "--trials", size] for size in (10, 100)],
        "replicas": [["ensemble", small, "--n", size] for size in (10, 100)],
    }
    for name, pair in jobs.items():
        less, more = (platform(scratch, *job, *quick) for job in pair)
        print(
            f"10× the {name}: {less.seconds:.0f} s to {more.seconds:.0f} s, "
            f"{less.gigabytes:.2f} GB to {more.gigabytes:.2f} GB"
        )


def _span(attempts: list[dict]) -> float:
    return max(a["started"] + a["seconds"] for a in attempts) - min(a["started"] for a in attempts)


MEASURES = {"steps": steps.measure} | {
    one.__name__: one for one in (fit, workers, trials, demo, busy, latency, memory, growth)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=f"Some of: {', '.join(MEASURES)}. Default: all.")
    parser.add_argument(
        "--data", type=Path, help="ETTh1.csv. Without it, made-up data of its size stands in."
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.measures) - set(MEASURES):
        parser.error(f"there is no measure {unknown.pop()!r}")
    print(f"{system.platform()}, {os.cpu_count()} cores; data: {arguments.data or 'made up'}")
    with tempfile.TemporaryDirectory() as folder:
        file = arguments.data.absolute() if arguments.data else Path(folder, "made-up.csv")
        if not arguments.data:
            made_up(7, 17_420).to_csv(file, index=False)
        for name in arguments.measures or MEASURES:
            print(f"\n== {name}", flush=True)
            MEASURES[name](file, Path(folder))


if __name__ == "__main__":
    main()
