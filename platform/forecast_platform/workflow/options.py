"""Every option, stated once. Python takes them as keywords, and the command line makes its flags from them.

This module imports nothing heavy, so that `platform --help` is quick.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typing_extensions import TypedDict


@dataclass(frozen=True)
class Flag:
    metavar: str
    help: str
    repeats: bool = False
    name: str | None = None
    """Where the flag is not spelt like the keyword."""
    least: int | None = None


Names = str | Sequence[str]
Location = str | Path


class ReadingOptions(TypedDict, total=False):
    """How a file is spelt."""

    time_col: Annotated[Names, Flag("COLUMNS", "The time column, or the columns that make it up.", True)]
    id_col: Annotated[Names, Flag("COLUMNS", "The columns that name a series, in a long table.", True)]
    target: Annotated[Names, Flag("COLUMNS", "What to forecast.", True)]
    ignore: Annotated[Names, Flag("COLUMNS", "Columns to leave out.", True)]
    exclude: Annotated[str, Flag("COLUMN", "Marks rows, such as stock-outs, never to learn from or score.")]
    static_file: Annotated[Location, Flag("FILE", "A table of static covariates, one row a series.")]
    freq: Annotated[str, Flag("FREQ", "Such as 15min, h, D, B or MS; 'rows' takes rows as equally spaced.")]
    timezone: Annotated[str, Flag("ZONE", "The zone of the clock times, such as Europe/Berlin.")]
    missing_value: Annotated[
        str | float | Sequence[str | float], Flag("VALUE", "A code for missing, such as -9999.", True)
    ]
    keep_codes: Annotated[bool, Flag("", "Keep numbers such as -9999, which look like codes for missing.")]
    absent_rows: Annotated[str, Flag("MEANING", "What a step with no row means: zero or missing.")]
    duplicates: Annotated[str, Flag("RULE", "For repeated stamps: mean, sum, first, last or error.")]
    total: Annotated[bool, Flag("", "Sum or count the rows of each period, as for transactions.")]
    date_order: Annotated[str, Flag("ORDER", "dmy, mdy or ymd, where the dates leave it open.")]
    decimal: Annotated[str, Flag("MARK", "The decimal mark, where the numbers leave it open.")]
    separator: Annotated[str, Flag("MARK", "What separates the columns.")]
    encoding: Annotated[str, Flag("NAME", "The text's encoding, such as cp1252.")]
    sheet: Annotated[str, Flag("NAME", "Which sheet of a workbook, or which file of an archive.")]
    header_row: Annotated[int, Flag("N", "The line of the column names; 0 if there is none.", least=0)]


class WeightOptions(TypedDict, total=False):
    weight: Annotated[str, Flag("COLUMN", "How much each row's or series' error counts, such as a price.")]


class DataOptions(ReadingOptions, WeightOptions, total=False):
    known: Annotated[Names, Flag("COLUMNS", "Covariates that are known ahead.", True)]
    past: Annotated[Names, Flag("COLUMNS", "Covariates that are known only up to the present.", True)]
    static: Annotated[Names, Flag("COLUMNS", "Covariates that are fixed for a series.", True)]
    group: Annotated[
        Names, Flag("COLUMNS", "Also forecast the totals by these id or static columns. May repeat.", True)
    ]
    season: Annotated[int, Flag("STEPS", "The season's length. Default: from the frequency.", least=1)]


class TaskOptions(TypedDict, total=False):
    horizon: Annotated[int, Flag("STEPS", "How far ahead to forecast.", least=1)]
    split: Annotated[
        str | Sequence[str | float],
        Flag("TRAIN,VAL,TEST", "Fractions, counts, or rest,48,48. Default: 0.7,0.1,0.2."),
    ]
    holidays: Annotated[
        str, Flag("COUNTRY", "Add public holidays as known covariates, such as US, or DE-BY for a state.")
    ]
    adjust: Annotated[
        bool,
        Flag("", "Take out wild values, level shifts and known effects before training. Default: adjust."),
    ]
    lookback: Annotated[int, Flag("STEPS", "The history that models see. Default: from the data.", least=1)]
    metric: Annotated[
        str,
        Flag(
            "NAME",
            "scaled_mse (the default), scaled_mae, mae, rmse, mape, smape, wape, mase, sql or wql.",
        ),
    ]


class PlaceOptions(TypedDict, total=False):
    workspace: Annotated[Location, Flag("DIR", "Holds experiments and MLflow's database. Default: ./runs.")]
    storage: Annotated[
        Location, Flag("DIR|S3", "Holds the experiments in place of the workspace. Also PLATFORM_STORAGE.")
    ]


class ImportOptions(TypedDict, total=False):
    imports: Annotated[Names, Flag("MODULE", "A module that registers your own models.", True, "import")]


class TrackingOptions(TypedDict, total=False):
    tracking_uri: Annotated[
        str, Flag("URI", "Where MLflow records. Also MLFLOW_TRACKING_URI. Default: in the workspace.")
    ]


class RecordingOptions(TrackingOptions, total=False):
    mlflow_experiment: Annotated[
        str,
        Flag(
            "NAME",
            "The MLflow experiment. Also MLFLOW_EXPERIMENT_NAME. Default: from the data and the horizon.",
            name="experiment",
        ),
    ]


class LevelOptions(TypedDict, total=False):
    level: Annotated[float | Names | Sequence[float], Flag("PERCENT", "Of an interval. Default: 80.", True)]
    quantiles: Annotated[
        float | Names | Sequence[float], Flag("FRACTION", "0.1,0.9 adds the columns p10 and p90.", True)
    ]


class TableOptions(TypedDict, total=False):
    mean: Annotated[bool, Flag("", "Add the column mean: the expected value, which adds up.")]
    cumulative: Annotated[bool, Flag("", "Give at each step the total from the origin to that step.")]


class ClusterOptions(TypedDict, total=False):
    address: Annotated[str, Flag("ADDRESS", "A Ray cluster to join. Default: start one on this machine.")]
    workers: Annotated[
        int, Flag("N", "The most workers at once; for fit, how many train the model together.", least=1)
    ]
    gpus_per_worker: Annotated[
        float, Flag("SHARE", "0 keeps to CPUs. Default: a share of a GPU, if there is one.", least=0)
    ]
    worker_timeout: Annotated[
        str | float, Flag("TIME", "How long to wait for a cluster to supply a worker. Default: 20m.")
    ]


class InspectOptions(DataOptions, ClusterOptions, total=False):
    """Only data that is too large for one machine needs the cluster."""


class TrainingOptions(TypedDict, total=False):
    name: Annotated[str, Flag("NAME", "Of the new experiment. Default: the command and the time.")]
    seed: Annotated[int, Flag("N", "Default: 0.", least=0)]
    max_steps: Annotated[int, Flag("N", "The most optimiser steps for any one model.", least=1)]
    preset: Annotated[str, Flag("NAME", "A named group of settings, such as paper.")]
    settings: Annotated[
        Mapping[str, Any] | Sequence[str], Flag("KEY=VALUE", "Fix a model's setting.", True, "set")
    ]
    refit: Annotated[bool, Flag("", "Refit on all the rows for the delivered forecast. Default: refit.")]
    time_budget: Annotated[str | float, Flag("TIME", "For the whole command, such as 90s, 10m or 2h.")]
    register: Annotated[str, Flag("NAME", "Put the result in MLflow's model registry.")]


class ModelOptions(TypedDict, total=False):
    model: Annotated[str, Flag("NAME", "The model; 'platform models' lists them.")]


class StrategyOptions(TypedDict, total=False):
    """In Python, these also take an Optuna sampler and a Tune scheduler."""

    sampler: Annotated[Any, Flag("tpe|random", "How hyperparameters are drawn. Default: tpe.")]
    scheduler: Annotated[
        Any, Flag("NAME", "How bad trials are stopped: median (default), asha, hyperband, pbt or none.")
    ]


class PackingOptions(TypedDict, total=False):
    pack_size: Annotated[
        int, Flag("N", "The most replicas that a worker trains at once. Default: from the device.", least=1)
    ]


class TuningOptions(StrategyOptions, total=False):
    models: Annotated[Names, Flag("A,B", "What to search, or 'all'. Default: weits,tide,treedrnet.", True)]
    trials: Annotated[int, Flag("N", "How many trials in all. With 0, run bags the defaults.", least=0)]
    from_: Annotated[str, Flag("NAME", "Start from the best trials of this earlier search.", name="from")]
    space: Annotated[Location | Sequence[Location], Flag("FILE", "A search space of your own.", True)]
    workers_per_trial: Annotated[int, Flag("N", "Train each trial data-parallel.", least=1)]


class BaggingOptions(PackingOptions, total=False):
    n: Annotated[int, Flag("N", "How many replicas. Default: 40.", least=1)]
    combine: Annotated[Literal["mean", "median"], Flag("mean|median", "How replicas combine. Default: mean.")]
    bootstrap: Annotated[
        Literal["block", "none"], Flag("block|none", "Each replica's sample of windows. Default: block.")
    ]


class SessionOptions(ClusterOptions, PlaceOptions, RecordingOptions, ImportOptions, total=False):
    """Where a command runs and records, which may differ when it is resumed."""


class NewOptions(
    TaskOptions, TrainingOptions, LevelOptions, TableOptions, DataOptions, SessionOptions, total=False
):
    """What every command that makes an experiment takes."""


class FitOptions(ModelOptions, NewOptions, total=False):
    pass


class SearchOptions(TuningOptions, NewOptions, total=False):
    pass


class EnsembleOptions(BaggingOptions, FitOptions, total=False):
    from_: Annotated[str, Flag("NAME", "The search to take from. Default: the latest.", name="from")]


class PretrainedOptions(TypedDict, total=False):
    pretrained: Annotated[
        bool | Location,
        Flag("[ID|FOLDER,...]", "Add pretrained models. Alone: download Chronos-2 and TimesFM 2.5."),
    ]


class RunOptions(PretrainedOptions, SearchOptions, BaggingOptions, ModelOptions, total=False):
    pass


class ResumeOptions(StrategyOptions, PackingOptions, SessionOptions, total=False):
    trials: Annotated[int, Flag("N", "Extend the search to this many trials in all.", least=1)]
    time_budget: Annotated[
        str | float, Flag("TIME", "Go on for this long, in place of its own budget. A run gets more rounds.")
    ]
    stored_data: Annotated[bool, Flag("", "Go on with the stored copy of data that has since changed.")]


class UsingOptions(LevelOptions, ReadingOptions, PlaceOptions, ImportOptions, total=False):
    """What the commands that use a fitted model take."""


class RefitOptions(TableOptions, UsingOptions, SessionOptions, total=False):
    name: Annotated[str, Flag("NAME", "Of the new experiment. Default: the command and the time.")]
    register: Annotated[str, Flag("NAME", "Put the result in MLflow's model registry.")]


class ForecastOptions(TableOptions, UsingOptions, ClusterOptions, total=False):
    out: Annotated[Location, Flag("FILE", "A .csv or .parquet file; for sharded data, a folder of parts.")]
    samples: Annotated[
        int, Flag("N", "Give N sample paths, a column each, in place of the forecast.", least=1)
    ]
    seed: Annotated[int, Flag("N", "Of the paths. Default: 0.", least=0)]


class EvaluateOptions(UsingOptions, WeightOptions, ClusterOptions, total=False):
    out: Annotated[Location, Flag("FILE", "Write every past forecast, with its cutoff and the actual value.")]
    compare_col: Annotated[str, Flag("COLUMN", "The forecast's column in --compare, where that is unclear.")]
    group: Annotated[Names, Flag("COLUMNS", "Show the comparison by these id or static columns.", True)]
    every: Annotated[int, Flag("N", "Write only every Nth cutoff. The scores still use all.", least=1)]


class ExplainOptions(ReadingOptions, ClusterOptions, PlaceOptions, ImportOptions, total=False):
    out: Annotated[Location, Flag("DIR", "Write the tables here, as components.csv and so on.")]
    seed: Annotated[int, Flag("N", "Of the shuffles. Default: 0.", least=0)]


class ReportOptions(PlaceOptions, TrackingOptions, ImportOptions, total=False):
    out: Annotated[Location, Flag("FILE", "Write a copy of the report here.")]


class UiOptions(PlaceOptions, TrackingOptions, total=False):
    port: Annotated[int, Flag("PORT", "Default: 5000.", least=1)]
    browser: Annotated[bool, Flag("", "Open the page in a browser. Default: open it.")]


class DoctorOptions(ClusterOptions, PlaceOptions, RecordingOptions, total=False):
    """Where the commands are to run and record."""


class BenchmarkOptions(PretrainedOptions, SessionOptions, total=False):
    data_dir: Annotated[Location, Flag("DIR", "Where the suite's files are, at any depth.")]
    name: Annotated[str, Flag("NAME", "Begins each experiment's name. Default: the suite's.")]
    only: Annotated[
        Names, Flag("A,B", "Run only these entries. For papers, also a pattern such as 'hcan-*'.", True)
    ]
    time_budget: Annotated[str | float, Flag("TIME", "For each file and horizon. Default: the suite's.")]
    trials: Annotated[int, Flag("N", "As for run: 0 is the control, with no search.", least=0)]
    shift: Annotated[
        int, Flag("N", "Move each task's test windows back N times, into its training rows.", least=0)
    ]
    seed: Annotated[int, Flag("N", "Default: 0.", least=0)]


def flags_of(options: type) -> dict[str, Flag]:
    return {key: annotation.__metadata__[0] for key, annotation in options.__annotations__.items()}


def spelling(key: str, flag: Flag) -> str:
    return "--" + (flag.name or key.replace("_", "-"))
