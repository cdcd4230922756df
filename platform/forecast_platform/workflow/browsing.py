"""The verbs that only look. Each imports no more than it needs: `inspect` loads neither torch nor Ray."""

import os
import typing
from datetime import UTC, datetime
from typing import Any, Unpack

import pandas as pd
from pydantic import BaseModel, ConfigDict

from forecast_platform.data.reading import read_panel, summary
from forecast_platform.errors import InputError
from forecast_platform.workflow import checking
from forecast_platform.workflow.options import DataOptions, ImportOptions, PlaceOptions, UiOptions
from forecast_platform.workflow.place import Place
from forecast_platform.workflow.progress import listener

_LISTED = ("name", "command", "status", "created", "data", "horizon", "metric", "validation", "test")


class Inspection(BaseModel):
    """How a table was understood."""

    model_config = ConfigDict(frozen=True, extra="allow")

    series: int
    freq: str
    season: int
    start: str | int
    end: str | int
    observed: int
    missing: int
    mean: float
    roles: dict[str, Any]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return self.model_dump(mode="json")

    def __str__(self) -> str:
        roles = {role: names for role, names in self.roles.items() if names}
        facts = {
            "series": f"{self.series:,}",
            "frequency": f"{self.freq}, with a season of {self.season}",
            "range": f"{self.start} to {self.end}",
            "values": f"{self.observed:,} observed, {self.missing:,} missing, mean {self.mean:.8g}",
        } | {role: _some(names) for role, names in roles.items()}
        return "\n".join([*(f"{key:<10} {value}" for key, value in facts.items()), *self.notes])

    __repr__ = __str__


def inspect(data: str | os.PathLike[str] | pd.DataFrame, **options: Unpack[DataOptions]) -> Inspection:
    """Show how a table is understood: its roles, frequency, range, gaps and every guess made."""
    given = checking.checked(DataOptions, options)
    reading = read_panel(data, checking.data_spec(given))
    example = checking.example_of(data)
    season = given.get("season", example.season if example else reading.panel.calendar.season)
    return Inspection(**summary(reading) | {"season": season})


def list_experiments(**options: Unpack[PlaceOptions]) -> pd.DataFrame:
    """The experiments, oldest first."""
    rows = []
    for experiment in Place.of(checking.checked(PlaceOptions, options)).experiments():
        try:
            if isinstance(experiment, InputError):
                raise experiment
            plan, result = experiment.plan, experiment.result()
        except InputError as error:
            listener().note(f"Warning: {error}")
            continue
        task, created = plan.task, datetime.fromtimestamp(plan.created, UTC)
        scores = [((result and getattr(result, part)) or {}).get(task.metric) for part in _LISTED[-2:]]
        facts = [experiment.name, plan.command, experiment.status, created, plan.source.label]
        rows.append([*facts, task.horizon, task.metric, *scores])
    return pd.DataFrame(rows, columns=_LISTED).sort_values("created", ignore_index=True)


def list_models(name: str | None = None, **options: Unpack[ImportOptions]) -> pd.DataFrame:
    """The models, or the one named: what each can use, its presets and its settings."""
    from forecast_platform.models import registry
    from forecast_platform.models.recipe import Recipe, config_of, fields_of, presets_of

    checking.checked(ImportOptions, options)
    rows = []
    for model in [name] if name else [*registry.names(), f"{registry.WRAPPER}dlinear"]:
        recipe = Recipe.of(model)
        about = recipe.network.__doc__ or ""
        if model.startswith(registry.WRAPPER):
            about = "HCAN around a backbone. Any network can follow the +."
        settings = {
            key: {"default": recipe.settings[key], "help": field.description or ""}
            | ({"choices": list(typing.get_args(field.annotation))} if _is_choice(field.annotation) else {})
            for key, field in fields_of(config_of(model)).items()
        }
        rows.append(
            {
                "model": model,
                "about": about.strip().partition("\n")[0],
                "uses": sorted(recipe.network.uses),
                "joint": recipe.joint,
                "quantiles": not recipe.is_baseline,
                "presets": list(presets_of(model)),
                "settings": settings,
            }
        )
    return pd.DataFrame(rows)


def ui(**options: Unpack[UiOptions]) -> None:
    """Open MLflow on the table of runs. It serves until it is interrupted."""
    from forecast_platform.tracking import tracking_uri
    from forecast_platform.tracking.ui import serve

    given, heard = checking.checked(UiOptions, options), listener()
    workspace = Place.of(given).workspace
    serve(
        tracking_uri(given.get("tracking_uri"), workspace),
        workspace,
        port=given.get("port", 5000),
        open_browser=given.get("browser", True),
        on_ready=lambda link: heard.say(f"MLflow is at {link}"),
    )


def _is_choice(annotation: Any) -> bool:
    return typing.get_origin(annotation) is typing.Literal


def _some(names: Any) -> str:
    if isinstance(names, str):
        return names
    return ", ".join(map(str, names[:8])) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")
