"""The commands. Each calls the Python verb of the same name, with flags made from that verb's options."""

import atexit
import gc
import inspect
import json
import sys
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import typer

import forecast_platform
from forecast_platform.cli.signals import interrupt_on_signals
from forecast_platform.errors import InputError, WorkError
from forecast_platform.version import __version__
from forecast_platform.workflow import options as kinds
from forecast_platform.workflow.options import Flag, flags_of, spelling

_BEGAN = time.time()


@dataclass(frozen=True)
class _Command:
    help: str
    verb: str
    """The public function."""
    view: str
    """The key in `views.VIEWS` of what shows what the verb returns."""
    options: type
    argument: tuple[str, str] | None = None
    """Its metavar and its help."""
    required: bool = False
    tables: tuple[str, ...] = ()
    """The verb's further parameters, which take a table."""


_DATA = ("DATA", "A file, a folder of Parquet, an s3:// address, example:taylor or example:tourism.")
_NAME = ("NAME", "An experiment. Default: the latest.")
_MODEL = ("NAME|BUNDLE", "An experiment, or a bundle's folder. Default: the latest experiment.")
_TABLES = {
    "data": Flag("FILE", "Newer rows or other series, in the columns of the training table."),
    "future": Flag("FILE", "The known covariates over the horizon."),
    "compare": Flag("FILE", "An existing forecast, to score on the same rows as ours."),
}
COMMANDS = {
    "run": _Command(
        "Search, bag, blend, score and forecast.",
        "run",
        "result",
        kinds.RunOptions,
        _DATA,
        tables=("future",),
    ),
    "search": _Command(
        "Search the models' ranges.", "search", "result", kinds.SearchOptions, _DATA, tables=("future",)
    ),
    "ensemble": _Command(
        "Bag one model: by default, the latest search's best WEITS.",
        "ensemble",
        "result",
        kinds.EnsembleOptions,
        _DATA,
        tables=("future",),
    ),
    "fit": _Command(
        "Train one configuration.",
        "fit",
        "result",
        kinds.FitOptions,
        _DATA,
        required=True,
        tables=("future",),
    ),
    "refit": _Command(
        "Train an experiment's members again on newer rows, with no search.",
        "refit",
        "result",
        kinds.RefitOptions,
        _NAME,
        tables=("data", "future"),
    ),
    "forecast": _Command(
        "Forecast with a fitted model.",
        "forecast",
        "forecast",
        kinds.ForecastOptions,
        _MODEL,
        tables=("data", "future"),
    ),
    "evaluate": _Command(
        "Backtest a fitted model on rows that it never saw.",
        "evaluate",
        "evaluation",
        kinds.EvaluateOptions,
        _MODEL,
        tables=("data", "compare"),
    ),
    "explain": _Command(
        "Split a forecast into components, and measure each covariate's importance.",
        "explain",
        "explanation",
        kinds.ExplainOptions,
        _MODEL,
        tables=("data", "future"),
    ),
    "resume": _Command(
        "Finish an interrupted experiment, or give one more trials or time.",
        "resume",
        "result",
        kinds.ResumeOptions,
        _NAME,
    ),
    "inspect": _Command(
        "Show how a file is understood.",
        "inspect",
        "inspection",
        kinds.InspectOptions,
        _DATA,
        required=True,
    ),
    "report": _Command("Write an experiment's HTML report.", "report", "report", kinds.ReportOptions, _NAME),
    "benchmark": _Command(
        "Run a suite of files and horizons, and compare the scores.",
        "benchmark",
        "benchmark",
        kinds.BenchmarkOptions,
        ("SUITE", "A YAML file, tasks, long-horizon or papers."),
        required=True,
    ),
    "models": _Command(
        "List the models, or the settings of one.",
        "list_models",
        "models",
        kinds.ImportOptions,
        ("NAME", "A model whose settings to show."),
    ),
    "list": _Command("List the experiments.", "list", "experiments", kinds.PlaceOptions),
    "doctor": _Command(
        "Check that Ray, its workers, the storage and MLflow work.",
        "doctor",
        "diagnosis",
        kinds.DoctorOptions,
    ),
    "ui": _Command("Open MLflow on the table of runs.", "ui", "nothing", kinds.UiOptions),
}
_FIRST = ("horizon", "model", "time_budget", "target", "known", "data", "future", "out", "name")
"""What a newcomer needs. These lead the help, with any flag that has no group."""
_GROUPS = {
    "What is forecast and scored": (kinds.TaskOptions, kinds.LevelOptions, kinds.TableOptions),
    "Search": (kinds.TuningOptions,),
    "Bagging": (kinds.BaggingOptions,),
    "Training": (kinds.TrainingOptions, kinds.ImportOptions),
    "Reading the data": (kinds.DataOptions,),
    "Cluster": (kinds.ClusterOptions,),
    "Storage and tracking": (kinds.PlaceOptions, kinds.RecordingOptions),
}
_MOVED = {
    "group": "What is forecast and scored",
    "samples": "What is forecast and scored",
    "register": "Storage and tracking",
}


