"""Each covariate, with the input columns that it becomes."""

from dataclasses import dataclass

from forecast_platform.data import holidays
from forecast_platform.data.adjustment.events import HOLIDAYS
from forecast_platform.data.encoding import ROLES, Column, Encoding, Role
from forecast_platform.data.task import Task
from forecast_platform.models.inputs import Shape


@dataclass(frozen=True)
class Covariate:
    name: str
    role: Role
    start: int
    """The place of its first column among those of its role, the calendar's aside."""
    columns: tuple[str, ...]
    source: str
    """Its name in the pre-adjustment."""

    def reaches(self, shape: Shape) -> bool:
        """Whether a member of this shape is given it."""
        return bool(shape.known > shape.calendar if self.role == "known" else getattr(shape, self.role))


def covariates_of(encoding: Encoding, task: Task) -> list[Covariate]:
    """In the order of a network's inputs. The holidays count as one known covariate."""
    covariates = []
    for role in ROLES:
        named = [(column.name, _column_names(column), column.name) for column in encoding.columns[role]]
        if role == "known" and task.holidays:
            name = f"holidays ({task.holidays})"
            named.append((name, tuple(f"{name} {place + 1}" for place in range(holidays.WIDTH)), HOLIDAYS))
        start = 0
        for name, columns, source in named:
            covariates.append(Covariate(name, role, start, columns, source))
            start += len(columns)
    return covariates


def _column_names(column: Column) -> tuple[str, ...]:
    if column.categories is not None:
        bits = (
            f"{column.name} (rarer, bit {bit + 1})" for bit in range(column.width - len(column.categories))
        )
        return (*(f"{column.name}={category}" for category in column.categories), *bits)
    return (column.name, f"{column.name} (missing)")[: column.width]
