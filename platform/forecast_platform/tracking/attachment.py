"""The process that adds a file to an existing run."""

import traceback
from pathlib import Path

from forecast_platform.tracking import store
from forecast_platform.tracking.child import Caller, explain


def main() -> None:
    caller = Caller()
    message = next(caller.messages())
    try:
        client = store.connect(message["uri"], Path(message["workspace"]))
        store.upload(client, message["run_id"], message["files"])
    except Exception as error:
        traceback.print_exc()
        caller.reply(problem=explain(error))
    else:
        caller.reply(problem="")


if __name__ == "__main__":
    main()
