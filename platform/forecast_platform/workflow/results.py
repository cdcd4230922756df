"""What a command returns."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict

from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.history import Ending, Point
from forecast_platform.experiment.plan import Note
from forecast_platform.folder import Folder
from forecast_platform.shards.output import read_parts

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from forecast_platform.forecaster import Forecaster

Scores = dict[str, int | float | None]
PARTS = ("validation", "test")
_LEVEL = 5e-4
"""A smaller relative difference is none."""
_ENDINGS = {
    "budget": "the time budget had no room for another. 'platform resume --time-budget' buys more.",
    "gains": "more compute had stopped lowering the error on validation.",
    "counts": "the trials and replicas that were asked for are done.",
}


def _against(ours: float, theirs: float) -> str:
    if abs(ours - theirs) <= _LEVEL * theirs:
        return "level with"
    share = f"{abs(ours / theirs - 1):.1%} " if theirs else ""
    return f"{share}{'better' if ours < theirs else 'worse'} than"


class BlendEntry(BaseModel):
    """One bag or other member of the delivered blend."""

    model_config = ConfigDict(frozen=True)

    model: str
    weight: float
    replicas: int
    trial: int | None = None
    settings: dict[str, Any]


class SampledScore(BaseModel):
    """Of a part that was scored on a sample of its windows."""

    model_config = ConfigDict(frozen=True)

    windows: int
    standard_error: float | None
    """Of the task's metric."""


class SearchGain(BaseModel):
    """A search's best trial beside the best of the models' defaults, both on validation."""

    model_config = ConfigDict(frozen=True)

    trials: int
    seconds: float
    best_trial: int
    best_score: float
    default_trial: int
    default_score: float

    @property
    def sentence(self) -> str:
        spent = f"In {self.trials} trials and {self.seconds:,.0f} s, the search"
        if self.best_score >= self.default_score * (1 - _LEVEL):
            return f"{spent} found nothing better than the defaults on validation."
        return (
            f"{spent} gained {1 - self.best_score / self.default_score:.1%} on the defaults on validation "
            f"({self.best_score:.4g} against {self.default_score:.4g})."
        )


