"""Where experiments are kept, and finding one by its name or as the latest."""

import contextlib
import os
import re
import secrets
import shlex
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from forecast_platform.errors import InputError, suggest
from forecast_platform.experiment.experiment import PLAN, Experiment
from forecast_platform.experiment.lock import LOCK, is_locked, locked
from forecast_platform.experiment.pending import PENDING, Pending
from forecast_platform.folder import Folder, is_url
from forecast_platform.workflow.validation import Options, listed

_DEFAULT = "runs"


@dataclass(frozen=True)
class Workspace:
    path: Path
    storage: Folder
    """Holds the experiments. It is the workspace, unless storage was given."""
    flags: tuple[str, ...] = ()
    """What else a resume needs, and no experiment stores: the code to import and the cluster to join."""

    @classmethod
    def of(cls, options: Options) -> Self:
        workspace = workspace_path(options)
        storage = Folder.at(options.get("storage") or os.environ.get("PLATFORM_STORAGE") or workspace)
        for path in filter(None, (workspace, storage.local)):
            if any(folder.is_file() for folder in (path, *path.parents)):
                raise InputError(f"{path} cannot be a folder, as a file is in the way. Choose another place.")
        flags = [word for module in listed(options.get("imports", ())) for word in ("--import", module)]
        flags += ["--address", options["address"]] if "address" in options else []
        return cls(workspace, storage, tuple(flags))

    def resume_command(self, name: str) -> str:
        flags = [] if self.path == Path(_DEFAULT).absolute() else ["--workspace", str(self.path)]
        flags += [] if self.storage.local == self.path else ["--storage", str(self.storage)]
        return shlex.join(["platform", "resume", name, *flags, *self.flags])

    def experiments(self) -> Iterator[Experiment | InputError]:
        """Each experiment, or why it cannot be opened."""
        for name in self.storage.names():
            if _is_name(name) and (self.storage / name).has(PLAN):
                try:
                    yield Experiment(self.storage / name)
                except InputError as error:
                    yield error

    def latest(self, wanted: Callable[[Experiment], bool]) -> Experiment | None:
        found = [one for one in self.experiments() if isinstance(one, Experiment)]
        return next(filter(wanted, sorted(found, key=lambda one: -one.plan.created)), None)

    def pending(self, name: str | os.PathLike[str] | None) -> tuple[str, Pending] | None:
        """The command of this name that was still storing its shards; with no name, the latest such."""
        names = filter(_is_name, self.storage.names() if name is None else [os.fspath(name)])
        found = [(own, one) for own in names if (one := Pending.in_folder(self.storage / own))]
        unplanned = [pair for pair in found if not (self.storage / pair[0]).has(PLAN)]
        return max(unplanned, key=lambda pair: pair[1].created, default=None)

    def named(self, name: str | os.PathLike[str]) -> Experiment | None:
        """By its name here, or by the path of its folder."""
        text = os.fspath(name)
        folders = [self.storage / text] * _is_name(text) + [Folder.at(text)]
        return next((Experiment(folder) for folder in folders if folder.has(PLAN)), None)

    def find(self, name: str | os.PathLike[str] | None, wanted: Callable[[Experiment], bool]) -> Experiment:
        """The one named, or else the latest that is `wanted`, or else the latest."""
        if name is not None:
            if experiment := self.named(name):
                return experiment
        elif experiment := self.latest(wanted) or self.latest(lambda _: True):
            return experiment
        names = [one.name for one in self.experiments() if isinstance(one, Experiment)]
        if name is not None and names:
            raise InputError(
                f"There is no experiment {str(name)!r} in {self.storage}. {suggest(str(name), names)}"
            )
        raise InputError(
            f"There is no experiment{f' {str(name)!r}' if name else ''} in {self.storage}. Make one with "
            "'platform run', or say where they are with --workspace or --storage."
        )

    def vacant(self, name: str | None, command: str) -> Folder:
        """The folder for a new experiment."""
        if name is None:
            name = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        if not _is_name(name) or name == "mlflow.db":
            raise InputError(
                f"An experiment cannot be called {name!r}. Use up to 100 letters, digits, spaces and "
                "- _ . +, beginning with a letter or a digit."
            )
        folder = self.storage / name
        if is_locked(folder):
            raise InputError(f"Another command is working on {folder}. Choose another --name.")
        self._refuse_occupied(folder)
        return folder

    @contextlib.contextmanager
    def claim(self, folder: Folder) -> Iterator[None]:
        """Hold a vacant folder, unless another command has taken it meanwhile."""
        with locked(folder):
            self._refuse_occupied(folder)
            yield

    def _refuse_occupied(self, folder: Folder) -> None:
        if folder.has(PLAN):
            raise InputError(
                f"The experiment {folder.name!r} already exists in {self.storage}, and is never overwritten. "
                f"Choose another --name, or finish it with: {self.resume_command(folder.name)}"
            )
        if (folder.local and folder.local.is_file()) or (
            {*folder.names()} - {LOCK} and not folder.has(PENDING)
        ):
            raise InputError(f"{folder} already holds other files. Choose another --name.")


def workspace_path(options: Options) -> Path:
    given = str(options.get("workspace", _DEFAULT))
    if is_url(given):
        raise InputError("--workspace is a folder on this machine. Give an s3:// address to --storage.")
    return Path(given).expanduser().absolute()


def _is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W_][\w .+-]{0,99}", text) is not None
