"""The configurations that the table holds for every problem."""

import itertools
import random

from forecast_platform.tuning.dimensions import Choice, Range
from forecast_platform.tuning.portfolio import PortfolioEntry
from forecast_platform.tuning.space_files import shipped_document

MODELS = ("weits", "tide", "treedrnet")
_RATIOS = (0.2, 0.4, 0.67, 1.0, 1.43, 2.0)


def _drawn(model: str, number: int, redrawn: int | None) -> PortfolioEntry:
    generator, ranges = random.Random(f"{model} {number} {redrawn}"), shipped_document(model).settings
    keys = generator.sample(list(ranges), redrawn or len(ranges))
    settings = {
        key: (Choice if "choices" in entry else Range)(**entry).draw(generator)
        for key, entry in ranges.items()
        if key in keys and key != "lookback"
    }
    ratio = generator.choice(_RATIOS) if "lookback" in keys else 1.0
    return PortfolioEntry(model=model, settings=settings, lookback_ratio=ratio)


DEFAULTS = [PortfolioEntry(model=model) for model in MODELS]
NEAR = [
    *(PortfolioEntry(model=model, lookback_ratio=ratio) for ratio in (0.4, 2.0) for model in MODELS),
    *(_drawn(model, number, 3) for number in range(6) for model in MODELS),
]
"""The defaults with another look-back, or with three hyperparameters redrawn."""
RANDOM = [_drawn(model, number, None) for number in range(23) for model in MODELS]
"""With the defaults, these hold a random search of 60 trials, though some are too large to train."""
POOL = [*DEFAULTS, *filter(None, itertools.chain(*itertools.zip_longest(NEAR, RANDOM)))]
"""In the order of training, so that a table that is not finished has both kinds."""
