import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import make_url

from forecast_platform.errors import InputError
from forecast_platform.tracking import check_model_name, redact, sanitize, tracking_uri
from forecast_platform.tracking.uri import artifact_location, experiment_name
from mlflow_server import QUIET


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.delenv("MLFLOW_ALLOW_FILE_STORE", raising=False)
    for name, value in QUIET.items():
        monkeypatch.setenv(name, value)


def test_the_flag_beats_the_variable_which_beats_the_workspace(tmp_path, monkeypatch):
    assert tracking_uri(None, tmp_path) == f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:1/")
    assert tracking_uri(None, tmp_path) == "http://127.0.0.1:1"
    monkeypatch.chdir(tmp_path)
    assert tracking_uri("sqlite:///my.db", tmp_path / "runs") == f"sqlite:///{tmp_path}/my.db"


def test_the_experiment_is_named_by_the_flag_else_by_the_variable(monkeypatch):
    server = "http://127.0.0.1:1"
    assert experiment_name({}, server) is None
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "team")
    assert experiment_name({}, server) == "team"
    assert experiment_name({"mlflow_experiment": "mine"}, server) == "mine"
    # A resume and a refit pass on what was stored, and so stay with the runs that exist.
    assert experiment_name({"mlflow_experiment": None}, server) is None
    assert experiment_name({"mlflow_experiment": "/Users/me/a"}, "databricks") == "/Users/me/a"
    with pytest.raises(InputError, match=r"path.*--experiment"):
        experiment_name({}, "databricks://profile")


@pytest.mark.parametrize(
    ("uri", "storage", "expected"),
    [
        ("postgresql://host/db", "s3://bucket/all", "s3://bucket/all/.mlflow/artifacts"),
        ("mysql+pymysql://host/db", "/shared/all", "file:///shared/all/.mlflow/artifacts"),
        ("sqlite:////disk/mlflow.db", "s3://bucket/all", "file:///disk/.mlflow/artifacts"),
        ("http://host:5000", "s3://bucket/all", None),
    ],
)
def test_a_databases_artifacts_last_as_long_as_the_experiments(uri, storage, expected):
    assert artifact_location(uri, storage) == expected


@pytest.mark.parametrize("name", ["a b", "a?b", "a#b", "50%25", "a:b@c", "é'"])
def test_an_odd_workspace_is_where_sqlalchemy_looks(tmp_path, name):
    uri = tracking_uri(None, tmp_path / name)
    assert make_url(uri).database == str(tmp_path / name / "mlflow.db")
    assert tracking_uri(uri, tmp_path) == redact(uri) == uri


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        ("./mlruns", "folder"),
        ("file:///mlruns", "folder"),
        ("me:hunter2@localhost:5000", "scheme"),
        ("s3://bucket/runs", "s3://"),
        ("sqlite://", "no SQLite file"),
        ("sqlite:///:memory:", "no SQLite file"),
        ("http://me:hunter2@", "no host"),
        ("http://localhost:port", "port"),
        ("http://localhost?token=hunter2", "MLFLOW_TRACKING_TOKEN"),
        ("postgresql://me:hunter2 x@localhost/db", "white space"),
        ("mssql+pymssql://me:hunter2@localhost/db", "driver"),
        ("mysql+nothing://me:hunter2@localhost/db", "SQLAlchemy"),
    ],
)
def test_a_uri_that_mlflow_would_refuse_is_bad_input(tmp_path, uri, cause):
    with pytest.raises(InputError, match=cause) as caught:
        tracking_uri(uri, tmp_path)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("at https://me:p@s/s#@host/x now", "at https://me:***@host/x now"),
        ("https://me@example.org:pw@host", "https://me@example.org:***@host"),
        ("https://token@host", "https://***@host"),
        ("postgresql://host/db?password=pw&ssl=1", "postgresql://host/db?password=***&ssl=1"),
        ("https://host/x?X-Amz-Signature=abc", "https://host/x?X-Amz-Signature=***"),
        ("http://a:5000,http://me:pw@b", "http://a:5000,http://me:***@b"),
        ("s3://bucket/a@b.csv", "s3://bucket/a@b.csv"),
    ],
)
def test_redact(text, expected):
    assert redact(text) == redact(expected) == expected


@settings(derandomize=True, deadline=None, database=None)
@given(st.text() | st.text("./a", max_size=8) | st.text("./a", min_size=245, max_size=260))
def test_any_key_is_made_acceptable_to_mlflow(name):
    from mlflow.utils.validation import _validate_param

    assert _validate_param(sanitize.key(name), "").key == sanitize.key(name)


def test_the_limits_are_mlflows():
    from mlflow.utils import validation

    assert sanitize.KEY_LENGTH == validation.MAX_ENTITY_KEY_LENGTH
    assert sanitize.PARAM_LENGTH == validation.MAX_PARAM_VAL_LENGTH
    assert sanitize.TAG_LENGTH == validation.MAX_TAG_VAL_LENGTH


@pytest.mark.parametrize("name", ["", " ", "a/b", "a:b", "..", "x" * 257])
def test_a_name_that_the_registry_would_refuse_is_bad_input(name):
    with pytest.raises(InputError, match="--register"):
        check_model_name(name)
