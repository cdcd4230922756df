"""Whether MLflow takes a command's records."""

import os
from collections.abc import Iterator

from forecast_platform.cluster.submitted import is_temporary
from forecast_platform.diagnosis.result import Finding
from forecast_platform.errors import WorkError
from forecast_platform.tracking.dry_run import FilesRefused, dry_run
from forecast_platform.tracking.process import explain
from forecast_platform.tracking.uri import experiment_name, is_server, sqlite_file, tracking_uri
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workspace import workspace_path


def checks(options: Options, variable: str) -> Iterator[Finding]:
    os.environ["MLFLOW_TRACKING_URI"] = variable
    workspace = workspace_path(options)
    uri = tracking_uri(options.get("tracking_uri"), workspace)
    name = experiment_name(options, uri)
    try:
        untried = dry_run(uri, workspace, name)
    except FilesRefused as error:
        remedy = "Check its --artifacts-destination, and its access there."
        yield Finding(
            "mlflow", False, f"The MLflow server takes runs, but not their files: {error}. {remedy}"
        )
    except WorkError:
        raise
    except Exception as error:
        cause = explain(error)
        yield Finding(
            "mlflow", False, f"MLflow at {uri} takes no run: {cause}. {_remedy(uri, cause)}".strip()
        )
    else:
        lost = is_temporary(sqlite_file(uri), workspace)
        remark = " They stay on the job's own node: give --tracking-uri a server to keep them." * lost
        place = f" in the experiment {name!r}" if name else ""
        yield Finding("mlflow", True, f"MLflow at {uri} takes runs{place}.{remark} {untried}".strip())


def _remedy(uri: str, cause: str) -> str:
    if not is_server(uri):
        return "Mend your access to the database, or choose another --tracking-uri or --workspace."
    if "--allowed-hosts" in cause or "--experiment" in cause:
        return ""
    login = "MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN"
    if "code 401" in cause:
        return f"Give a login in {login}."
    if "code 403" in cause or "PERMISSION_DENIED" in cause:
        return f"Check that the server's --allowed-hosts names this host and port, and the login in {login}."
    return "Check that the server is running and that this is its address, or choose another --tracking-uri."
