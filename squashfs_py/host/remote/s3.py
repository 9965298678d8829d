"""S3 and its like, through s3fs. Endpoint, region and credentials come from where the AWS tools find them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import aiohttp
import fsspec
import s3fs
from aiobotocore.session import AioSession
from botocore import exceptions
from botocore.loaders import create_loader
from botocore.parsers import ResponseParserError
from fsspec.asyn import get_loop, sync

from ..urls import HIDDEN, Url
from .bucket import Bucket, Passing, Refused, Reply, cause_of, missing, silence, time_for
from .ranges import OURS_TO_CLOSE, failure, range_header, whole_size

_LOADER = create_loader()
_CONNECTIONS = 96
_PART_SIZE = 32 << 20
_MOST_PARTS = 10_000
_PAGE_BYTES = 1 << 20  # about, of a thousand names
# These come with a status that would be final.
_PASSING_CODES = frozenset(
    "RequestTimeout RequestTimeoutException PriorRequestNotComplete Throttling ThrottlingException SlowDown "
    "InternalError IncompleteBody BadDigest XAmzContentSHA256Mismatch OperationAborted "
    "ConditionalRequestConflict".split()
)
_FAILURES = (
    *(exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError),
    *(
        exceptions.FlexibleChecksumError,
        ResponseParserError,
        aiohttp.ClientError,
        OSError,
    ),  # s3fs makes the last of any status
)
_HINTS = {
    "NoSuchBucket": "make the bucket first",
    "RequestTimeTooSkewed": "set this machine's clock",
    "InvalidObjectState": "restore the objects from their archive",
}


class _Answer(Exception):
    """A final status, for callers that expect some."""

    def __init__(self, status: int, code: str) -> None:
        self.status, self.code = status, code


class S3(Bucket):
    def __init__(self, url: Url) -> None:
        self._loop = get_loop()
        self._bucket, _, self._prefix = url.whole.partition("://")[2].rstrip("/").partition("/")
        if "@" in self._bucket or HIDDEN in url:
            raise Refused("an S3 address takes no keys and no query; configure those as for the AWS tools")
        config = {
            "connect_timeout": silence(),
            "read_timeout": silence(),
            "max_pool_connections": _CONNECTIONS,
            "retries": {"mode": "standard", "total_max_attempts": 1},  # tries within tries have no bound
        }
        options = {**fsspec.config.conf.get("s3", {}), **url.options, **OURS_TO_CLOSE}
        self._fs = s3fs.S3FileSystem(**options | {"config_kwargs": config | options.get("config_kwargs", {})})
        self._fs.retries = 1
        if (
            self._fs.session is None
        ):  # a new one looks for credentials afresh, but need not parse S3's API again
            self._fs.session = AioSession(**self._fs.kwargs)
            self._fs.session.register_component("data_loader", _LOADER)
        self._takes_conditions = True

    def read(self, name: str, offset: int, length: int) -> Reply:
        async def get() -> Reply:
            got = await self._fs._call_s3("get_object", **self._at(name), Range=range_header(offset, length))
            try:
                size = whole_size(got.get("ContentRange"), got.get("ContentLength"), offset, length)
                data = bytearray()
                while len(data) <= length and (more := await got["Body"].read(length + 1)):
                    data += more
                return Reply(bytes(data), size, got.get("ETag", ""))
            finally:
                got["Body"].close()

        if not (name or self._prefix):
            raise missing(name)
        try:
            with _translated(expected=(404, 416)):
                reply: Reply = sync(self._loop, get, timeout=time_for(length))
        except _Answer as answer:
            if answer.status == 404:
                raise missing(name) from None
            return Reply(b"", offset)
        return reply

    def sizes(self, folder: str) -> dict[str, int]:
        prefix = key + "/" if (key := self._at(folder)["Key"]) else ""
        found: dict[str, int] = {}
        request = {"Bucket": self._bucket, "Prefix": prefix, "Delimiter": "/"}
        tokens = set()
        while True:  # a page may be short, or empty, and yet not be the last
            page = self.tried(partial(self._call, "list_objects_v2", _PAGE_BYTES, **request))
            found |= {each["Key"].removeprefix(prefix): each["Size"] for each in page.get("Contents", ())}
            found |= {each["Prefix"].removeprefix(prefix)[:-1]: 0 for each in page.get("CommonPrefixes", ())}
            if page.get("IsTruncated") is False:
                return {name: size for name, size in found.items() if name}
            if not (token := page.get("NextContinuationToken")) or token in tokens:
                raise Passing("the server's listing breaks off")
            tokens.add(token)
            request["ContinuationToken"] = token

    def write(self, name: str, parts: Iterable[bytes], size: int) -> None:
        self._upload(name, parts, size, {})

    def replace(self, name: str, version: str | None, parts: Iterable[bytes], size: int) -> bool:
        if not self._takes_conditions:
            if is_as_expected := self.version(name) == version:
                self.write(name, parts, size)
            return is_as_expected
        try:
            self._upload(name, parts, size, {"IfNoneMatch": "*"} if version is None else {"IfMatch": version})
        except _Answer as answer:
            if answer.status == 501:
                self._takes_conditions = False
                raise Passing("the server has no conditional writes") from None
            return False
        return True

    def remove(self, name: str) -> None:
        with suppress(_Answer):
            self._call("delete_object", 0, (404,), **self._at(name))

    def close(self) -> None:
        if self._fs._s3 is not None:
            with suppress(TimeoutError):
                sync(self._loop, self._fs._s3.close, timeout=1)

    def _upload(self, name: str, parts: Iterable[bytes], size: int, condition: dict[str, str]) -> None:
        at, expected = self._at(name), (404, 412, 501) if condition else ()
        if size <= 2 * _PART_SIZE:
            self._call("put_object", size, expected, **at, Body=b"".join(parts), **condition)
            return
        at["UploadId"] = self._call("create_multipart_upload", 0, **at)["UploadId"]
        try:
            sent = []
            for number, body in enumerate(_regrouped(parts, max(_PART_SIZE, -(-size // _MOST_PARTS))), 1):
                upload = partial(self._call, "upload_part", len(body), **at, PartNumber=number, Body=body)
                sent.append({"PartNumber": number, "ETag": self.tried(upload)["ETag"]})
            # After a conflict here, S3 wants all of it again.
            listed = {"MultipartUpload": {"Parts": sent}}
            self._call("complete_multipart_upload", _PART_SIZE, expected, **at, **listed, **condition)
        except BaseException:
            with suppress(Passing, Refused):  # or its parts would be billed, unseen, for ever
                self._call("abort_multipart_upload", 0, **at)
            raise

    def _at(self, name: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": f"{self._prefix}/{name}".strip("/")}

    def _call(self, method: str, size: int, expected: tuple[int, ...] = (), /, **request: Any) -> Any:
        with _translated(expected):
            return sync(self._loop, self._fs._call_s3, method, timeout=time_for(size), **request)


@contextmanager
def _translated(expected: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError):
        raise Refused(
            "no credentials; configure them as for the AWS tools, or set FSSPEC_S3_ANON=true for a public bucket"
        ) from None
    except _FAILURES as error:
        if not isinstance(error.__cause__, exceptions.ClientError):
            raise Passing(cause_of(error)) from None
        raise _from_status(error.__cause__.response, expected) from None
    except (exceptions.BotoCoreError, ValueError) as error:
        raise Refused(f"the address or the AWS configuration is not valid ({type(error).__name__})") from None


def _from_status(response: dict[str, Any], expected: tuple[int, ...]) -> Exception:
    """The server's own message is left out: it may quote the key's id, or the signature."""
    about = response.get("ResponseMetadata", {})
    status, code = about.get("HTTPStatusCode", 0), str(response.get("Error", {}).get("Code"))
    code = code if re.fullmatch("[A-Za-z][A-Za-z0-9]{0,63}", code) and code != "None" else ""
    if code in _PASSING_CODES and status < 429:
        return Passing(f"the server says {status} {code}")
    if status in expected and code not in _HINTS:
        return _Answer(status, code)
    hint = _HINTS.get(code) or ("check the credentials and their rights" if status in (401, 403) else "")
    return failure(
        status, f"{code}; {hint}" if hint else code, about.get("HTTPHeaders", {}).get("retry-after")
    )


def _regrouped(parts: Iterable[bytes], size: int) -> Iterator[bytes]:
    held = bytearray()
    for part in parts:
        held += part
        while len(held) >= size:
            yield bytes(held[:size])
            del held[:size]
    if held:
        yield bytes(held)
