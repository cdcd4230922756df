"""The seasons whose lags a model reads."""

import numpy as np

from forecast_platform.data.problem import Problem

_DAY = 86_400


def seasons_of(problem: Problem) -> tuple[int, ...]:
    """The task's season, then the week or else the year, if that is longer and a typical series has two.

    The day comes first where the season is several days of finer data.
    """
    step, length = problem.panel.calendar.step_seconds, np.median(problem.panel.lengths)
    seasons = [problem.season] if problem.season > 1 else []
    if step:
        positions = np.arange(2) * 1000 + int(problem.panel.starts.min())
        # From the stamps, as a grid of trading hours or weekdays skips some.
        mean_step = np.ptp(problem.panel.calendar.instants(positions)) / 1e9
        longer = round((7 if step < _DAY else 364) * _DAY / mean_step)
        longer = round(longer / problem.season) * problem.season
        seasons += [longer] if problem.season < longer <= min(length / 2, 1024) else []
        day = round(_DAY / step)
        if 1 < day < problem.season and problem.season % day == 0:
            seasons.insert(0, day)
    return tuple(seasons)
