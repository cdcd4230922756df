"""One small object in S3, replaced only if nobody else has changed it. Arrow's client cannot do that."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError

from forecast_platform.errors import InputError, WorkError
from forecast_platform.folder import AwsVariables, aws_variables, missing_bucket, s3_server

_CHANGED = {"PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"}
_UNSUPPORTED = {"NotImplemented", "NotSupported", "InvalidArgument", "InvalidRequest", "501"}


@dataclass(frozen=True)
class Version:
    content: bytes
    etag: str
    age: float
    """Seconds since it was written, by the server's clock, which all machines share."""


class S3Object:
    def __init__(self, location: str) -> None:
        self.location = location
        self._bucket, _, self._key = location.removeprefix("s3://").partition("/")
        self.conditional = True
        """False once the server has refused or ignored a condition. Writes then go without one."""

    def read(self) -> Version | None:
        with self._explained("read"):
            try:
                found = self._call("get_object")
            except ClientError as error:
                if _code(error) == "NoSuchKey":
                    return None
                raise
            date = found["ResponseMetadata"]["HTTPHeaders"].get("date")
            now = parsedate_to_datetime(date).timestamp() if date else time.time()
            return Version(found["Body"].read(), found["ETag"], now - found["LastModified"].timestamp())

    def write(self, content: bytes, *, over: Version | None) -> bool:
        """False if the object is no longer `over`, where None means that there is no object."""
        condition = {"IfMatch": over.etag} if over else {"IfNoneMatch": "*"}
        with self._explained("write"):
            return self._call_if(condition, "put_object", Body=content)

    def delete(self, version: Version) -> None:
        """Leaves the object if it is no longer that version."""
        with self._explained("remove"):
            self._call_if({"IfMatch": version.etag}, "delete_object")

    def check_conditions(self, current: Version) -> None:
        """Some servers take a condition and ignore it. Writing the same bytes again shows that."""
        for over, expected in ((None, False), (Version(b"", f'"{"0" * 32}"', 0), False), (current, True)):
            if self.conditional and self.write(current.content, over=over) != expected:
                self.conditional = False

    def _call_if(self, condition: dict[str, str], operation: str, **arguments: Any) -> bool:
        if self.conditional:
            try:
                self._call(operation, **arguments, **condition)
                return True
            except ClientError as error:
                if _code(error) in _CHANGED:
                    return False
                if _code(error) not in _UNSUPPORTED:
                    raise
        self._call(operation, **arguments)
        # Many servers that have conditional writes have no conditional deletes.
        self.conditional = self.conditional and operation == "delete_object"
        return True

    def _call(self, operation: str, **arguments: Any) -> Any:
        client = _client(self._bucket, aws_variables())
        return getattr(client, operation)(Bucket=self._bucket, Key=self._key, **arguments)

    @contextlib.contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (BotoCoreError, ClientError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            if isinstance(error, ClientError) and _code(error) == "NoSuchBucket":
                raise missing_bucket(self._bucket) from None
            remedy = (
                "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the machine a role."
                if isinstance(error, NoCredentialsError)
                else "Check the location and your access to it."
            )
            kind = InputError if verb == "read" else WorkError
            cause = " ".join(str(error).split()).rstrip(".")
            raise kind(f"Cannot {verb} {self.location}: {cause}. {remedy}") from None


def _code(error: ClientError) -> str:
    return str(error.response.get("Error", {}).get("Code"))


@cache
def _client(bucket: str, variables: AwsVariables) -> Any:
    endpoint, region = s3_server(bucket, variables)
    config = Config(
        connect_timeout=10,
        read_timeout=15,
        retries={"mode": "standard", "total_max_attempts": 3},
        s3={"addressing_style": "path" if endpoint else "auto"},
        # Servers other than Amazon's may not know its newer checksums.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    # Arrow takes an endpoint without a scheme to mean HTTPS.
    url = endpoint if not endpoint or "://" in endpoint else f"https://{endpoint}"
    return boto3.Session().client("s3", region, endpoint_url=url, config=config)
