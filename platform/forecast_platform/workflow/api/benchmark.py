"""Running a suite of files and horizons. Each cell is an experiment, so a suite resumes where it stopped."""

import os
import time
from pathlib import Path
from typing import Any, Self, Unpack

import pandas as pd
import yaml
from pydantic import BaseModel, ConfigDict, Field, PositiveInt, ValidationError, model_validator

from forecast_platform.errors import InputError, suggest
from forecast_platform.version import refuse_newer
from forecast_platform.workflow import validation
from forecast_platform.workflow.api.resume import resume
from forecast_platform.workflow.api.run import run
from forecast_platform.workflow.options import BenchmarkOptions, RunOptions, SessionOptions
from forecast_platform.workflow.progress import listener
from forecast_platform.workflow.results import Result, stored_result
from forecast_platform.workflow.store.workspace import Workspace
from forecast_platform.workflow.validation import Options

_SHIPPED = Path(__file__).parents[2] / "suites"


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid")

    file: str
    horizons: list[PositiveInt] = Field(min_length=1)
    options: dict[str, Any] = {}
    """Keywords of `run`."""
    published: dict[str, list[float | None]] = {}
    """By source, a score for each horizon."""

    @model_validator(mode="after")
    def _a_score_a_horizon(self) -> Self:
        for source, scores in self.published.items():
            if len(scores) != len(self.horizons):
                raise ValueError(f"{source} needs one score, or null, for each horizon")
        return self


class _Suite(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: int
    time_budget: str | float | None = None
    entries: dict[str, _Entry] = Field(min_length=1)


def benchmark(suite: str | os.PathLike[str], **options: Unpack[BenchmarkOptions]) -> pd.DataFrame:
    """Run a suite: a YAML file, or `long-horizon`. Returns our scores beside the others, a row a cell."""
    given, heard = validation.checked(BenchmarkOptions, options), listener()
    if "data_dir" not in given:
        raise InputError("Say where the suite's files are, with --data-dir.")
    path, plan = _read(suite)
    chosen = validation.listed(given.get("only", ())) or list(plan.entries)
    for name in chosen:
        if name not in plan.entries:
            raise InputError(f"The suite has no entry {name!r}. {suggest(name, plan.entries)}")
        validation.checked(RunOptions, plan.entries[name].options)
    files = {name: _find(plan.entries[name].file, Path(given["data_dir"])) for name in chosen}
    absent = ", ".join(plan.entries[name].file for name, file in files.items() if file is None)
    if not any(files.values()):
        raise InputError(f"{given['data_dir']} holds none of {absent}. Check --data-dir.")
    if absent:
        heard.note(f"Warning: {given['data_dir']} lacks {absent}, so the suite runs without.")

    rows = []
    for name, file in files.items():
        entry = plan.entries[name]
        for index, horizon in enumerate(entry.horizons if file else []):
            cell = {"time_budget": plan.time_budget, **entry.options, "horizon": horizon}
            cell |= {key: given[key] for key in ("time_budget", "seed") if key in given}
            result = _result(f"{given.get('name', path.stem)}-{name}-{horizon}", file, cell, given)
            part = "test" if result.test else "validation"
            rows.append(
                {"data": name, "horizon": horizon, "metric": result.metric, "part": part}
                | {"ours": getattr(result, part)[result.metric]}
                | {model: parts[part][result.metric] for model, parts in result.baselines.items()}
                | {f"{source} (published)": scores[index] for source, scores in entry.published.items()}
                | {"seconds": result.seconds, "experiment": result.name}
            )
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop(["seconds", "experiment"]), "seconds", "experiment"]]


def _result(name: str, file: Path | None, cell: Options, given: Options) -> Result:
    session = {key: given[key] for key in SessionOptions.__annotations__ if key in given}
    earlier = Workspace.of(given).named(name)
    listener().began = time.time()
    if earlier is None:
        options: Any = {**cell, **session, "name": name}
        return run(file, **options)
    asked = cell.get("seed", 0), validation.seconds(cell["time_budget"]) or earlier.plan.budget
    if asked != (earlier.plan.seed, earlier.plan.budget):
        raise InputError(f"{name!r} was begun with another seed or budget. Give this suite another --name.")
    result = stored_result(earlier)
    return result if result and earlier.finished else resume(name, **session)


def _read(suite: str | os.PathLike[str]) -> tuple[Path, _Suite]:
    shipped = {file.stem: file for file in _SHIPPED.glob("*.yaml")}
    path = shipped.get(os.fspath(suite), Path(suite))
    if not path.is_file():
        raise InputError(f"There is no suite {str(suite)!r}. Give a YAML file, or: {', '.join(shipped)}.")
    try:
        content = yaml.safe_load(path.read_bytes())
        refuse_newer(isinstance(content, dict) and content.get("format"), f"The suite {path}")
        return path, _Suite.model_validate(content)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{path}: {'.'.join(map(str, first['loc'])) or 'the suite'}: {first['msg']}."
        ) from None


def _find(name: str, folder: Path) -> Path | None:
    if (folder / name).exists():
        return folder / name
    found = sorted(path for path in folder.rglob("*") if path.name == name)
    if len(found) > 1:
        raise InputError(f"Both {found[0]} and {found[1]} could be {name}. Give a narrower --data-dir.")
    return found[0] if found else None
