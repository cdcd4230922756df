"""Holding a new experiment's folder, and what becomes of it if the command fails."""

import contextlib
import shlex

from forecast_platform.errors import InputError
from forecast_platform.experiment.experiment import PLAN, SHARDS
from forecast_platform.experiment.pending import PENDING, Pending
from forecast_platform.folder import Folder
from forecast_platform.workflow.workspace import Workspace


class Claim(contextlib.ExitStack):
    """It takes the folder only once there is something to write. What enters it later ends before that."""

    def __init__(self, workspace: Workspace, folder: Folder) -> None:
        super().__init__()
        self._workspace, self._folder, self._held = workspace, folder, False

    def hold(self) -> None:
        if not self._held:
            self.enter_context(self._workspace.claim(self._folder))
            self.push(self._settle)
            self._held = True

    def hold_for_shards(self, pending: Pending) -> Folder:
        """Where they go. Those that an earlier command made of other data are removed."""
        self.hold()
        if (earlier := Pending.in_folder(self._folder)) and earlier.reads != pending.reads:
            (self._folder / SHARDS).discard()
        self._folder.write(PENDING, pending.model_dump_json(indent=1))
        return self._folder / SHARDS

    def _settle(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None:
            with contextlib.suppress(OSError, InputError):
                self._after_failure(error)

    def _after_failure(self, error: BaseException) -> None:
        """A request that was refused, or never written down, should not use up its name. Shards are dear."""
        folder, refused = self._folder, isinstance(error, InputError)
        names, has_shards = {*folder.names()}, bool((folder / SHARDS).names())
        if PLAN in names:
            if refused and not has_shards and not {"trials", "replicas"} & names:
                folder.discard()
        elif PENDING not in names or (refused and not has_shards):
            folder.discard()
        elif refused:
            name = shlex.quote(folder.name)
            error.add_note(f"The stored shards are kept in {folder}. To use them, give --name {name}.")
        else:
            resume = self._workspace.resume_command(folder.name)
            error.add_note(f"The stored shards are kept. To go on: {resume}")
