"""The channel to a mount's daemon: an abstract Unix socket, which has no file and goes with its process.

Anyone can bind any such name. So a name ends in a random part, which nobody can take first, and is only a hint:
each side goes by the user that the kernel reports for the other.
"""

import json
import os
import re
import socket
import struct
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, Self

from ..errors import StoreError
from .urls import status_of

Message = dict[str, Any]

MAX_MESSAGE = 16 << 20  # several times the longest command line
PATIENCE_SECONDS = 10.0  # for one message, once it is due
_LENGTH = struct.Struct("<I")
_CREDENTIALS = struct.Struct("iII")
_LISTED = re.compile(rb" @(sqmount/1/(\d+:\d+)/(\d+:\d+)/(rw|ro)/[0-9a-f]{16})$", re.MULTILINE)


class Address(NamedTuple):
    name: bytes
    store: str  # its `identity`
    device: str  # of the mount
    writes: bool


class Line:
    """Carries JSON objects, each after its length."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        self.process, self.user, _ = _CREDENTIALS.unpack(credentials)

    def send(self, message: Message) -> None:
        body = json.dumps(message).encode()
        if len(body) > MAX_MESSAGE:
            raise StoreError(
                f"a message is over the limit of {MAX_MESSAGE >> 20} MiB; unmount, and try again"
            )
        self.socket.settimeout(PATIENCE_SECONDS)
        self.socket.sendall(_LENGTH.pack(len(body)) + body, socket.MSG_NOSIGNAL)

    def receive(self, seconds: float | None = None) -> Message:
        """Raises ConnectionError if the other side has gone or talks nonsense, and TimeoutError if it is late."""
        deadline = None if seconds is None else time.monotonic() + seconds
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size, deadline))
        if length <= MAX_MESSAGE:
            with suppress(ValueError, RecursionError):
                if isinstance(message := json.loads(self._read(length, deadline)), dict):
                    return message
        raise ConnectionError("not a message")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def _read(self, size: int, deadline: float | None) -> bytearray:
        data = bytearray()
        while len(data) < size:
            self.socket.settimeout(None if deadline is None else max(1e-6, deadline - time.monotonic()))
            if not (more := self.socket.recv(min(size - len(data), 1 << 16))):
                raise ConnectionError("closed")
            data += more
        return data


def identity(folder: os.stat_result) -> str:
    """Of a store, whatever its path is or becomes."""
    return f"{folder.st_dev}:{folder.st_ino}"


def users_of(folder: os.stat_result) -> set[int]:
    """Who may be at the other end: root, the store's owner, and the user of this process."""
    return {0, folder.st_uid, os.geteuid()}


def listen(folder: os.stat_result, device: str, *, writes: bool) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    try:
        mode = "rw" if writes else "ro"
        listener.bind(f"\0sqmount/1/{identity(folder)}/{device}/{mode}/{os.urandom(8).hex()}")
        listener.listen(socket.SOMAXCONN)
    except OSError:
        listener.close()
        raise
    return listener


def addresses() -> list[Address]:
    """Of all that claim to be daemons, in this network namespace."""
    try:
        with open("/proc/net/unix", "rb") as table:
            listed = dict.fromkeys(_LISTED.findall(table.read()))  # each connection repeats the name
    except OSError:
        return []
    return [
        Address(name, store.decode(), device.decode(), mode == b"rw") for name, store, device, mode in listed
    ]


def connect(address: Address, users: Collection[int]) -> Line | None:
    """None unless one of `users` listens there. Nothing is sent to any other."""
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    connection.setblocking(False)  # an impostor could keep its queue full
    with suppress(ConnectionError, BlockingIOError):
        connection.connect(b"\0" + address.name)
        if (line := Line(connection)).user in users:
            return line
    connection.close()
    return None


def daemons(store: str, *, only_writer: bool = False) -> Iterator[tuple[Address, Line]]:
    """A line to each daemon that serves a store."""
    try:
        folder = status_of(store)
    except OSError:
        return  # opening the store says what is wrong
    for address in addresses():
        is_wanted = address.store == identity(folder) and (address.writes or not only_writer)
        if is_wanted and (line := connect(address, users_of(folder))):
            yield address, line


def writer(store: str) -> Line | None:
    return next((line for _, line in daemons(store, only_writer=True)), None)


def ask(line: Line, request: Message) -> None:
    with suppress(ConnectionError):  # a refusal may have come first, and is still there to be read
        line.send(request)


def have_saved(store: str) -> bool:
    """Ask the store's daemon to commit all that was written. Returns whether there is one, and it did."""
    with suppress(OSError):
        if line := writer(store):
            with line:
                ask(line, {"job": "save"})
                return "report" in line.receive()
    return False