def main() -> None:
    interrupt_on_signals()
    # The collector would walk all of torch's objects many times as they load, and again at the exit.
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)
    application([word for word in sys.argv[1:] if word in COMMANDS])(
        list(_completed(sys.argv[1:])), prog_name="platform"
    )


def _completed(words: list[str]) -> Iterator[str]:
    """Typer has no flag whose value may be left out, so a lone `--pretrained` is given an empty one."""
    for word, following in zip(words, [*words[1:], "-"], strict=False):
        yield f"{word}=" if word == "--pretrained" and following.startswith("-") else word


def application(wanted: Collection[str] = COMMANDS.keys()) -> typer.Typer:
    """Only the `wanted` commands get their flags. Those, and Rich, would double the time of `--help`."""
    app = typer.Typer(
        help="Search, bag and track deep forecasting models.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="rich" if wanted else None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name, command in COMMANDS.items():
        app.command(name, help=command.help)(_function(command) if name in wanted else lambda: None)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", help="Show the version.", is_eager=True, callback=_print_version
    ),
) -> None:
    pass


def _function(command: _Command) -> Callable[..., None]:
    """Values are passed on as text, and the verb checks them, so that Python and flags get one message."""
    parameters: dict[str, tuple[Any, Any]] = {}
    if command.argument:
        metavar, text = command.argument
        default = ... if command.required else None
        parameters["argument"] = (str | None, typer.Argument(default, metavar=metavar, help=text))
    flags = {key: _TABLES[key] for key in command.tables} | flags_of(command.options)
    for key in sorted(flags, key=_place_in_help):
        flag = flags[key]
        name, panel = spelling(key, flag), _group(key)
        if not flag.metavar:
            name = f"{name}/--no-{name[2:]}"
        option = typer.Option(None, name, metavar=flag.metavar, help=flag.help, rich_help_panel=panel)
        parameters[key] = ((list[str] if flag.repeats else str if flag.metavar else bool) | None, option)
    if command.view != "nothing":
        switch = typer.Option(False, "--json", metavar="", help="Print one JSON object.")
        parameters["as_json"] = (bool, switch)

    def function(argument: str | None = None, as_json: bool = False, **given: Any) -> None:
        options = {key: value for key, value in given.items() if value not in (None, [])}
        raise typer.Exit(_call(command, [argument] if command.argument else [], options, as_json))

    function.__annotations__ = {key: kind for key, (kind, _) in parameters.items()}
    function.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            for key, (kind, default) in parameters.items()
        ]
    )
    return function


def _group(key: str) -> str | None:
    holders = (
        title for title, group in _GROUPS.items() if any(key in kind.__annotations__ for kind in group)
    )
    return None if key in _FIRST else _MOVED.get(key) or next(holders, None)


def _place_in_help(key: str) -> tuple[int, int]:
    return [None, *_GROUPS].index(_group(key)), [*_FIRST, key].index(key)


def _call(command: _Command, arguments: list[str | None], options: dict[str, Any], as_json: bool) -> int:
    """The exit status."""
    try:
        from forecast_platform.cli import views
        from forecast_platform.cli.display import displaying
        from forecast_platform.cluster.submitted import use_all_cores

        use_all_cores()
        with displaying(_BEGAN):
            verb = getattr(forecast_platform, command.verb)
            value = verb(*arguments, **options)
        view = views.VIEWS[command.view]
        if as_json:
            print(json.dumps(view.as_json(value, options), allow_nan=False))
        else:
            view.show(value, options)
    except (InputError, WorkError, KeyboardInterrupt) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        lines = ["Interrupted." if interrupted else f"Error: {error}", *getattr(error, "__notes__", ())]
        print("\n".join(lines), file=sys.stderr)
        return 130 if interrupted else 2 if isinstance(error, InputError) else 1
    return view.status(value)
