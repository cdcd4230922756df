"""What each command prints on standard output: tables for people, or one JSON object."""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from forecast_platform.cli.display import printable
from forecast_platform.data.export import csv_bytes
from forecast_platform.data.task import point_metric
from forecast_platform.workflow.results import PARTS, Comparison, Evaluation, Result, Scored

if TYPE_CHECKING:
    from forecast_platform.forecaster.explanation import Explanation

Options = dict[str, Any]
_LEADERS = 10
_MOST_GROUPS = 40


@dataclass(frozen=True)
class View:
    show: Callable[[Any, Options], None]
    as_json: Callable[[Any, Options], dict[str, Any]] = lambda value, _: value.to_dict()
    status: Callable[[Any], int] = lambda _: 0
    """The exit status."""


def _say(text: str = "") -> None:
    print(printable(text))


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
    return printable(", ".join(map(str, value)) if isinstance(value, list) else str(value))


def _table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)
    console.print(f"\n{title}" if title else "", style="bold", soft_wrap=True)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _scores(scored: Scored) -> None:
    table = scored.scores
    parts = [part for part in PARTS if getattr(scored, part)]
    others = [
        m
        for m in ("scaled_mse", "scaled_mae", "mae", "smape", "mase", "wape", "sql", "wql")
        if m != scored.metric
    ]
    others += [
        key
        for key in getattr(scored, parts[-1])
        if key.startswith(("bias", "mean_bias", "coverage_")) or key.endswith("_loss")
    ]
    columns = [(part, scored.metric) for part in parts] + [(parts[-1], metric) for metric in others]
    rows = ([name, *row] for name, row in zip(table.index, table[columns].to_numpy().tolist(), strict=True))
    _table("Scores", ["", *(f"{part}\n{metric}" for part, metric in columns)], rows)


def _leaderboard(result: Result) -> None:
    ranked = [row for row in result.ranking if row["status"] == "finished"]
    rows = [
        [
            place,
            row["model"],
            "baseline" if row["trial"] is None else row["trial"],
            row["score"],
            row["seconds"],
        ]
        for place, row in enumerate(ranked, 1)
        if place <= _LEADERS or row["trial"] is None
    ]
    counts = ", ".join(f"{count} {status}" for status, count in (result.trials or {}).items())
    _table(f"Leaderboard on validation ({counts})", ["", "model", "trial", result.metric, "seconds"], rows)
    if best := next((row for row in ranked if row["trial"] is not None), None):
        settings = " ".join(f"{key}={_cell(value)}" for key, value in best["settings"].items())
        _say(f"Trial {best['trial']}: {settings}")


def _result(result: Result, _: Options) -> None:
    if result.ranking:
        _leaderboard(result)
    if curves := result.by_replicas:
        sizes = list(curves["validation"])
        rows = ([part, *map(curve.get, sizes)] for part, curve in curves.items())
        _table(
            f"{point_metric(result.metric)} of the networks, by replicas combined",
            ["", *map(str, sizes)],
            rows,
        )
    if result.command in ("run", "refit"):
        members = (
            [
                m.model,
                m.settings.get("lookback"),
                m.trial,
                None if m.trial is None and m.replicas < 2 else m.replicas,
                m.weight,
            ]
            for m in result.members
        )
        _table("Blend", ["model", "look-back", "trial", "replicas", "weight"], members)
    _scores(result)
    if result.groups:
        last = "test" if result.test else "validation"
        columns = list(next(iter(result.groups.values()))[last])
        how = "reconciled by MinT" if result.reconciliation == "mint" else "bottom-up"
        by_grouping = ([name, *parts[last].values()] for name, parts in result.groups.items())
        _table(f"Totals on {last}, {how}", ["group", *columns], by_grouping)
    _say(f"\n{result.verdict}")
    if result.scores_from:
        _say(f"The scores are carried over from {result.scores_from}; the forecast is of the refit.")
    elif result.refit:
        _say(
            "The scores are of a model that never saw the test part; the forecast, of its refit on all rows."
        )
    registered = f"version {result.model_version}" if result.model_version else None
    places = {
        "Experiment": f"{result.name} ({result.seconds:.0f} s)",
        "Forecast": result.forecast_file,
        "Report": result.report_file,
        "Bundle": result.bundle,
        "Scored": result.scored_bundle if result.refit else None,
        "MLflow": result.tracking_uri,
        "Model": result.model_uri,
        "Registered": registered,
    }
    _say()
    for label, place in places.items():
        if place:
            _say(f"{label:<11}{place}")


