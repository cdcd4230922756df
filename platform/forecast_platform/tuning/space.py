"""A model's search space, fitted to the data and checked against the model."""

import json
import random
import statistics
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from forecast_platform.data.problem import MOST_STEPS, Problem
from forecast_platform.data.task import QUANTILE_METRICS
from forecast_platform.errors import InputError, suggest
from forecast_platform.members.registry import config_of, definition_of, kind_of, recipe_of
from forecast_platform.models import registry
from forecast_platform.models.recipe import fields_of
from forecast_platform.training.shapes import suited
from forecast_platform.tuning.dimensions import Choice, Range, is_number
from forecast_platform.tuning.space_files import Document, read_documents, shipped_document

Point = dict[str, Any]
"""A value for each searched setting."""

_WRAPPER = registry.WRAPPER.rstrip("+")
_DIMENSION_KEYS = ("choices", "low", "high", "log", "when", "source")
_TRIES = 100
_TRUSTED_HORIZONS = 8
_GENERIC = {
    "learning_rate": {"low": 1e-4, "high": 1e-2, "log": True},
    "lookback": {"choices": ["auto"]},
    "loss": {"choices": ["mae", "mse", "huber"]},
    "normalisation": {"choices": ["standard", "mean", "last"], "when": {"revin": True}},
    "revin": {"choices": [True, False]},
    "weighting": {"choices": ["metric", "equal", "window"]},
}


