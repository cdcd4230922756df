"""The one process behind `platform ui`. It ends when its parent does, however that ends."""

import logging
import os
import threading
import time
from pathlib import Path

from forecast_platform.tracking.process import ParentProcess, explain
from forecast_platform.tracking.uri import side_folder


def main(parent: ParentProcess) -> None:
    message = next(parent.messages())
    uri, workspace = message["uri"], Path(message["workspace"])
    # As `mlflow server` tells its workers. MLflow reads some of these when it is imported.
    os.environ.update(
        _MLFLOW_SERVER_FILE_STORE=uri,
        _MLFLOW_SERVER_REGISTRY_STORE=uri,
        _MLFLOW_SERVER_ARTIFACT_ROOT=(side_folder(uri, workspace) / "artifacts").as_uri(),
        MLFLOW_ENABLE_AI_GATEWAY="false",
    )
    # The Flask app alone: the FastAPI one around it adds an assistant that can run commands.
    from mlflow.server import app
    from werkzeug.serving import make_server

    from forecast_platform.tracking import store

    if page := store.runs_table(store.connect(uri, workspace)):
        logging.getLogger("werkzeug").setLevel(logging.WARNING)
        server = make_server("127.0.0.1", message["port"], app, threaded=True)
        parent.reply(link=f"http://127.0.0.1:{server.server_port}/{page}")
        server.serve_forever()
    else:
        parent.reply(empty=True)


def _follow(parent: ParentProcess) -> None:
    while not parent.gone:
        time.sleep(0.2)
    os._exit(0)


if __name__ == "__main__":
    _parent = ParentProcess()
    threading.Thread(target=_follow, args=[_parent], daemon=True).start()
    try:
        main(_parent)
    except Exception as error:
        _parent.reply(problem=explain(error))
        raise
