"""A disk that fails when told to, under the packs and under index.db."""

import errno
import os
import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, Literal
from unittest.mock import patch

from squashfs_py.host.disk import Disk
from tools.powercut.events import Fault, Trigger

READS = {"open", "listing", "read", "index open", "index read"}
OPENS = {"open", "listing", "create", "folder", "index open", "index write"}  # the last opens a journal
WRITES = {"create", "write", "sync", "folder", "rename", "index write", "index sync"}
CALLS = READS | WRITES | {"truncate", "remove"}


class FailingDisk(Disk):
    """A failed write gets halfway. A failed sync loses what it was to cover, and the next one succeeds.

    Only `calls` count, and fail. `watch` hears of every call.
    """

    def __init__(
        self,
        fault: Fault | None = None,
        calls: Collection[str] = CALLS,
        watch: Callable[[str], None] = lambda call: None,
    ) -> None:
        self.trigger = Trigger(fault)
        self.count = 0
        self.failed: Counter[str] = Counter()
        self._calls = calls
        self._watch = watch
        self._unsynced: dict[int, list[tuple[int, int]]] = {}

    def mend(self) -> None:
        self.trigger = Trigger()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For the judge's own reads."""
        calls, self._calls = self._calls, ()
        try:
            yield
        finally:
            self._calls = calls

    def admit(self, call: str) -> None:
        self._watch(call)
        if call in self._calls:
            self.count += 1
            try:
                self.trigger.pull(call)
            except OSError:
                self.failed[call] += 1
                raise

    def create(self, path: str) -> int:
        self.admit("create")
        return self._fresh(super().create(path))

    def open(self, path: str) -> int:
        self.admit("open")
        return self._fresh(super().open(path))

    def names(self, folder: str) -> list[str]:
        self.admit("listing")
        return super().names(folder)

    def read(self, descriptor: int, offset: int, length: int) -> bytes:
        self.admit("read")
        return super().read(descriptor, offset, length)

    def write(self, descriptor: int, data: bytes, offset: int) -> None:
        super().write(descriptor, data[: len(data) // 2], offset)
        self.admit("write")
        super().write(descriptor, data, offset)
        self._unsynced[descriptor].append((offset, len(data)))

    def sync(self, descriptor: int) -> None:
        writes, self._unsynced[descriptor] = self._unsynced[descriptor], []
        try:
            self.admit("sync")
        except OSError:
            for offset, length in writes:
                os.pwrite(descriptor, bytes(length), offset)
            raise

    def truncate(self, descriptor: int, size: int) -> None:
        self.admit("truncate")
        super().truncate(descriptor, size)

    def sync_folder(self, path: str) -> None:
        self.admit("folder")

    def rename(self, source: str, target: str) -> None:
        self.admit("rename")
        super().rename(source, target)

    def remove(self, path: str) -> None:
        self.admit("remove")
        super().remove(path)

    def _fresh(self, descriptor: int) -> int:
        self._unsynced[descriptor] = []
        return descriptor


@contextmanager
def under_sqlite(disk: FailingDisk) -> Iterator[None]:
    """SQLite makes its own system calls, so its statements fail instead, with the codes that it would give."""

    def admit(call: str) -> None:
        try:
            disk.admit(call)
        except OSError as error:
            failure = sqlite3.OperationalError(error.strerror)
            failure.sqlite_errorcode = _sqlite_code(call, error.errno)
            raise failure from None

    class Connection(sqlite3.Connection):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            admit("index open")
            super().__init__(*arguments, **options)

        def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
            if "=" not in sql or sql.startswith("SELECT"):  # the others only set an option
                admit("index read")
            return super().execute(sql, parameters)

        def executemany(self, sql: str, parameters: Any, /) -> sqlite3.Cursor:
            admit("index write")
            return super().executemany(sql, parameters)

        def __exit__(self, kind: Any, error: Any, traceback: Any, /) -> Literal[False]:
            super().__exit__(kind, error, traceback)
            if error is None:
                admit("index sync")  # the folder's, when the transaction already counts
            return False

    connect = sqlite3.connect
    with patch.object(sqlite3, "connect", lambda *each, **named: connect(*each, **named, factory=Connection)):
        yield


def _sqlite_code(call: str, number: int | None) -> int:
    if call == "index open" or number == errno.EMFILE:
        return sqlite3.SQLITE_CANTOPEN
    if (call, number) == ("index read", errno.EIO):
        return sqlite3.SQLITE_CORRUPT
    return sqlite3.SQLITE_FULL if (call, number) == ("index write", errno.ENOSPC) else sqlite3.SQLITE_IOERR
