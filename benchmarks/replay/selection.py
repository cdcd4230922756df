"""Choosing a portfolio from the table, greedily, as auto-sklearn 2 and TabRepo do."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
import yaml
from pool import DEFAULTS, POOL
from table import Row

from forecast_platform.tuning.portfolio import PortfolioEntry
from forecast_platform.tuning.space_files import shipped_file

_OF_A_MODEL = 1
"""On the problem left out, two or three did no better than the redraws that they delay."""
_LEADERS = 3
_MOST_GAIN = 0.02
"""No problem counts for more than this, or the one with the fewest later rows would choose alone."""
_LEAST_GAIN = 0.0005
_HEADER = """\
# The configurations that a search tries after each model's defaults, in order. Added to those before it, each
# lowered the error on later rows the most, of {candidates} candidates on {problems} problems.
# `python benchmarks/replay portfolio` writes this file: see docs/search.md.
"""


def candidates(rows: Sequence[Row]) -> list[PortfolioEntry]:
    """Those that the table has for most problems. The others are too large, or were not trained yet."""
    known = [one for one in POOL if 2 * sum(row.trial(one) is not None for row in rows) > len(rows)]
    return [one for one in known if one not in DEFAULTS]


def _leaders_error(row: Row, tried: Sequence[PortfolioEntry]) -> float:
    """Of the mean of the best networks on validation.

    In the whole blend, a poor network can seem to help, by drawing weight away from its model.
    """
    entries = {id(entry): entry for one in tried if (entry := row.trial(one)) and entry.saved is not None}
    leaders = sorted(entries.values(), key=lambda entry: entry.attempt.score)[:_LEADERS]
    return row.error(torch.stack([entry.later for entry in leaders]).mean(0))


def select(rows: Sequence[Row]) -> list[PortfolioEntry]:
    chosen, left = [], candidates(rows)

    def gain(candidate: PortfolioEntry) -> float:
        tried = [*DEFAULTS, *chosen]
        ratios = [_leaders_error(row, tried) / _leaders_error(row, [*tried, candidate]) for row in rows]
        return float(np.clip(np.log(ratios), -_MOST_GAIN, _MOST_GAIN).mean())

    while left and gain(best := max(left, key=gain)) > _LEAST_GAIN:
        chosen.append(best)
        counts = Counter(one.model for one in chosen)
        left = [one for one in left if one != best and counts[one.model] < _OF_A_MODEL]
    return chosen


def write_portfolio(rows: list[Row]) -> None:
    entries = [entry.model_dump(exclude_defaults=True) for entry in select(rows)]
    text = _HEADER.format(problems=len(rows), candidates=len(candidates(rows)))
    text += yaml.safe_dump({"portfolio": entries}, sort_keys=False, default_flow_style=None, width=100)
    shipped_file("portfolio/portfolio.yaml").write_text(text)
    print(text)
