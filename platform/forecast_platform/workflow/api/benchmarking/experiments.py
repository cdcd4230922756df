"""A suite's experiments. Each is found by its name, so a suite resumes where it stopped."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import listener
from forecast_platform.forecaster.fitted import Table
from forecast_platform.members.pretrained.sources import sources_of
from forecast_platform.workflow import validation
from forecast_platform.workflow.api.ensemble import ensemble
from forecast_platform.workflow.api.fit import fit
from forecast_platform.workflow.api.resume import resume
from forecast_platform.workflow.api.run import run
from forecast_platform.workflow.options import SessionOptions
from forecast_platform.workflow.results import Result, stored_result
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workspace import Workspace

_RUN_FLAGS = ("seed", "time_budget", "pretrained", "trials")


def result_of(name: str, data: Table, options: Options, given: Options) -> Result:
    """`options` are the suite's keywords of `run`. `given` are the user's, and come first."""
    options = options | {key: given[key] for key in _RUN_FLAGS if key in given}
    earlier = Workspace.of(given).named(name)
    listener().began = time.time()
    if earlier is None:
        keywords: Any = {**options, **_session(given), "name": name}
        return run(data, **keywords)
    plan = earlier.plan
    is_control = bool(plan.spaces) and plan.trials == 0
    same = {
        "--seed": options.get("seed", 0) == plan.seed,
        "--time-budget": validation.seconds(options["time_budget"]) in (None, plan.budget),
        "--pretrained": sources_of(options.get("pretrained")) == plan.pretrained,
        "--trials": options["trials"] == plan.trials if "trials" in options else not is_control,
    }
    for flag in (flag for flag, holds in same.items() if not holds):
        raise InputError(f"{name!r} was begun with another {flag}. Give this suite another --name.")
    return _finished(earlier, given)


def fitted(name: str, data: Table, options: Options, given: Options) -> Result:
    """As `result_of`, for keywords of `fit` or, with `n`, of `ensemble`. The name must follow from them."""
    listener().began = time.time()
    if earlier := Workspace.of(given).named(name):
        return _finished(earlier, given)
    # Only the scores are wanted, and of the method as its paper has it.
    keywords: Any = {"refit": False, "adjust": False, **options, **_session(given), "name": name}
    if "n" in options:
        return ensemble(data, **keywords)
    # To `fit`, workers share each batch, which would change what is trained.
    keywords.pop("workers", None)
    return fit(data, **keywords)


def fit_side_by_side(fits: Mapping[str, tuple[Path, Options]], given: Options) -> None:
    """Train `--workers` of these at a time, by their names, each in a process with its share of the cores.

    Each is the driver of its own experiment, which Ray's workers never are. A fit that fails stops no other.
    """
    if len(fits) < 2 or given.get("workers", 1) < 2:
        return
    parallel = Parallel(given["workers"], return_as="generator_unordered", batch_size=1)
    ends = parallel(delayed(_result_or_failure)(name, *fit, given) for name, fit in fits.items())
    failures = []
    for done, end in enumerate(ends, 1):
        if isinstance(end, Result):
            listener().say(f"{done} of {len(fits)} fits: {end.name}, {end.seconds:.0f} s")
        else:
            failures.append(end)
    if failures:
        raise failures[0]


def _result_or_failure(name: str, data: Path, options: Options, given: Options) -> Result | Exception:
    try:
        return fitted(name, data, options, given)
    except (InputError, WorkError) as error:
        return error


def _session(given: Options) -> Options:
    return {key: given[key] for key in SessionOptions.__annotations__ if key in given}


def _finished(experiment: Experiment, given: Options) -> Result:
    result = stored_result(experiment)
    return result if result and experiment.finished else resume(experiment.name, **_session(given))
