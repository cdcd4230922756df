"""`platform ui`: MLflow's pages for a store, on loopback."""

import os
import socket
import tempfile
import webbrowser
from collections.abc import Callable
from pathlib import Path

from forecast_platform.errors import InputError, WorkError
from forecast_platform.tracking.process import Subprocess
from forecast_platform.tracking.uri import is_server, redact, split_login, sqlite_file

NO_RUNS = "Run `platform run` first, or point --workspace or --tracking-uri at earlier work."


def serve(
    uri: str, workspace: Path, *, port: int, open_browser: bool, on_ready: Callable[[str], None]
) -> None:
    """Serve until interrupted. `on_ready` gets the link to the latest experiment's runs table.

    Port 0 takes any free port. A tracking server has pages of its own, so its link is given at once.
    """

    def announce(link: str) -> None:
        on_ready(link)
        if open_browser:
            webbrowser.open(link)

    if is_server(uri):
        announce(f"{split_login(uri)[0]}/#/experiments?workflowType=machine_learning")
        return
    if uri.startswith("databricks"):
        raise InputError("Databricks shows its runs itself. Open Experiments in your Databricks workspace.")
    if (database := sqlite_file(uri)) and not (database.is_file() and database.stat().st_size):
        raise InputError(f"There are no runs to show: {database} does not exist yet. {NO_RUNS}")
    _check_port(port)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        server = Subprocess(f"{__package__}.ui_server", log)
        try:
            server.send({"uri": uri, "workspace": str(workspace.absolute()), "port": port})
            while not server.wait(0.1) and "link" not in server.replies:
                pass
            if "link" in server.replies:
                announce(server.replies["link"])
                while not server.wait(0.5):
                    pass
        finally:
            server.stop()
        if server.replies.get("empty"):
            raise InputError(f"There are no runs to show in {redact(uri)}. {NO_RUNS}")
        last_line = " ".join(log.read_text(errors="replace").splitlines()[-1:])
        raise WorkError(
            f"The MLflow server stopped: {server.replies.get('problem') or last_line or 'killed'}."
        )


def _check_port(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OverflowError:
        raise InputError(f"There is no port {port}. Give --port a number up to 65535.") from None
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(
            f"Cannot listen on port {port}: {cause}. Choose another with --port, or 0 for any free one."
        ) from None
