"""Saved views of MLflow's runs table. By default it shows no scores, and hides children in their parent."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

TAG = "mlflow.sharedViewState."
TRIALS, COMMANDS = "trials", "commands"
_MOST_COLUMNS = 12
_MOST_AXES = 7


def trials(params: Iterable[Mapping[str, str]], created: int) -> str:
    """Trials, best first, with the settings in which they differ, as a table and in parallel coordinates."""
    values: dict[str, list[str]] = {}
    for one in params:
        for name in sorted(one.keys() - {"seed", "model"}):
            values.setdefault(name, []).append(one[name])
    # The chart leaves out a run that lacks any of its axes, so they must be settings that all trials have.
    varied = sorted((n for n in values if len(set(values[n])) > 1), key=lambda name: -len(values[name]))
    everyone = max(map(len, values.values()), default=0)
    axes = ["model", *(name for name in varied if len(values[name]) == everyone)][:_MOST_AXES]
    charts: list[dict[str, Any]] = [
        {"type": "PARALLEL", "selectedParams": axes, "selectedMetrics": ["score"], "showAllRuns": True},
        {
            "type": "LINE",
            "metricKey": "check_score",
            "selectedMetricKeys": ["check_score"],
            "xAxisKey": "step",
        },
    ]
    section = {"uuid": TRIALS, "name": "Trials", "display": True, "columns": 1, "cardHeight": 400}
    return _view(
        "Trials",
        created,
        searchFilter="tags.kind = 'trial'",
        orderByKey="metrics.`score`",
        orderByAsc=True,
        selectedColumns=_columns(["score", "steps"], ["model", *varied[:_MOST_COLUMNS]]),
        compareRunSections=[section],
        compareRunCharts=[chart | {"uuid": chart["type"], "metricSectionId": TRIALS} for chart in charts],
        isAccordionReordered=True,
    )


def commands(metrics: Iterable[str], created: int) -> str:
    """Every command with its scores."""
    scores = [name for name in metrics if name.endswith(("scaled_mse", "_mae"))]
    shown = sorted(scores, key=lambda name: (len(name), name))[:_MOST_COLUMNS]
    return _view("Commands", created, selectedColumns=_columns(["score", *shown], []))


def _columns(metrics: list[str], params: list[str]) -> list[str]:
    return ["tags.`status`", *(f"metrics.`{m}`" for m in metrics), *(f"params.`{p}`" for p in params)]


def _view(name: str, created: int, **state: Any) -> str:
    return json.dumps({"name": name, "createdAt": created, "state": json.dumps(state)})
