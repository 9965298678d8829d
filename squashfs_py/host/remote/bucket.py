"""What each protocol offers: objects by name, below one URL. The empty name is the URL itself."""

import errno
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from ...errors import StoreError

T = TypeVar("T")

TIMEOUT_VARIABLE = "SQ_REMOTE_TIMEOUT"
READ_ONLY = "a web server is only read; copy to a local image, and upload that"
_USUAL_TIMEOUT = 30.0
_SLOWEST = 16 << 10  # bytes a second. A server that trickles is as good as dead.


class Reply(NamedTuple):
    data: bytes
    size: int  # of the whole object
    version: str = ""  # changes when the object does


class Refused(Exception):
    """In words of our own: those of a library or a server may quote credentials."""


class Passing(Exception):
    """As `Refused`, but worth another try."""

    def __init__(self, reason: str, not_before: float = 0.0) -> None:
        super().__init__(reason)
        self.not_before = not_before  # seconds, if the server has asked for a pause


class Bucket:
    """One try of each request, from any thread. What is not there is FileNotFoundError."""

    is_read_only = False  # and cannot list either

    def tried(self, request: Callable[[], T]) -> T:
        """For each of the many requests of one call. Whoever tries calls again puts its own way here."""
        return request()

    def read(self, name: str, offset: int, length: int) -> Reply:
        raise NotImplementedError

    def sizes(self, folder: str) -> dict[str, int]:
        """Of all that lies right in a folder, by name. Empty if there is no such folder."""
        raise NotImplementedError

    def write(self, name: str, parts: Iterable[bytes], size: int) -> None:
        """Durable on return. Until then nobody sees any of it."""
        raise NotImplementedError

    def replace(self, name: str, version: str | None, parts: Iterable[bytes], size: int) -> bool:
        """As `write`, but only if the object has that version; or with None, if there is none."""
        raise NotImplementedError

    def remove(self, name: str) -> None:
        """It need not be there."""
        raise NotImplementedError

    def close(self) -> None:
        pass

    def version(self, name: str) -> str | None:
        try:
            return self.read(name, 0, 1).version
        except FileNotFoundError:
            return None


def timeout() -> float:
    """For how long a request is tried before its server counts as dead."""
    text = os.environ.get(TIMEOUT_VARIABLE, "").strip()
    try:
        if 0 < (seconds := float(text or _USUAL_TIMEOUT)) <= 86400:
            return seconds
    except ValueError:
        pass
    raise StoreError(f"{TIMEOUT_VARIABLE} must be a number of seconds, above 0 and up to 86400")


def silence() -> float:
    """After how long without a byte one try is given up."""
    return timeout() / 3


def time_for(size: int) -> float:
    """After how long one try is given up in any case."""
    return timeout() + size / _SLOWEST


def missing(name: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)


def cause_of(error: BaseException) -> str:
    """Of a failed connection, from the system's own error wherever a library has wrapped that."""
    import socket
    import ssl

    cause: object = error
    for _ in range(8):
        if not isinstance(cause, BaseException):
            break
        if isinstance(cause, TimeoutError) or "Timeout" in type(cause).__name__:
            return "the server does not answer"
        if isinstance(cause, ssl.SSLCertVerificationError):
            raise Refused(
                "the server's certificate cannot be verified; name its authority in SSL_CERT_FILE or AWS_CA_BUNDLE"
            )
        if isinstance(cause, socket.gaierror):
            return "the server's name cannot be resolved"
        if isinstance(cause, ConnectionError) and cause.errno:
            return os.strerror(cause.errno).lower()
        cause = cause.__cause__ or cause.__context__
    return f"the connection broke ({type(error).__name__})"
