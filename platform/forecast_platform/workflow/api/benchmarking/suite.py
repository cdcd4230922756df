"""A suite file, and finding the data that it names."""

import os
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from forecast_platform.data.task import Metric
from forecast_platform.errors import InputError
from forecast_platform.version import refuse_newer

_SHIPPED = Path(__file__).parents[3] / "suites"


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Entry(_Strict):
    """A file that is scored on its experiments' own test part, at each horizon."""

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


class PeerScores(_Strict):
    mase: PositiveFloat
    sql: PositiveFloat | None = None


class TaskEntry(_Strict):
    """A long table of `unique_id`, `ds` and `y`, whose last windows are kept from the experiment."""

    file: str
    horizon: PositiveInt
    windows: PositiveInt = 1
    season: PositiveInt = 1
    """Of the scores' scale and of the seasonal naive forecast. The models are not told it."""
    known: list[str] = []
    options: dict[str, Any] = {}
    """Keywords of `run`."""
    peers: dict[str, PeerScores] = {}


class Row(_Strict):
    """One configuration, scored on its experiments' test part."""

    paper: str
    table: str | None = None
    """Where the paper prints its figure."""
    file: str
    options: dict[str, Any]
    """Keywords of `fit` or, with `n`, of `ensemble`."""
    seeds: PositiveInt = 1
    metric: Metric = "scaled_mse"
    replicas: PositiveInt | None = None
    """Score only the first so many of the bag."""
    published: PositiveFloat | None = None
    same_data: bool = True
    """Whether the published figure is of this file."""
    against: str | None = None
    """An earlier row, over which this one's gain is given."""
    note: str = ""

    @property
    def model(self) -> str:
        return str(self.options["model"]).strip().lower()

    @model_validator(mode="after")
    def _names_its_model(self) -> Self:
        if not {"model", "horizon"} <= self.options.keys():
            raise ValueError("options must hold a model and a horizon")
        return self


class Suite(_Strict):
    format: int
    time_budget: str | float | None = None
    entries: dict[str, Entry] = {}
    tasks: dict[str, TaskEntry] = {}
    rows: dict[str, Row] = {}

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if sum(map(bool, (self.entries, self.tasks, self.rows))) != 1:
            raise ValueError("give either entries, tasks or rows")
        for place, (name, row) in enumerate(self.rows.items()):
            if row.against not in (None, *list(self.rows)[:place]):
                raise ValueError(f"{name} is set against {row.against}, which must be an earlier row")
        return self


def read_suite(suite: str | os.PathLike[str]) -> tuple[Path, Suite]:
    shipped = {file.stem: file for file in sorted(_SHIPPED.glob("*.yaml"))}
    path = shipped.get(os.fspath(suite), Path(suite))
    if not path.is_file():
        raise InputError(f"There is no suite {str(suite)!r}. Give a YAML file, or: {', '.join(shipped)}.")
    try:
        content = yaml.safe_load(path.read_bytes())
        refuse_newer(isinstance(content, dict) and content.get("format"), f"The suite {path}")
        return path, Suite.model_validate(content)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{path}: {'.'.join(map(str, first['loc'])) or 'the suite'}: {first['msg']}."
        ) from None


def find_file(name: str, folder: Path) -> Path | None:
    if (folder / name).exists():
        return folder / name
    found = sorted(path for path in folder.rglob("*") if path.name == name)
    if len(found) > 1:
        raise InputError(f"Both {found[0]} and {found[1]} could be {name}. Give a narrower --data-dir.")
    return found[0] if found else None