class Space(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Literal[1] = 1
    model: str
    settings: dict[str, Choice | Range]
    """What is searched. A setting comes after those that its `when` names."""
    fixed: dict[str, Any]
    start: Point
    """The model's defaults."""
    warm_start: list[Point] = []
    """The best points of an earlier study."""
    portfolio: list[Point] = []
    members: list[Point] = []
    """The points that a `run` fits beside the search, and so not as trials."""
    shipped: bool = False
    """Whether no part of it is the user's."""

    @property
    def pinned(self) -> frozenset[str]:
        """The settings that the user chose, by a flag or in a space of their own."""
        return frozenset([*self.fixed, *(() if self.shipped else self.settings)])

    def settings_at(self, point: Point) -> dict[str, Any]:
        """What a trial at this point is given. A setting whose `when` is not met keeps its default."""
        given = dict(self.fixed)
        for key, dimension in self.settings.items():
            if all(_meets(self._value(name, given), wanted) for name, wanted in dimension.when.items()):
                given[key] = point[key]
        return given

    def searched_at(self, point: Point) -> Point:
        """The part of a point that takes effect and lies within the space."""
        given = self.settings_at(point)
        return {key: given[key] for key, d in self.settings.items() if key in given and d.holds(given[key])}

    def is_start(self, searched: Point) -> bool:
        return searched == self.searched_at(self.start)

    def random_point(self, generator: random.Random) -> Point:
        return {key: dimension.draw(generator) for key, dimension in self.settings.items()}

    def refusal(self, point: Point) -> str | None:
        """Why the model will not take this point."""
        return _refusal(self.model, self.settings_at(point))

    def _value(self, key: str, given: Mapping[str, Any]) -> Any:
        return given[key] if key in given else recipe_of(self.model).settings[key]


def models_in(files: Sequence[str | Path]) -> list[str]:
    """The models that these files give spaces for. The wrapper's own space names no model."""
    documents = read_documents(files)
    for model, document in documents.items():
        if model != _WRAPPER:
            with _blamed(f"{document.origin}: model"):
                definition_of(model)
    return [model for model in documents if model != _WRAPPER]


def is_searchable(model: str, files: Sequence[str | Path]) -> bool:
    """Every network is, and any other kind of member that has a space, except the baselines."""
    if model in registry.BASELINES:
        return False
    return recipe_of(model).is_neural or bool(shipped_document(model)) or model in read_documents(files)


def completed(model: str, settings: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
    """All the model's settings, with the defaults that follow from the data."""
    return kind_of(model).completed(suited(recipe_of(model, settings), problem), problem).settings


def load_spaces(
    models: Sequence[str],
    files: Sequence[str | Path],
    problem: Problem,
    fixed: Mapping[str, Mapping[str, Any]],
) -> list[Space]:
    """Each model's space, from the user's files or else the shipped ones, less the settings in `fixed`."""
    models_in(files)
    users = read_documents(files)
    layers = {model: _layers(model, users) for model in models}
    used = [document for documents in layers.values() for document in documents]
    for document in users.values():
        if document not in used:
            raise InputError(
                f"{document.origin} holds a space for {document.model}, which is not searched. "
                "Add the model to --models, or leave the space out."
            )
    return [_build(model, documents, problem, fixed.get(model, {})) for model, documents in layers.items()]


def _layers(model: str, users: Mapping[str, Document]) -> list[Document]:
    if model in users:
        return [users[model]]
    if model.startswith(registry.WRAPPER):
        wrapper = users.get(_WRAPPER) or shipped_document(_WRAPPER)
        return [*_layers(model.removeprefix(registry.WRAPPER), users), *([wrapper] if wrapper else [])]
    definition = definition_of(model)
    if (own := getattr(definition, "search_space", None)) is not None:
        return [Document(f"{definition.__name__}.search_space", model, own)]
    generic = _GENERIC if recipe_of(model).is_neural else {}
    return [shipped_document(model) or Document("the generic space", model, generic, shipped=True)]


def _build(model: str, layers: Sequence[Document], problem: Problem, pinned: Mapping[str, Any]) -> Space:
    fields = fields_of(config_of(model))
    if problem.task.lookback:
        pinned = {
            **{key: problem.task.lookback for key in ("lookback", "history") if key in fields},
            **pinned,
        }
    recipe, defaults = recipe_of(model, pinned), completed(model, pinned, problem)
    owners = {key: document for document in layers for key in document.settings}
    dimensions: dict[str, Choice | Range] = {}
    fixed, start = {key: defaults[key] for key in pinned}, {}
    for key, document in owners.items():
        with _blamed(f"{document.origin}: {key}"):
            if key not in fields:
                raise InputError(f"{model} has no such setting. {suggest(str(key), fields, most=60)}")
            dimension = _dimension(document.settings[key], fields[key].annotation)
            _check_conditions(model, dimension, defaults)
            if key in pinned:
                continue
            if key == "lookback":
                dimension = _suit_lookbacks(dimension, problem, defaults[key] if document.shipped else None)
            if key == "history" and isinstance(dimension, Choice):
                dimension = _suit_histories(dimension, defaults[key])
            if key == "revin" and document.shipped and _validation_is_short(problem):
                dimension = Choice(choices=[defaults[key]])
            if (
                key == "loss"
                and document.shipped
                and "quantiles" in fields
                and problem.task.metric in QUANTILE_METRICS
            ):
                # Quantile heads then compete with the residuals of a point forecast.
                dimension = Choice(choices=["mae", "quantile"])
                fixed.setdefault("quantiles", [0.1, 0.5, 0.9])
            default = None if recipe.settings[key] is None and dimension.holds(None) else defaults[key]
            if isinstance(dimension, Choice):
                if len(dimension.choices) == 1 and not dimension.when:
                    fixed[key] = dimension.choices[0]
                    continue
                # The search must be able to come back to a default that the published choices leave out.
                dimension = dimension.among([*dimension.choices, *[default] * document.shipped])
            dimensions[key] = dimension
            start[key] = default if document.shipped else dimension.nearest(default)
    origins = " and ".join(dict.fromkeys(document.origin for document in layers))
    try:
        order = TopologicalSorter({key: list(d.when) for key, d in dimensions.items()}).static_order()
        settings = {key: dimensions[key] for key in order if key in dimensions}
    except CycleError as error:
        raise InputError(f"{origins}: `when` goes round in a circle: {' > '.join(error.args[1])}.") from None
    space = Space(
        model=model, settings=settings, fixed=fixed, start=start, shipped=all(d.shipped for d in layers)
    )
    return _checked(space, {key: d.origin for key, d in owners.items() if not d.shipped}, origins)


def _dimension(entry: Any, annotation: Any) -> Choice | Range:
    try:
        entry = json.loads(json.dumps(entry, allow_nan=False))
    except (TypeError, ValueError):
        raise InputError(f"{entry!r} is not made of finite numbers, text and lists.") from None
    if not isinstance(entry, dict):
        return Choice(choices=[entry])
    for key in entry:
        if key not in _DIMENSION_KEYS:
            raise InputError(f"there is no key {key!r}. {suggest(key, _DIMENSION_KEYS)}")
    if ("choices" in entry) == bool({"low", "high", "log"} & entry.keys()):
        raise InputError("give either `choices`, or `low` and `high`.")
    if "choices" not in entry and not (_admits(annotation, int) or _admits(annotation, float)):
        raise InputError("it is not a number, so give `choices`.")
    whole = _admits(annotation, int) and not _admits(annotation, float)
    try:
        return Choice(**entry) if "choices" in entry else Range(**entry, integer=whole)
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{part}: " for part in first["loc"])
        raise InputError(f"{where}{first['msg'].removeprefix('Value error, ')}.") from None


def _admits(annotation: Any, kind: type) -> bool:
    return annotation is kind or any(_admits(part, kind) for part in get_args(annotation))


def _check_conditions(model: str, dimension: Choice | Range, defaults: Mapping[str, Any]) -> None:
    for name, wanted in dimension.when.items():
        if name not in defaults:
            raise InputError(f"`when` names {name!r}, which {model} does not have. {suggest(name, defaults)}")
        values = wanted if isinstance(wanted, list) and not isinstance(defaults[name], list) else [wanted]
        for value in values:
            if (refusal := _refusal(model, {name: value})) and f"{name}=" in refusal:
                raise InputError(f"`when` can never hold, since {refusal}")


def _validation_is_short(problem: Problem) -> bool:
    """Without RevIN a network learns the training part's level, which pays until the level moves.

    A few horizons of validation may not show it move, and a long search would then choose such networks.
    """
    lengths = problem.parts.validation - problem.parts.train
    return statistics.median(lengths[lengths > 0]) < _TRUSTED_HORIZONS * problem.horizon


def _suit_lookbacks(dimension: Choice | Range, problem: Problem, default: int | None) -> Choice | Range:
    longest = problem.longest_lookback
    if isinstance(dimension, Choice):
        values = [
            v for choice in dimension.choices for v in (problem.lookbacks if choice == "auto" else [choice])
        ]
        values += [] if default is None else [default]
        if kept := [value for value in values if not is_number(value) or value <= longest]:
            return dimension.among(kept)
    elif dimension.low <= longest:
        return dimension.model_copy(update={"high": float(min(dimension.high, longest))})
    elif default is not None:
        return Choice(choices=[default])
    raise InputError(f"the data allows a look-back of {longest} at most. Give a shorter one, or `auto`.")


def _suit_histories(dimension: Choice, default: int) -> Choice:
    around = [max(1, default // 2), default, min(2 * default, MOST_STEPS)]
    return dimension.among([v for one in dimension.choices for v in (around if one == "auto" else [one])])


def _checked(space: Space, users: Mapping[str, str], origins: str) -> Space:
    """Settings constrain each other, so a value is a mistake only if no point that has it is accepted."""
    generator = random.Random(0)
    points = [space.start, *(space.random_point(generator) for _ in range(_TRIES))]
    accepted = next((point for point in points if space.refusal(point) is None), None)
    if accepted is None:
        raise InputError(f"{origins}: {space.refusal(space.start)}")
    for key in filter(space.settings.__contains__, users):
        for value in space.settings[key].extremes:
            trials = (space.settings_at(point | {key: value}) | {key: value} for point in [accepted, *points])
            if all(_refusal(space.model, settings) for settings in trials):
                refusal = _refusal(space.model, space.settings_at(accepted) | {key: value})
                raise InputError(f"{users[key]}: {key}: {refusal}")
    return space.model_copy(update={"start": accepted})


def _refusal(model: str, settings: Mapping[str, Any]) -> str | None:
    try:
        recipe_of(model, settings)
    except InputError as error:
        return str(error)
    return None


def _meets(value: Any, wanted: Any) -> bool:
    return bool(value == wanted or (isinstance(wanted, list) and value in wanted))


@contextmanager
def _blamed(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