def _evaluation(evaluation: Evaluation, _: Options) -> None:
    metrics = list(dict.fromkeys(["share", evaluation.metric, "scaled_mse", "mae", "mase", "bias"]))
    series = evaluation.by_series.sort_values("share", ascending=False)[metrics]
    title = "By series" if len(series) <= _LEADERS else f"The worst {_LEADERS} of {len(series):,} series"
    _table(f"{title}, with each one's share of the error", ["", *metrics], series.head(_LEADERS).itertuples())
    steps = evaluation.by_step
    shown = np.unique(np.linspace(0, len(steps) - 1, 8).round().astype(int))
    _table("By step ahead", ["", *steps.columns], steps.iloc[shown].itertuples())
    _scores(evaluation)
    if evaluation.comparison:
        _comparison(evaluation.comparison)
    _say(f"\n{evaluation.verdict}")
    if evaluation.forecasts_file:
        _say(f"The past forecasts are in {evaluation.forecasts_file}")


def _comparison(comparison: Comparison) -> None:
    keys = list(dict.fromkeys([comparison.metric, "wape", "bias"]))
    columns = {f"{side}_{key}": getattr(comparison, side)[key] for key in keys for side in ("ours", "theirs")}
    overall = {"unique_id": "all", "series": comparison.series, "series_won": comparison.series_won} | columns
    shown = [overall, *comparison.groups[:_MOST_GROUPS]]
    rows = ([r["unique_id"], r["series"], *map(r.get, columns), f"{r['series_won']:.0%}"] for r in shown)
    header = ["", "series", *(name.replace("_", "\n", 1) for name in columns), "series\nwon"]
    _table(f"Ours against {printable(comparison.name)}, on the same rows", header, rows)
    if (more := len(comparison.groups) - _MOST_GROUPS) > 0:
        _say(f"--json has the {more:,} other groups too.")


def _forecast(table: pd.DataFrame, options: Options) -> None:
    """Into a pipe goes the whole table, as CSV."""
    if "out" in options:
        _say(f"Wrote {table.attrs.get('rows', len(table)):,} rows to {options['out']}")
    elif sys.stdout.isatty():
        _say(table.to_string(index=False, max_rows=60, min_rows=20))
        _say(f"{len(table):,} rows. --out FILE writes them all.")
    else:
        sys.stdout.buffer.write(csv_bytes(table))


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    dated = {
        name: column.map(pd.Timestamp.isoformat) for name, column in table.items() if column.dtype.kind == "M"
    }
    return list(json.loads(table.assign(**dated).to_json(orient="records", double_precision=15)))


def _forecast_json(table: pd.DataFrame, options: Options) -> dict[str, Any]:
    content = {"out": options["out"]} if "out" in options else {"forecast": _records(table)}
    return {"rows": table.attrs.get("rows", len(table)), "notes": table.attrs["notes"], **content}


def _explanation(explanation: "Explanation", options: Options) -> None:
    if len(components := explanation.components):
        values = components["value"].groupby(components["component"], sort=False)
        summary = values.agg(["mean", "min", "max"])
        _table("Components, over all series and steps", ["", *summary.columns], summary.itertuples())
    if explanation.score is not None:
        importance, score = explanation.importance, explanation.score
        shown = importance.head(2 * _LEADERS)
        title = f"Growth of {explanation.metric} from {score:.4g} when a covariate is shuffled"
        title += f" (the first {len(shown)} of {len(importance):,})" * (len(shown) < len(importance))
        rows = (
            [name, growth, f"{growth / score:+,.1%}" if score else None]
            for name, growth in shown.itertuples(index=False)
        )
        _table(title, ["", "importance", "relative"], rows)
    files = ", ".join(f"{name}.csv" for name in explanation.tables)
    _say(f"\nWrote {files} in {options['out']}" if "out" in options else f"\n--out DIR writes {files}.")


def _explanation_json(explanation: "Explanation", options: Options) -> dict[str, Any]:
    """The components can be millions of rows, so they are left out where they went into a file."""
    tables, about = explanation.tables, {"metric": explanation.metric, "score": explanation.score}
    if "out" in options:
        del tables["components"]
    about |= {"out": options.get("out")}
    return {
        **{key: value for key, value in about.items() if value is not None},
        "notes": list(explanation.notes),
        **{name: _records(table) for name, table in tables.items()},
    }


