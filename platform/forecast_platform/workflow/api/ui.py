"""Open MLflow on the table of runs."""

from typing import Unpack

from forecast_platform.experiment.progress import listener
from forecast_platform.tracking import tracking_uri
from forecast_platform.tracking.ui import serve
from forecast_platform.workflow import validation
from forecast_platform.workflow.options import UiOptions
from forecast_platform.workflow.workspace import Workspace


def ui(**options: Unpack[UiOptions]) -> None:
    """Open MLflow on the table of runs. It serves until it is interrupted."""

    given, heard = validation.checked(UiOptions, options), listener()
    workspace = Workspace.of(given).path
    serve(
        tracking_uri(given.get("tracking_uri"), workspace),
        workspace,
        port=given.get("port", 5000),
        open_browser=given.get("browser", True),
        on_ready=lambda link: heard.say(f"MLflow is at {link}"),
    )
