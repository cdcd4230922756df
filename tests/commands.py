"""Running the real command in a process of its own."""

import json
import subprocess
import sys

PLATFORM = [sys.executable, "-m", "forecast_platform"]


def platform(*arguments, cwd, status=0, **options):
    done = subprocess.run(
        [*PLATFORM, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == status, done.stderr
    return done


def platform_json(*arguments, cwd, **options):
    return json.loads(platform(*arguments, "--json", cwd=cwd, **options).stdout)
