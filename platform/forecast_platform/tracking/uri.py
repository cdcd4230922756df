"""Where MLflow's records go, and how to speak of that place without giving away its password."""

import os
import re
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from forecast_platform.errors import InputError
from forecast_platform.folder import is_url

DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
_SIDE = ".mlflow"
_LONGEST_NAME = 250
"""MLflow's databases hold 256 characters, and a successor's number may follow."""

# A password may hold @, / or #, so it runs to the last @ that precedes white space or another URI.
_PASSWORD = re.compile(r"(://[^\s:/\[]*:)(?:(?!://)\S)*@")
_TOKEN = re.compile(r"(://)[^\s:/]+@(?![^\s/]*@)")
_QUERY = re.compile(
    r"([?&;][\w.-]*(?:pass|pwd|token|secret|key|sig|credential|auth|odbc_connect)[\w.-]*=)[^\s&;'\"]+", re.I
)
_REMEDY = (
    "Give --tracking-uri a server (http://host:5000) or a database (sqlite:///path/mlflow.db), "
    "or leave it and MLFLOW_TRACKING_URI unset to track in the workspace."
)


def redact(text: str) -> str:
    """`text`, with the passwords and keys of any URIs in it replaced by `***`."""
    return _QUERY.sub(r"\1***", _TOKEN.sub(r"\1***@", _PASSWORD.sub(r"\1***@", text)))


def tracking_uri(given: str | None, workspace: Path) -> str:
    """The flag, else MLFLOW_TRACKING_URI, else SQLite in the workspace. Nothing is contacted or created."""
    flag = (given or "").strip()
    uri = flag or os.environ.get("MLFLOW_TRACKING_URI", "").strip()
    if not uri:
        return sqlite_uri(workspace / "mlflow.db")
    if fault := _fault(uri):
        # A malformed URI cannot be redacted reliably, so it is not repeated.
        raise InputError(f"{'--tracking-uri' if flag else 'MLFLOW_TRACKING_URI'} {fault}. {_REMEDY}")
    if path := sqlite_file(uri):
        return sqlite_uri(path) + "".join(uri.partition("?")[1:])
    return uri.rstrip("/") if is_server(uri) else uri


def experiment_name(options: Mapping[str, Any], uri: str) -> str | None:
    """The option, else MLFLOW_EXPERIMENT_NAME. None stands for a name from the data and the horizon."""
    name = (options.get("mlflow_experiment", os.environ.get("MLFLOW_EXPERIMENT_NAME")) or "").strip()
    if len(name) > _LONGEST_NAME:
        raise InputError(f"Give --experiment or MLFLOW_EXPERIMENT_NAME at most {_LONGEST_NAME} characters.")
    if uri.startswith("databricks") and not name.startswith("/"):
        raise InputError(
            "Databricks names an experiment by a path in its workspace. Give --experiment or "
            "MLFLOW_EXPERIMENT_NAME one such as /Users/you@example.com/forecasts."
        )
    return name or None


def sqlite_uri(path: Path) -> str:
    return "sqlite:///" + path.expanduser().absolute().as_posix().replace("%", "%25").replace("?", "%3F")


def sqlite_file(uri: str) -> Path | None:
    found = re.match(r"sqlite(?:\+\w+)?:///([^?]+)", uri)
    return Path(unquote(found[1])) if found and found[1] != ":memory:" else None


def is_server(uri: str) -> bool:
    return _scheme(uri) in ("http", "https")


def is_database(uri: str) -> bool:
    return _scheme(uri).partition("+")[0] in DATABASES


def split_login(uri: str) -> tuple[str, str, str]:
    """A server's address with no login in it, the user and the password."""
    scheme, _, rest = uri.partition("://")
    login, _, address = rest.rpartition("@")
    user, _, password = login.partition(":")
    return f"{scheme}://{address}", unquote(user), unquote(password)


def side_folder(uri: str, workspace: Path) -> Path:
    """Holds the locks, and SQLite's artifacts."""
    database = sqlite_file(uri)
    return (database.parent if database else workspace).expanduser().absolute() / _SIDE


def artifact_location(uri: str, storage: str) -> str | None:
    """For a new MLflow experiment. A database has no place for files, so they go where they last as long as
    it or the experiments do. None leaves it to the server."""
    if not is_database(uri):
        return None
    if is_url(storage) and not sqlite_file(uri):
        return f"{storage}/{_SIDE}/artifacts"
    return (side_folder(uri, Path(storage)) / "artifacts").as_uri()


def _scheme(uri: str) -> str:
    found = re.match(r"([A-Za-z][\w+.-]+):/", uri)
    return found[1].lower() if found else ""


def _fault(uri: str) -> str:
    scheme = _scheme(uri)
    if scheme.partition("+")[0] == "sqlite":
        path = sqlite_file(uri)
        return "" if path and not path.is_dir() else "names no SQLite file"
    if uri == "databricks" or scheme == "databricks":
        return ""
    if scheme in ("", "file"):
        if os.environ.get("MLFLOW_ALLOW_FILE_STORE", "").lower() in ("1", "true"):
            return ""
        return "is a folder or lacks its scheme, and MLflow refuses to track in a folder"
    if re.search(r"\s", uri):
        return "holds white space (write a space as %20)"
    if is_server(uri):
        return _server_fault(uri)
    if is_database(uri):
        return _database_fault(uri)
    if scheme in entry_points(group="mlflow.tracking_store").names:
        return ""
    return f"starts with {scheme}://, where MLflow cannot track"


def _server_fault(uri: str) -> str:
    try:
        parts = urlsplit(split_login(uri)[0])
        if not parts.hostname or parts.port == 0:
            return "names no host"
    except ValueError:
        return "has a malformed host or port"
    if parts.query or parts.fragment:
        return "must end before its ? or # (a token belongs in MLFLOW_TRACKING_TOKEN)"
    return ""


def _database_fault(uri: str) -> str:
    from sqlalchemy import exc, make_url

    try:
        make_url(uri).get_dialect().import_dbapi()
    except ImportError as error:
        return f"needs the database driver {error.name!r}, which is not installed"
    except (exc.ArgumentError, ValueError):
        return "is not a database address that SQLAlchemy can read"
    return ""
