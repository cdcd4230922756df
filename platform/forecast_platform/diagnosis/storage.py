"""Whether the storage can be written, read and locked."""

import contextlib
import secrets
import shutil
from collections.abc import Iterator

from forecast_platform.diagnosis.result import Finding
from forecast_platform.errors import WorkError
from forecast_platform.experiment.lock import NOT_ATOMIC, is_locked, locked
from forecast_platform.folder import Folder, scratch_near
from forecast_platform.workflow.request import check_lasting
from forecast_platform.workflow.validation import Options
from forecast_platform.workflow.workspace import Workspace

_PREFIX, _FILE = ".platform-doctor-", "probe"


def checks(options: Options) -> Iterator[Finding]:
    workspace = Workspace.of(options)
    check_lasting(workspace, "")
    storage, content = workspace.storage, secrets.token_bytes(1024)
    with _scratch(storage) as scratch:
        scratch.write(_FILE, content)
        if scratch.names() != [_FILE] or scratch.read(_FILE) != content:
            raise WorkError(f"{storage} did not give back what was written to it. Choose another --storage.")
        facts = ""
        if storage.local and scratch.local:
            facts = f", and has {shutil.disk_usage(scratch.local).free / 2**30:,.1f} GiB free"
            facts += "" if storage.local.exists() else ". The first command will create it"
    yield Finding("storage", True, f"{storage} can be written, listed and read{facts}.")

    with _scratch(storage) as scratch:
        with locked(scratch) as atomic:
            excludes = is_locked(scratch)
        released = not is_locked(scratch)
    if not (excludes and released):
        fault = "cannot be released" if excludes else "does not keep a second command out"
        yield Finding(
            "lock", False, f"A lock in {storage} {fault}. Mend your access, or choose another --storage."
        )
    elif not atomic:
        yield Finding("lock", False, NOT_ATOMIC)
    else:
        yield Finding(
            "lock", True, f"A {'file lock' if storage.local else 'lease'} keeps a second command out."
        )


@contextlib.contextmanager
def _scratch(storage: Folder) -> Iterator[Folder]:
    if storage.local:
        with scratch_near(storage.local, "--storage or --workspace") as path:
            yield Folder.at(path)
        return
    # Through boto3, whose errors say more. Also, where Arrow removes a file it leaves a folder's marker.
    from forecast_platform.experiment.s3_object import S3Object

    scratch = storage / f"{_PREFIX}{secrets.token_hex(8)}"
    file = S3Object((scratch / _FILE).location)
    file.write(b"", over=None)
    try:
        yield scratch
    finally:
        if version := file.read():
            file.delete(version)
