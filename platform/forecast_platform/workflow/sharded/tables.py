"""A command's tables, ready to be routed to their shards."""

from dataclasses import dataclass

from forecast_platform.data.spec import DataSpec
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.reading import Source
from forecast_platform.shards.pieces import LargeTable
from forecast_platform.shards.routing import Routable, Routed, SmallTable
from forecast_platform.workflow.workers import Workers


@dataclass(frozen=True)
class _Shuffled:
    table: LargeTable
    workers: Workers
    names: None = None

    def routed(self, count: int) -> Routed:
        return self.workers.routed(self.table, count)


def routable(
    source: Source | None, spec: DataSpec, workers: Workers, *, future: bool = False
) -> Routable | None:
    """For rows that are newer than those which `spec` was settled on."""
    if source is None:
        return None
    large = LargeTable.of(source, spec, newer=True)
    return _Shuffled(large, workers) if large else SmallTable.of(source, spec, future=future)


def shards_for(model: Fitted, data: Source | None, spec: DataSpec) -> int:
    """Into how many a model's work is cut: its own, or those that `data` needs. 0 where all fits at once."""
    if model.states and model.layout:
        return model.layout.count
    large = None if model.blend.joint else LargeTable.of(data, spec, newer=True)
    return large.shards if large else 0
