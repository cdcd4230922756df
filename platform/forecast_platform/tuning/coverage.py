"""Making a short search vary every hyperparameter, which a few random redraws would not."""

import math
import random
from collections.abc import Collection

from forecast_platform.tuning.space import Point, Space

_COVERED_BY = 8
"""By this trial of a model, each of its hyperparameters has had two values."""


def untried_values(space: Space, tried: Collection[Point], generator: random.Random) -> Point:
    """For the next trial: new values for its share of the hyperparameters that have had only one."""
    seen = {key: [point[key] for point in tried if key in point] for key in space.settings}
    unvaried = [key for key, values in seen.items() if all(value == values[0] for value in values)]
    generator.shuffle(unvaried)
    # One that depends on another goes first, as the two cannot always change in one trial.
    unvaried.sort(key=lambda key: not space.settings[key].when)
    values: Point = {}
    for key in unvaried[: math.ceil(len(unvaried) / max(1, _COVERED_BY - 1 - len(tried)))]:
        dimension = space.settings[key]
        needed = {
            name: generator.choice(wanted) if isinstance(wanted, list) else wanted
            for name, wanted in dimension.when.items()
            if name in space.settings
        }
        if key not in values and all(values.get(name, value) == value for name, value in needed.items()):
            values |= needed | {key: dimension.draw_apart(seen[key], generator)}
    return {key: value for key, value in values.items() if space.settings[key].holds(value)}
