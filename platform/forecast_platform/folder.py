"""A folder on a disk or in S3, whose files are written whole or not at all."""

import contextlib
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pyarrow import fs

from forecast_platform.errors import InputError, WorkError

AwsVariables = tuple[tuple[str, str], ...]
PARTIAL = ".partial-"


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location) is not None


def filesystem(location: str | os.PathLike[str]) -> tuple[fs.FileSystem, str]:
    """The file system that holds a path or an `s3://` address, and the path within it."""
    text = os.fspath(location)
    if not is_url(text):
        return fs.LocalFileSystem(), Path(text).expanduser().absolute().as_posix()
    scheme, path = text.split("://", 1)
    if scheme == "file":
        return filesystem(path)
    if scheme != "s3":
        raise InputError(f"{scheme}:// addresses are not supported. Give a path or an s3:// address.")
    if "@" in urlsplit(text).netloc or "?" in path:
        raise InputError(
            "An s3:// address must hold only a bucket and a path. Put keys in AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, and a server's address in AWS_ENDPOINT_URL."
        )
    return _s3(path.split("/")[0], aws_variables()), path.rstrip("/")


def aws_variables() -> AwsVariables:
    """Clients are cached under these, so that a change to the environment makes new ones."""
    return tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))


@cache
def s3_server(bucket: str, variables: AwsVariables) -> tuple[str | None, str]:
    """The endpoint, if it is not Amazon's, and the bucket's region."""
    env = dict(variables)
    endpoint = env.get("AWS_ENDPOINT_URL_S3") or env.get("AWS_ENDPOINT_URL") or None
    region = env.get("AWS_REGION") or env.get("AWS_DEFAULT_REGION")
    try:
        # Given no region, the AWS client asks the cloud metadata address for one.
        return endpoint, region or ("us-east-1" if endpoint else fs.resolve_s3_region(bucket))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot find the bucket {bucket!r}: {error}. Check its name.") from None


def missing_bucket(bucket: str) -> InputError:
    return InputError(f"There is no bucket {bucket!r}. Create it, or check its name.")


@cache
def _s3(bucket: str, variables: AwsVariables) -> fs.FileSystem:
    endpoint, region = s3_server(bucket, variables)
    return fs.S3FileSystem(
        endpoint_override=endpoint,
        region=region,
        connect_timeout=10,
        request_timeout=60,
        # A small file then takes one request rather than three.
        allow_delayed_open=True,
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=5),
    )


@dataclass(frozen=True)
class Folder:
    """`location` is an absolute path or an `s3://` address. The folder need not exist yet."""

    location: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> Self:
        system, path = filesystem(location)
        return cls(path if isinstance(system, fs.LocalFileSystem) else f"s3://{path}")

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.location.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return self.location

    @property
    def name(self) -> str:
        return self.location.rsplit("/", 1)[-1]

    @property
    def parent(self) -> "Folder":
        return Folder(self.location.rpartition("/")[0] or "/")

    @property
    def local(self) -> Path | None:
        """The path on this machine, or None for a folder in S3."""
        return None if is_url(self.location) else Path(self.location)

    def has(self, name: str) -> bool:
        system, path = filesystem((self / name).location)
        try:
            return bool(system.get_file_info(path).type != fs.FileType.NotFound)
        except OSError as error:
            raise self._unreadable(error) from None

    def names(self) -> list[str]:
        """The files and folders directly inside, sorted."""
        system, path = filesystem(self.location)
        try:
            found = system.get_file_info(fs.FileSelector(path, allow_not_found=True))
        except OSError as error:
            raise self._unreadable(error) from None
        return sorted(info.base_name for info in found if not info.base_name.startswith(PARTIAL))

    def read(self, name: str) -> bytes:
        """A file's bytes. Raises FileNotFoundError where there is none."""
        system, path = filesystem((self / name).location)
        try:
            with system.open_input_stream(path, compression=None) as stream:
                return bytes(stream.read())
        except FileNotFoundError:
            raise
        except OSError as error:
            raise self._unreadable(error) from None

    def write(self, name: str, content: bytes | str) -> None:
        """Replace a file in one step: a failed write leaves what was there before."""
        data = content.encode() if isinstance(content, str) else content
        target = self / name
        try:
            if target.local:
                _replace(target.local, data)
            else:
                # A stream that is closed stores what it has, so Ctrl-C must not reach one that is open.
                with ThreadPoolExecutor(1) as thread:
                    thread.submit(_upload, *filesystem(target.location), data).result()
        except OSError as error:
            if "NO_SUCH_BUCKET" in str(error):
                raise missing_bucket(urlsplit(self.location).netloc) from None
            raise WorkError(
                f"Cannot write {target}: {error.strerror or error}. Earlier results are whole. "
                "Free some space or mend the access, then try again."
            ) from None

    def remove(self, name: str) -> None:
        system, path = filesystem((self / name).location)
        try:
            system.delete_file(path)
        except FileNotFoundError:
            pass
        except OSError as error:
            raise WorkError(f"Cannot remove {self / name}: {error}. Check your access to it.") from None

    def discard(self) -> None:
        """Remove the folder and all that it holds."""
        system, path = filesystem(self.location)
        with contextlib.suppress(FileNotFoundError):
            system.delete_dir(path)

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(f"Cannot read {self}: {error}. Check the location and your access to it.")


@contextlib.contextmanager
def scratch_near(folder: Path, flags: str) -> Iterator[Path]:
    """A temporary folder in `folder`, or else in its nearest parent that exists. `flags` choose `folder`."""
    nearest = next(one for one in (folder, *folder.parents) if os.path.lexists(one))
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".platform-doctor-", dir=nearest)
    except OSError as error:
        raise WorkError(
            f"Cannot {'write in' if nearest == folder else 'create'} {folder}: {error.strerror}. "
            f"Mend your access to {nearest}, or choose another {flags}."
        ) from None
    with scratch as name:
        yield Path(name)


def _upload(system: fs.FileSystem, path: str, data: bytes) -> None:
    with system.open_output_stream(path, compression=None) as stream:
        stream.write(data)


def _replace(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex}")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
