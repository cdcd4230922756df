"""Read search spaces from YAML, as far as that is possible without the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from forecast_platform.errors import InputError, suggest
from forecast_platform.version import FORMAT, refuse_newer

_KEYS = ("format", "model", "settings")
_PACKAGE = Path(__file__).parents[1]


@dataclass(frozen=True)
class Document:
    origin: str
    """Where it came from, for messages."""
    model: str
    settings: Mapping[str, Any]
    shipped: bool = False


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, and reads 1e-4 as a number."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is given twice", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def read_documents(files: Sequence[str | Path]) -> dict[str, Document]:
    """By model."""
    documents: dict[str, Document] = {}
    for document in (document for file in files for document in _read(Path(file).expanduser())):
        if document.model in documents:
            raise InputError(
                f"{document.origin}: {document.model} already has a space in "
                f"{documents[document.model].origin}. Give each model one."
            )
        documents[document.model] = document
    return documents


def shipped_file(name: str) -> Path | None:
    files = (folder / "searchspaces" / name for folder in (_PACKAGE, _PACKAGE.parents[1]))
    return next((file for file in files if file.is_file()), None)


def shipped_document(model: str) -> Document | None:
    file = shipped_file(f"{model}.yaml")
    return Document(str(file), model, _read(file)[0].settings, shipped=True) if file else None


def _read(file: Path) -> list[Document]:
    try:
        contents = [item for item in yaml.load_all(file.read_bytes(), _Loader) if item is not None]
    except OSError as error:
        raise InputError(f"Cannot read the search space {file}: {error.strerror}. Check --space.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{file}{line}: {error.problem}. Mend the YAML.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{file} is not YAML text: {str(error).splitlines()[0]}. Check --space.") from None
    return [_document(str(file), content) for content in contents or [None]]


def _document(origin: str, content: object) -> Document:
    if not isinstance(content, dict):
        raise InputError(f"{origin} is not a search space. Give it the keys format, model and settings.")
    version = content.get("format", FORMAT)
    refuse_newer(version, origin)
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{origin}: format is {version!r}. Write `format: {FORMAT}`.")
    for key in content:
        if key not in _KEYS:
            raise InputError(f"{origin}: a search space has no key {key!r}. {suggest(str(key), _KEYS)}")
    model, settings = content.get("model"), content.get("settings")
    if not isinstance(model, str):
        raise InputError(f"{origin}: `model` must name one model, as in `model: weits`.")
    if not isinstance(settings, dict):
        raise InputError(
            f"{origin}: `settings` must map names to ranges, as in `alpha: {{low: 0, high: 1}}`."
        )
    return Document(origin, model, settings)
