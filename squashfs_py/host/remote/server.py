"""A URL's objects, with each request tried again for as long as that makes sense."""

import errno
import os
import random
import threading
import time
from collections.abc import Callable, Iterable
from importlib import import_module
from itertools import count
from typing import TypeVar

from ...errors import UnsupportedError
from ..backend import RemoteError
from ..urls import Url
from .bucket import Bucket, Passing, Refused, Reply, timeout

T = TypeVar("T")

_MOST_TRIES = 8
_FIRST_PAUSE = 0.05
# Module, class, and the extra that brings what they need.
_PROTOCOLS = {
    **dict.fromkeys(("s3", "s3a"), ("s3", "S3", "s3")),
    **dict.fromkeys(("sftp", "ssh"), ("sftp", "Sftp", "sftp")),
    **dict.fromkeys(("http", "https"), ("web", "Web", "http")),
}
_ANY_OTHER = "other", "Other", "fsspec"
_inherited: list[Bucket] = []  # through a fork. Even collecting one would close the parent's connections.
_jitter = random.SystemRandom()


class Server(Bucket):
    """What fails for good is RemoteError. The `parts` to write must bear being gone through again."""

    def __init__(self, url: Url) -> None:
        module, kind, extra = _PROTOCOLS.get(url.scheme, _ANY_OTHER)
        self._url = url
        self._process = os.getpid()
        self._closed = threading.Event()
        try:
            make: Callable[[Url], Bucket] = getattr(import_module(f"{__package__}.{module}"), kind)
        except ModuleNotFoundError as error:
            raise UnsupportedError(
                f"{url}: {url.scheme}:// needs the package {error.name}; install squashfs-py[{extra}]"
            ) from None
        self._bucket = self.tried(lambda: make(url))
        self._bucket.tried = self.tried  # type: ignore[method-assign]
        self.is_read_only = self._bucket.is_read_only

    def read(self, name: str, offset: int, length: int) -> Reply:
        def whole() -> Reply:
            reply = self._bucket.read(name, offset, length)
            if len(reply.data) != max(0, min(length, reply.size - offset)):
                raise Passing("the server's reply was cut short")
            return reply

        return self.tried(whole)

    def version(self, name: str) -> str | None:
        return self.tried(lambda: self._bucket.version(name))

    def sizes(self, folder: str) -> dict[str, int]:
        return self.tried(lambda: self._bucket.sizes(folder))

    def write(self, name: str, parts: Iterable[bytes], size: int) -> None:
        self.tried(lambda: self._bucket.write(name, parts, size))

    def replace(self, name: str, version: str | None, parts: Iterable[bytes], size: int) -> bool:
        """False also if a try went through, and its reply was lost. Only reading can tell."""
        tries = count()

        def once() -> bool:
            if next(tries) and self._bucket.version(name) != version:  # the server may ignore conditions
                return False
            return self._bucket.replace(name, version, parts, size)

        return self.tried(once)

    def remove(self, name: str) -> None:
        self.tried(lambda: self._bucket.remove(name))

    def close(self) -> None:
        if os.getpid() != self._process:
            return _inherited.append(self._bucket)
        self._closed.set()
        self._bucket.close()

    def tried(self, request: Callable[[], T]) -> T:
        """Pauses double, with jitter. Three silences in a row use up the timeout."""
        deadline, patience = 0.0, timeout() / 2
        for tries in count(1):
            try:
                return request()
            except Refused as error:
                reason = str(error)
                break
            except Passing as error:
                reason, pause = f"{error}; gave up after try {tries}", error.not_before
            deadline = deadline or time.monotonic() + patience
            pause = max(pause, _FIRST_PAUSE * 2**tries * _jitter.uniform(0.25, 0.5))
            if tries == _MOST_TRIES or time.monotonic() + pause > deadline or self._closed.wait(pause):
                break
        raise RemoteError(errno.EIO, reason, self._url)
