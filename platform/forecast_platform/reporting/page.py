"""The page: its sections, and everything that it needs put inside it."""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from plotly.offline import get_plotlyjs

from forecast_platform.reporting import charts, explanations, formatting, segments
from forecast_platform.reporting.compression import compress
from forecast_platform.reporting.compute import error_by_compute
from forecast_platform.reporting.content import Content
from forecast_platform.reporting.segments import Segment
from forecast_platform.reporting.verdict import verdict_of
from forecast_platform.version import __version__

_LEADERS = 10
_WORST = 10


def render(content: Content) -> bytes:
    problem = content.problem
    latest, past = segments.latest(content), segments.past(content)
    splits, importances = explanations.splits_of(content), charts.importances(content)
    candidates = {
        "coverage": charts.coverage(content),
        "steps": charts.by_step(content),
        "spread": charts.spread(content),
        "progress": charts.progress(content),
        "compute": error_by_compute(content),
        "replicas": charts.by_replicas(content),
        "weights": charts.weights(content),
        **{f"components-{place}": split.figure for place, split in enumerate(splits)},
        "covariates": explanations.importance(content),
        "covariate-weights": explanations.covariate_weights(content),
        "tree": explanations.tree(content),
    } | {f"importance-{place}": chart for place, chart in enumerate(importances.values())}
    figures = {name: chart for name, chart in candidates.items() if chart}
    viewers = {"latest": _viewer(content, latest, "History"), "past": _viewer(content, past, "Actual")}
    scripts = [get_plotlyjs(), _asset("report.js")]

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": formatting.number, "counted": formatting.counted, "setting": _setting}
    environment.filters["percent"] = formatting.percent
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    page = environment.from_string(_asset("report.html.jinja")).render(
        content=content,
        verdict=verdict_of(content),
        facts=_facts(content),
        metrics=formatting.METRICS,
        step_metric=charts.step_metric(content),
        columns=list(dict.fromkeys([content.metric, "wape", "scaled_mse", "mae", "smape", "mase", "sql"])),
        series=len(problem.panel),
        shown={"latest": len(latest), "past": len(past), "scored": int(np.isfinite(content.errors).sum())},
        worst=_worst(content, past),
        leaders=_leaders(content),
        statuses=Counter(row["status"] for row in content.ranking if row["trial"] is not None),
        colours=charts.colours(content),
        important=list(importances),
        splits=splits,
        figures=figures,
        data={"figures": figures, "viewers": viewers},
        style=_asset("report.css"),
        scripts=scripts,
        hashes=[base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts],
        created=f"{datetime.fromtimestamp(content.created, UTC):%Y-%m-%d %H:%M} UTC",
        version=__version__,
    )
    return page.encode(errors="replace")


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _viewer(content: Content, shown: Sequence[Segment], actual: str) -> dict[str, Any]:
    panel, errors = content.problem.panel, content.errors
    blank, slots = charts.blank_series(panel.calendar, segments.fan_levels(content.levels), actual)
    return compress(shown) | {
        "figure": blank,
        "slots": slots,
        "horizon": content.problem.horizon,
        "series": [segment.series for segment in shown],
        "names": [panel.ids[segment.series] for segment in shown],
        "errors": [formatting.number(errors[segment.series]) for segment in shown],
    }


def _facts(content: Content) -> dict[str, str]:
    problem = content.problem
    panel, ids, layout = problem.panel, problem.panel.ids, content.scored.layout
    missing = int(np.isnan(panel.values).sum())
    facts = {
        "Data": content.source,
        "Series": f"{len(panel):,}" + (f", a sample of {layout.series:,}" if layout else ""),
        "Span": formatting.span(
            panel.calendar.stamps(np.concatenate([panel.starts, panel.ends - 1]), ids * 2)
        ),
        "Frequency": " in ".join(filter(None, [panel.calendar.freq, panel.calendar.zone])),
        "Values": f"{len(panel.values) - missing:,} observed, {missing:,} missing",
        "Horizon": formatting.counted(problem.horizon, "step"),
        "Season": formatting.counted(problem.season, "step"),
        "Split": problem.task.split or "the default",
    }
    for role in ("known", "past", "static"):
        if names := getattr(panel, role).names:
            facts[f"{role.capitalize()} covariates"] = ", ".join(names)
    spec = problem.task.data
    return facts | {k: name for k, name in (("Weights", spec.weight), ("Excluded by", spec.exclude)) if name}


def _worst(content: Content, past: Sequence[Segment]) -> list[dict[str, Any]]:
    """The worst of `past`, whose first half holds the worst of all."""
    panel, table = content.problem.panel, content.backtest.by_series
    scored = [segment.series for segment in past if np.isfinite(content.shares[segment.series])]
    whole = len(scored) == np.isfinite(content.shares).sum()
    top = scored[: min(_WORST, len(scored) if whole else (len(past) + 1) // 2)]
    rows = [{"series": i, "name": panel.ids[i]} | {key: table[key][i] for key in table} for i in top]
    return rows if len(panel) > 1 else []


def _leaders(content: Content) -> list[dict[str, Any]]:
    ranked = enumerate((row for row in content.ranking if row["status"] == "finished"), 1)
    return [{"place": place, **row} for place, row in ranked if place <= _LEADERS or row["trial"] is None]


def _setting(value: Any) -> str:
    return formatting.number(value) if isinstance(value, float) else json.dumps(value).strip('"')
