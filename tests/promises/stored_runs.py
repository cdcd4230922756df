"""Writes a release's interrupted runs and its logged MLflow model, once, beside what `stored.py` wrote:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE/platform python tests/promises/stored_runs.py

Those of format 1 come from b9958fa.
"""

import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from forecast_platform import version

_PLATFORM = [sys.executable, "-m", "forecast_platform"]
_TASK = "shops.csv --horizon 3 --known price,event --past visits --static region --workers 1"
_TINY = "--max-steps 60 --lookback 14 --set hidden_size=4"
_INTERRUPTED = {
    # The flags, and the record after which Ctrl-C is pressed.
    "interrupted-search": ("--models weits,tide --trials 6 --n 2", "trials/0002.json"),
    "interrupted-bag": (
        "--models weits --space space.yaml --trials 2 --n 6 --pack-size 1 --time-budget 1h",
        "replicas/0001.json",
    ),
}


def write(folder):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for file in ("shops.csv", "space.yaml"):
            shutil.copy(folder / file, scratch)
        for name, (flags, record) in _INTERRUPTED.items():
            experiment = interrupted(scratch, name, flags, record)
            keep(experiment, folder / name, "logs", ".*")
        # A model's `code/` is the release's own package, unchanged. Without it, the tests load the model with
        # today's, as does any process that has already imported the package.
        keep(
            logged(scratch, folder / "forecasts/mlflow-model.csv"),
            folder / "mlflow-model",
            "forecast_platform",
        )


def interrupted(scratch, name, flags, record):
    experiment = scratch / "runs" / name
    command = subprocess.Popen(
        [*_PLATFORM, *f"run {_TASK} {_TINY} {flags} --name {name}".split()], cwd=scratch
    )
    while not (experiment / record).exists():
        assert command.poll() is None
        time.sleep(0.01)
    command.send_signal(signal.SIGINT)
    assert command.wait() == 130
    return experiment


def logged(scratch, forecast):
    flags = f"ensemble {_TASK} {_TINY} --model weits --n 2 --set stacks=2 --name logged"
    subprocess.run([*_PLATFORM, *flags.split()], cwd=scratch, check=True)
    flags = "forecast logged --data shops.csv --level 50,95 --out"
    subprocess.run([*_PLATFORM, *flags.split(), forecast], cwd=scratch, check=True)
    (model,) = scratch.glob("runs/.mlflow/**/MLmodel")
    return model.parent


def keep(source, target, *dropped):
    """The folder and the machine that wrote a fixture are no part of the promise."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns(*dropped))
    for file in target.rglob("*"):
        if file.is_file() and file.suffix != ".safetensors":
            text = re.sub(rf"{re.escape(tempfile.gettempdir())}/tmp\w+", "/removed", file.read_text())
            text = text.replace(str(Path(version.__file__).parents[1]), "/removed")
            text = re.sub(r'"node": "[^"]+"', '"node": "node"', text)
            assert not re.search(rf"{re.escape(sys.prefix)}|\b{socket.gethostname()}\b", text), file
            file.write_text(text)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    write(Path(__file__).absolute().with_name(f"format-{version.FORMAT}"))
