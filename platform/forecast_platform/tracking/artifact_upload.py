"""The process that adds a file to an existing run."""

import traceback
from pathlib import Path

from forecast_platform.tracking import store
from forecast_platform.tracking.process import ParentProcess, explain


def main() -> None:
    parent = ParentProcess()
    message = next(parent.messages())
    try:
        client = store.connect(message["uri"], Path(message["workspace"]))
        client.log_artifact(message["run_id"], message["file"])
    except Exception as error:
        traceback.print_exc()
        parent.reply(problem=explain(error))
    else:
        parent.reply(problem="")


if __name__ == "__main__":
    main()