class Scored(BaseModel):
    """Scores of a model beside the baselines'. All are of the model that never saw the test part."""

    model_config = ConfigDict(frozen=True)

    name: str
    directory: str
    bundle: str
    scored_bundle: str
    tracking_uri: str | None = None
    mlflow_run_id: str | None = None
    seconds: float
    metric: str
    windows: dict[str, int]
    validation: Scores | None = None
    test: Scores | None = None
    baselines: dict[str, dict[str, Scores]]
    replicas: int
    members: tuple[BlendEntry, ...]
    notes: tuple[Note, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {key: value for key, value in self.model_dump(mode="json").items() if value is not None}

    @property
    def label(self) -> str:
        """What was scored, in a few words."""
        if len(self.members) > 1:
            return "blend"
        member = self.members[0]
        return member.model if member.replicas < 2 else f"{member.model} × {member.replicas}"

    @property
    def scores(self) -> pd.DataFrame:
        """A row for the model and for each baseline, and a column for each part and score."""
        rows = {self.label: {part: getattr(self, part) for part in PARTS}}
        rows |= {f"{name} (baseline)": parts for name, parts in self.baselines.items()}
        cells = {
            row: {(part, key): value for part in PARTS for key, value in (parts.get(part) or {}).items()}
            for row, parts in rows.items()
        }
        return pd.DataFrame(cells, dtype=float).T

    @property
    def verdict(self) -> str:
        """How the model compares with the best baseline, in a sentence."""
        part = "test" if self.test and self.test.get(self.metric) is not None else "validation"
        ours = (getattr(self, part) or {}).get(self.metric)
        theirs = {
            n: s
            for n, parts in self.baselines.items()
            if (s := parts.get(part, {}).get(self.metric)) is not None
        }
        if ours is None or not theirs:
            return f"{self.metric} is undefined on the {part} part."
        name = min(theirs, key=theirs.__getitem__)
        best = theirs[name]
        bias, of_mean = (getattr(self, part).get(key) for key in ("bias", "mean_bias"))
        biases = "" if bias is None else f" Its bias is {bias:+.1%}"
        biases += "" if of_mean is None else f", and that of its mean {of_mean:+.1%}"
        subject = "The blend" if len(self.members) > 1 else self.label
        return (
            f"{subject} has a {self.metric} of {ours:.4g} on the {part} part: "
            f"{_against(ours, best)} the best baseline, {name} ({best:.4g})."
        ) + (biases and f"{biases}.")

    def _headline(self) -> pd.DataFrame:
        return self.scores.loc[:, (slice(None), self.metric)].droplevel(1, axis=1)

    def __str__(self) -> str:
        table = self._headline().to_string(float_format="{:.4g}".format)
        return "\n".join([f"{self.name}: {self.verdict}", table, *self.notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        table = self._headline().to_html(float_format="{:.4g}".format)
        return f"<p><b>{escape(self.name)}</b>: {escape(self.verdict)}</p>{table}<ul>{notes}</ul>"


class Result(Scored):
    """Of `run`, `search`, `ensemble`, `fit`, `refit` and `resume`."""

    command: str
    round: int = 0
    rounds: int | None = None
    """For `run`: how many rounds of training it has had."""
    stopped_by: Ending | None = None
    error_by_compute: tuple[Point, ...] | None = None
    """The blend's error on validation as it was trained."""
    sampled: dict[str, SampledScore] | None = None
    """By part, where a time budget left no room to score every window."""
    trials: dict[str, int] | None = None
    steps: int
    refit: bool = False
    """Whether `bundle` was refitted on all the rows."""
    quantiles: tuple[float, ...] | None = None
    """Those that were asked for."""
    mean: bool | None = None
    cumulative: bool | None = None
    """Whether those were asked of the forecast table."""
    groups: dict[str, dict[str, Scores]] | None = None
    """With `--group`: the scores of the totals' `mean`, by grouping and then by part."""
    reconciliation: str | None = None
    """With `--group`: `bottom_up` or `mint`, whichever validation chose."""
    refit_of: str | None = None
    """For `refit`: the experiment whose members were trained again."""
    scores_from: str | None = None
    carried_over: tuple[str, ...] | None = None
    """For `refit`: the fields that hold the scores of the experiment `scores_from`, and none of its own."""
    by_replicas: dict[str, dict[int, float]] = {}
    """For each part, the metric of the networks alone by how many are combined. At 1: their mean score."""
    ranking: tuple[dict[str, Any], ...] = ()
    search_gain: SearchGain | None = None
    studies: tuple[dict[str, str], ...] | None = None
    """For each model that was searched, its Optuna study's `name` and the path of its `journal`."""
    shards: int | None = None
    """Where the data was too large for one machine. The scores are then of a sample of its series."""
    forecast_file: str | None = None
    """Of sharded data, a folder of Parquet parts."""
    report_file: str | None = None
    model_uri: str | None = None
    model_version: str | None = None

    @property
    def verdict(self) -> str:
        """How the model compares with the best baseline, what the search gained, and why training ended."""
        gain = self.search_gain.sentence if self.search_gain else ""
        return " ".join(filter(None, [super().verdict, gain, self.ending]))

    @property
    def ending(self) -> str:
        """Why a `run` stopped training, in a sentence."""
        if not (self.stopped_by and self.rounds):
            return ""
        rounds = f"{self.rounds} round{'s' * (self.rounds > 1)}"
        return f"Training ended after {rounds}: {_ENDINGS[self.stopped_by]}"

    @property
    def leaderboard(self) -> pd.DataFrame:
        """Trials and baselines, best first, by their score on the same validation windows."""
        return pd.DataFrame(list(self.ranking))

    @property
    def forecaster(self) -> "Forecaster":
        """Loaded from `bundle`."""
        from forecast_platform.forecaster import Forecaster

        return Forecaster.load(self.bundle)

    @property
    def forecast(self) -> pd.DataFrame:
        if self.shards and self.forecast_file:
            return read_parts(Folder(self.forecast_file))
        levels = [float(key.removeprefix("coverage_")) for key in self.validation or {} if "coverage_" in key]
        return self.forecaster.predict(
            level=levels, quantiles=self.quantiles, mean=bool(self.mean), cumulative=bool(self.cumulative)
        )

    def plot(self, series: str | None = None) -> "Figure":
        """One series' history, forecast and interval; by default the first's."""
        from forecast_platform.workflow.figures import forecast_figure

        return forecast_figure(self.directory, series)


def stored_result(experiment: Experiment) -> Result | None:
    """The experiment's latest result, with its paths where the folder is now."""
    if (result := experiment.read_result(Result.model_validate_json)) is None:
        return None
    folder = experiment.folder
    moved = {
        key: str(folder / path.rpartition("/")[2])
        for key in ("bundle", "scored_bundle", "forecast_file", "report_file")
        if (path := getattr(result, key))
    }
    return result.model_copy(
        update={
            "name": experiment.name,
            "directory": str(folder),
            "studies": experiment.studies() or None,
            **moved,
        }
    )


def plain(columns: Mapping[str, np.ndarray]) -> dict[str, list[Any]]:
    """For JSON, which has no NaN."""
    numbers = {name: np.asarray(values, float) for name, values in columns.items()}
    return {name: np.where(np.isfinite(own), own, np.array(None)).tolist() for name, own in numbers.items()}


class Comparison(BaseModel):
    """An existing forecast, `theirs`, beside `ours`, on the rows that both have."""

    model_config = ConfigDict(frozen=True)

    name: str
    metric: str
    """The task's; for one of quantiles, that of their median."""
    series: int
    rows: int
    ours: Scores
    theirs: Scores
    series_won: float
    """The share of the series on which ours has less error."""
    series_tied: float
    groups: tuple[dict[str, Any], ...]
    series_errors: dict[str, list[Any]]

    @property
    def by_group(self) -> pd.DataFrame:
        table = pd.DataFrame(list(self.groups))
        return table.set_index(["group", "unique_id"]) if self.groups else table

    @property
    def by_series(self) -> pd.DataFrame:
        return pd.DataFrame(self.series_errors).set_index("unique_id")

    @property
    def verdict(self) -> str:
        metric = self.metric if self.ours[self.metric] is not None else "mae"
        ours, theirs = self.ours[metric] or 0.0, self.theirs[metric] or 0.0
        tied = f", and ties on {self.series_tied:.0%}" if self.series_tied else ""
        biases = (self.ours["bias"], self.theirs["bias"])
        return (
            f"On {self.rows:,} shared rows, ours has a {metric} of {ours:.4g}: {_against(ours, theirs)} "
            f"{self.name} ({theirs:.4g}). "
            f"It wins on {self.series_won:.0%} of the {self.series:,} series{tied}."
        ) + ("" if None in biases else " Its bias is {:+.1%}, against {:+.1%}.".format(*biases))


class Evaluation(Scored):
    """Of `evaluate`. The two breakdowns are of the test part, or of validation where there is none."""

    series_errors: dict[str, list[Any]]
    step_errors: dict[str, list[Any]]
    forecasts_file: str | None = None
    comparison: Comparison | None = None

    @property
    def verdict(self) -> str:
        return " ".join([super().verdict, *([self.comparison.verdict] if self.comparison else [])])

    @property
    def by_series(self) -> pd.DataFrame:
        return pd.DataFrame(self.series_errors).set_index("unique_id").astype(float)

    @property
    def by_step(self) -> pd.DataFrame:
        return pd.DataFrame(self.step_errors).set_index("step").astype(float)
