"""Where MLflow's records go, and how to speak of that place without giving away its password."""

import os
import re
from importlib.metadata import entry_points
from pathlib import Path
from urllib.parse import unquote, urlsplit

from forecast_platform.errors import InputError

DATABASES = ("sqlite", "postgresql", "mysql", "mssql")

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
    """Holds the locks, and the artifacts of a database, which has no place of its own for them."""
    database = sqlite_file(uri)
    return (database.parent if database else workspace).expanduser().absolute() / ".mlflow"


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
