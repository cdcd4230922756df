"""Show how a table is understood. Unless it is sharded, this loads neither torch nor Ray."""

from typing import Any, Unpack

from pydantic import BaseModel, ConfigDict

from forecast_platform.reading import Source, read_panel, summary
from forecast_platform.shards.pieces import LargeTable
from forecast_platform.workflow import validation
from forecast_platform.workflow.options import InspectOptions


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


def inspect(data: Source, **options: Unpack[InspectOptions]) -> Inspection:
    """Show how a table is understood: its roles, frequency, range, gaps and every guess made."""
    given = validation.checked(InspectOptions, options)
    spec, example = validation.data_spec(given), validation.example_of(data)
    if large := LargeTable.of(data, spec):
        from forecast_platform.experiment.progress import listener
        from forecast_platform.workflow.sharded.reading import summary_of
        from forecast_platform.workflow.workers import Workers

        with Workers(given, listener()) as workers:
            facts = summary_of(large, workers)
    else:
        facts = summary(read_panel(data, spec))
    return Inspection(
        **facts | {"season": given.get("season", example.season if example else facts["season"])}
    )


def _some(names: Any) -> str:
    if isinstance(names, str):
        return names
    return ", ".join(map(str, names[:8])) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")