def _experiments(table: pd.DataFrame, _: Options) -> None:
    if table.empty:
        _say("There are no experiments here yet. 'platform run' makes one.")
        return
    created = [stamp.to_pydatetime().astimezone().strftime("%Y-%m-%d %H:%M") for stamp in table["created"]]
    _table("", list(table.columns), table.assign(created=created).itertuples(index=False))


def _tasks(table: pd.DataFrame) -> None:
    shown = table.drop(columns=["horizon", "windows", "experiment"]).round({"seconds": 0})
    _table("The blend on the test windows", ["task", *shown.columns[1:]], shown.itertuples(index=False))
    columns = ["against", "metric", "tasks", "blend", "networks alone", "worst", "on"]
    means = [list(mean.values()) for mean in table.attrs["geometric_means"]]
    _table("Our score over theirs, by geometric mean: under 1 is better", columns, means)


def _papers(table: pd.DataFrame) -> None:
    def seeds(scores: list[float] | None) -> list[str]:
        return [f"{score:.4f}" for score in scores] if scores and len(scores) > 1 else []

    table = table.assign(
        by_seed=table["by_seed"].map(seeds), gain_by_seed=table["gain_by_seed"].map(seeds)
    ).round({"seconds": 0, "gain": 4})
    scores = ["row", "metric", "ours", "by_seed", "published", "table", "verdict", "seconds"]
    gains = ["row", "against", "gain", "gain_by_seed", "published_gain"]
    for paper, rows in table.groupby("paper", sort=False):
        compared = rows[rows["against"].notna()]
        for title, shown in ((f"{paper}, on test", rows[scores]), ("Gain in the score", compared[gains])):
            if len(shown):
                _table(title, [key.replace("_", " ") for key in shown.columns], shown.itertuples(index=False))
        for note, noted in rows[rows["note"] != ""].groupby("note", sort=False):
            _say(f"{', '.join(noted['row'])}: {note}")


def _benchmark(table: pd.DataFrame, _: Options) -> None:
    if "verdict" in table:
        _papers(table)
        return
    if "geometric_means" in table.attrs:
        _tasks(table)
        return
    for (data, metric, part), cells in table.groupby(["data", "metric", "part"], sort=False):
        scores = (
            cells.set_index("horizon").drop(columns=["data", "metric", "part", "experiment"]).astype(float)
        )
        scores = scores.dropna(axis=1, how="all")
        if len(scores) > 1:
            scores.loc["mean"] = scores.mean(skipna=False)
        _table(f"{data}: {metric} on {part}", ["", *map(str, scores.index)], scores.T.itertuples())


def _models(table: pd.DataFrame, _: Options) -> None:
    joint = {"never": "", "optional": "if aligned", "required": "always"}
    rows = ([m.model, m.about, m.uses, joint[m.joint], m.presets] for m in table.itertuples())
    _table("", ["model", "about", "can use", "joint", "presets"], rows)
    if len(table) > 1:
        settings = dict(zip(table["model"], table["settings"], strict=True))
        shared = [key for key in settings["weits"] if key in settings["dlinear"] and key in settings["catn"]]
        own = (
            [name, [k for k in keys if k not in shared or len(keys) < len(shared)]]
            for name, keys in settings.items()
        )
        _table("Settings", ["model", "settings"], [["every network", shared], *own])
        _say("\n'platform models NAME' explains the settings of one, and gives their defaults.")
    elif settings := table["settings"][0]:
        rows = (
            [key, json.dumps(about["default"]).strip('"'), f"{about['help']} {_cell(about.get('choices'))}"]
            for key, about in settings.items()
        )
        _table("Settings", ["setting", "default", "meaning"], rows)


VIEWS = {
    "result": View(_result),
    "evaluation": View(_evaluation),
    "inspection": View(lambda inspection, _: _say(str(inspection))),
    "forecast": View(_forecast, _forecast_json),
    "explanation": View(_explanation, _explanation_json),
    "experiments": View(_experiments, lambda table, _: {"experiments": _records(table)}),
    "models": View(_models, lambda table, _: {"models": _records(table)}),
    "benchmark": View(_benchmark, lambda table, _: {"cells": _records(table), **table.attrs}),
    "report": View(lambda location, _: _say(location), lambda location, _: {"report_file": location}),
    "diagnosis": View(lambda found, _: _say(str(found)), status=lambda found: 0 if found.ok else 1),
    "nothing": View(lambda *_: None),
}
