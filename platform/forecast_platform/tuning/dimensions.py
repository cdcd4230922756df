"""The two ways to search a setting: among choices, or over a range."""

import math
import random
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

_FEW_DRAWS = 3


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


class _Dimension(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    when: dict[str, Any] = {}
    """Search it only while these settings have this value, or one of these values."""
    source: str = ""


class Choice(_Dimension):
    choices: list[Any] = Field(min_length=1)

    @property
    def extremes(self) -> list[Any]:
        return self.choices

    def holds(self, value: Any) -> bool:
        return value in self.choices

    def nearest(self, value: Any) -> Any:
        if not self.holds(value) and is_number(value) and all(map(is_number, self.choices)):
            return min(self.choices, key=lambda choice: abs(choice - value))
        return value if self.holds(value) else self.choices[0]

    def draw(self, generator: random.Random) -> Any:
        return generator.choice(self.choices)

    def draw_apart(self, values: list[Any], generator: random.Random) -> Any:
        """Another than these, if there is one."""
        return generator.choice([choice for choice in self.choices if choice not in values] or self.choices)

    def among(self, values: list[Any]) -> Self:
        """The same with other choices: each once, and numbers in order."""
        unique = [value for index, value in enumerate(values) if value not in values[:index]]
        return self.model_copy(update={"choices": sorted(unique) if all(map(is_number, unique)) else unique})


class Range(_Dimension):
    low: float = Field(strict=True)
    high: float = Field(strict=True)
    log: StrictBool = False
    integer: StrictBool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g})")
        if self.log and self.low <= 0:
            raise ValueError("with log, low must be above 0")
        if self.integer and (self.low % 1 or self.high % 1):
            raise ValueError("it takes whole numbers, so low and high must be whole")
        return self

    @property
    def extremes(self) -> list[Any]:
        return [self.tidy(self.low), self.tidy(self.high)]

    def holds(self, value: Any) -> bool:
        return is_number(value) and self.low <= value <= self.high

    def nearest(self, value: Any) -> Any:
        return value if self.holds(value) else self.tidy(value if is_number(value) else self.low)

    def draw(self, generator: random.Random) -> Any:
        if self.log:
            return self.tidy(math.exp(generator.uniform(math.log(self.low), math.log(self.high))))
        return self.tidy(generator.uniform(self.low, self.high))

    def draw_apart(self, values: list[Any], generator: random.Random) -> Any:
        """Of a few draws, the furthest from these."""
        scale = math.log if self.log else float
        others = [scale(value) for value in values if self.holds(value)]
        draws = [self.draw(generator) for _ in range(_FEW_DRAWS)]
        return max(draws, key=lambda draw: min((abs(scale(draw) - other) for other in others), default=0))

    def tidy(self, value: float) -> float:
        """A value within the range, short enough to read in a table and to type after --set."""
        if self.integer:
            return round(min(max(value, self.low), self.high))
        return min(max(float(f"{value:.4g}"), self.low), self.high)
