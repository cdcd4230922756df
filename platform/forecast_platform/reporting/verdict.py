"""The opening of a report: whether to trust the forecast, in plain words."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from forecast_platform.forecaster.prediction import interval_columns
from forecast_platform.notes import WarningNote
from forecast_platform.reporting.content import Content
from forecast_platform.reporting.formatting import METRICS, counted, number, percent, span
from forecast_platform.reporting.segments import fan_levels

Tone = Literal["good", "level", "bad"]
Tile = tuple[str, str, str]
"""A title, a value and a line beneath."""
_LEVEL = 5e-4
"""A smaller relative difference is none."""
_COVERAGE_SLACK = 0.1
_FEW_HORIZONS = 5
_BIASED = 0.1


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    answers: list[Tile]
    """What a manager asks first."""
    paragraphs: list[str]
    figures: list[Tile]
    warnings: list[str]
    remarks: list[str]


def verdict_of(content: Content) -> Verdict:
    tone, headline, comparison = _comparison(content)
    given = [note.message for note in content.notes if isinstance(note, WarningNote)]
    return Verdict(
        tone,
        headline,
        [*_total(content), *_record(content)],
        [text for text in (comparison, _evidence(content), content.search_gain, _delivered(content)) if text],
        _figures(content),
        [*_doubts(content), *(note[:1].upper() + note[1:] for note in given)],
        [note for note in content.notes if not isinstance(note, WarningNote)],
    )


def _comparison(content: Content) -> tuple[Tone, str, str]:
    part, title = content.part, METRICS[content.metric][0]
    ours, rivals = content.scores[part].get(content.metric), _rivals(content)
    if ours is None:
        sentence = f"{title} is undefined on the {part} part, which has no observed value or no divisor."
        return "level", "This forecast could not be scored", sentence
    about = f"{title}{content.weighted}, lower is better"
    sentence = f"{content.label} scores {_score(content, ours)} ({about}) on the {part} part"
    names = list(dict.fromkeys(member.model for member in content.members))
    alone = not content.scored.blend.replicas
    if not rivals:
        return "level", "There is no baseline to compare with", f"{sentence}."

    rival, theirs = next(iter(rivals.items()))
    tone, change = _change(ours, theirs)
    sentence += f": {change} the {_rival_title(content)}, {rival}, at {_score(content, theirs)}."
    borrowed = sum(bag.weight for bag in content.scored.blend.bags if not bag.recipe.is_neural)
    if borrowed and not alone:
        sentence += f" Networks make up {1 - borrowed:.0%} of the blend."
    if alone and len(names) > 1:
        sentence += f" It has no network, and blends {', '.join(names[:-1])} and {names[-1]}."
    if not alone or len(names) > 1:
        return tone, f"{change[0].upper()}{change[1:]} the best baseline, by {title}", sentence
    what = f"{names[0]} alone"
    if any(row["trial"] is not None and row["status"] == "finished" for row in content.ranking):
        headline = f"No network improved the blend: the forecast is {what}"
    else:
        headline = f"The forecast comes from {what}"
    return "bad" if tone == "bad" else "level", headline, sentence


def _score(content: Content, value: float | None) -> str:
    return percent(value) if content.metric == "wape" else number(value)


def _lone_baseline(content: Content) -> str | None:
    return (
        content.members[0].model if len(content.members) == 1 and not content.scored.blend.replicas else None
    )


def _rival_title(content: Content) -> str:
    return "best other baseline" if _lone_baseline(content) else "best baseline"


def _rivals(content: Content) -> dict[str, float]:
    """The metric of each baseline that has one and is not itself the forecast, best first."""
    scores = {
        name: parts.get(content.part, {}).get(content.metric) for name, parts in content.baselines.items()
    }
    rivals = [(n, score) for n, score in scores.items() if score is not None and n != _lone_baseline(content)]
    return dict(sorted(rivals, key=lambda pair: pair[1]))


def _change(ours: float, theirs: float) -> tuple[Tone, str]:
    if abs(ours - theirs) <= _LEVEL * theirs:
        return "level", "level with"
    if ours < theirs:
        return "good", f"{1 - ours / theirs:.1%} less error than"
    if ours < 2 * theirs:
        return "bad", f"{ours / theirs - 1:.1%} more error than"
    return "bad", f"{ours / theirs:,.1f} times the error of" if theirs else "more error than"


def _evidence(content: Content) -> str:
    problem, part = content.problem, content.part
    panel, windows = problem.panel, problem.windows(part)
    scored = np.flatnonzero(content.scored_series)
    first = panel.starts[scored] + windows.first[scored]
    last = first + windows.count[scored] + problem.horizon - 2
    stamps = panel.calendar.stamps(np.concatenate([first, last]), [panel.ids[i] for i in scored] * 2)
    forecasts = counted(content.backtest.windows, "past forecast")
    seen = "The model was neither trained nor chosen on those values." if part == "test" else ""
    return (
        f"That is over {forecasts} of {counted(problem.horizon, 'step')}, "
        f"for {counted(len(scored), 'series')} of {content.source}, {span(stamps)}. {seen}"
    ).strip()


def _delivered(content: Content) -> str:
    if content.refit:
        return (
            "The forecast itself comes from a refit: the same models, trained again on all the rows. "
            "No data is left to score the refit on, so every score here is of the model before it."
        )
    return "There was no refit: the model that was scored is the one that forecasts."


def _coverages(content: Content) -> dict[float, float]:
    shares = {level: content.scores[content.part].get(f"coverage_{level:g}") for level in content.levels}
    return {level: share for level, share in shares.items() if share is not None}


def _total(content: Content) -> list[Tile]:
    """None of a sealed search, nor of several targets, whose units differ."""
    spec, horizon = content.problem.task.data, content.problem.horizon
    total = None if content.forecast is None else content.forecast.attrs.get("total")
    if total is None or content.sealed or (spec.id_col and len(spec.target) > 1):
        return []
    level = min(fan_levels(content.levels), key=lambda level: (level not in content.levels, abs(level - 80)))
    low, high = (number(total[name]) for name in interval_columns(level))
    title = f"Total of the next {counted(horizon, 'step') if horizon > 1 else 'step'}"
    return [(title, number(total["mean"]), f"{level:g}% range: {low} to {high}")]


def _record(content: Content) -> list[Tile]:
    """How the past forecasts did."""
    scores, rivals = content.scores[content.part], _rivals(content)
    # An earlier release stored no bias, and the backtest is of the same windows.
    bias, of_mean = (content.backtest.scores.get(key) for key in ("bias", "mean_bias"))
    tiles = [
        ("WAPE", percent(scores.get("wape")), f"error as a share of the actual values{content.weighted}")
    ]
    if bias is not None:
        side = "too high" if bias >= _LEVEL else "too low" if bias <= -_LEVEL else "right"
        tiles.append(
            ("Bias", percent(bias, True), f"{side} on average; that of the mean is {percent(of_mean, True)}")
        )
    name, theirs = next(iter(rivals.items()), ("", 0.0))
    if theirs and (ours := scores.get(content.metric)) is not None:
        beneath = f"in {METRICS[content.metric][0]}, against {name}"
        tiles.append(("Gain over the baseline", percent(1 - ours / theirs, True), beneath))
    return tiles


def _figures(content: Content) -> list[Tile]:
    scores, title = content.scores[content.part], METRICS[content.metric][0]
    figures = [(f"{title} on {content.part}", _score(content, scores.get(content.metric)), content.label)]
    if rivals := _rivals(content):
        name, score = next(iter(rivals.items()))
        figures.append((_rival_title(content).capitalize(), _score(content, score), name))
    if content.metric != "mae":
        figures.append(("Mean absolute error", number(scores.get("mae")), "in the data’s units"))
    for level, share in _coverages(content).items():
        figures.append((f"{level:g}% interval held", f"{share:.1%}", "of the actual values"))
    return figures


def _doubts(content: Content) -> list[str]:
    doubts = []
    if content.part != "test":
        why = "A search leaves the test part unscored" if content.sealed else "There is no test part"
        doubts.append(
            f"{why}. The model was chosen, and its intervals were set, on validation, so these scores "
            "flatter it."
        )
    for level, share in _coverages(content).items():
        if abs(share - level / 100) > _COVERAGE_SLACK:
            doubts.append(
                f"The {level:g}% interval held {share:.0%} of the actual values, "
                f"so it was too {'narrow' if share < level / 100 else 'wide'} there."
            )
    bias, of_mean = (content.backtest.scores.get(key) or 0.0 for key in ("bias", "mean_bias"))
    if abs(bias) > _BIASED:
        advice = " To add forecasts up, take the mean, with --mean." * (2 * abs(of_mean) < abs(bias))
        side = "more" if bias > 0 else "less"
        doubts.append(f"The forecasts added up to {abs(bias):.0%} {side} than the actual values.{advice}")
    horizon = content.problem.horizon
    apart = int(((content.problem.windows(content.part).count + horizon - 1) // horizon).sum())
    if apart < _FEW_HORIZONS:
        doubts.append(
            f"The {content.part} part has room for only {counted(apart, 'whole horizon')}, "
            "so chance plays a large part in these scores."
        )
    return doubts
