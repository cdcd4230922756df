"""The opening of a report: whether to trust the forecast, in plain words."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from forecast_platform.notes import WarningNote
from forecast_platform.reporting.content import Content
from forecast_platform.reporting.formatting import METRICS, counted, number, span

Tone = Literal["good", "level", "bad"]
_LEVEL = 5e-4
"""A smaller relative difference is none."""
_COVERAGE_SLACK = 0.1
_FEW_HORIZONS = 5


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    paragraphs: list[str]
    figures: list[tuple[str, str, str]]
    """Each has a title, a value and a line beneath."""
    warnings: list[str]
    remarks: list[str]


def verdict_of(content: Content) -> Verdict:
    tone, headline, comparison = _comparison(content)
    given = [note.message for note in content.notes if isinstance(note, WarningNote)]
    return Verdict(
        tone,
        headline,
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
    sentence = f"{content.label} scores {number(ours)} ({title}, lower is better) on the {part} part"
    names = list(dict.fromkeys(member.model for member in content.members))
    alone = not content.scored.blend.replicas
    if not rivals:
        return "level", "There is no baseline to compare with", f"{sentence}."

    rival, theirs = next(iter(rivals.items()))
    tone, change = _change(ours, theirs)
    sentence += f": {change} the {_rival_title(content)}, {rival}, at {number(theirs)}."
    borrowed = sum(bag.weight for bag in content.scored.blend.bags if not bag.recipe.is_neural)
    if borrowed and not alone:
        sentence += f" Networks make up {1 - borrowed:.0%} of the blend."
    if not alone:
        return tone, f"{change[0].upper()}{change[1:]} the best baseline, by {title}", sentence
    what = f"{' and '.join(names)} alone"
    if any(row["trial"] is not None and row["status"] == "finished" for row in content.ranking):
        headline = f"No network improved the blend: the forecast is {what}"
    else:
        headline = f"The forecast comes from {what}"
    return "bad" if tone == "bad" else "level", headline, sentence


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


def _figures(content: Content) -> list[tuple[str, str, str]]:
    scores, title = content.scores[content.part], METRICS[content.metric][0]
    figures = [(f"{title} on {content.part}", number(scores.get(content.metric)), content.label)]
    if rivals := _rivals(content):
        name, score = next(iter(rivals.items()))
        figures.append((_rival_title(content).capitalize(), number(score), name))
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
    horizon = content.problem.horizon
    apart = int(((content.problem.windows(content.part).count + horizon - 1) // horizon).sum())
    if apart < _FEW_HORIZONS:
        doubts.append(
            f"The {content.part} part has room for only {counted(apart, 'whole horizon')}, "
            "so chance plays a large part in these scores."
        )
    return doubts
