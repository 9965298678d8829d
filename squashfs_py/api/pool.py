"""Lends out an open store for the length of one operation, so that a borrower need hold no state."""

import errno
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy

from ..crypto.password import Password
from ..errors import BusyError, MountedError, PasswordError
from ..host.backend import RemoteError
from ..host.pack_folder import PACKS
from ..host.urls import distinct, is_url
from ..store import layout
from ..store.media import MANIFEST, is_volume
from .store import OpenStore, open_with

_WRITER_PATIENCE = 120.0  # seconds
_IDLE_SECONDS = 3.0  # an open reader keeps writers from returning dead space
_REMOTE_SECONDS = 60.0  # for how long a remote store is taken to be as it was, and is kept open
_CLOCK_TICK = 20_000_000  # in nanoseconds; a file's time may miss a change made this soon after the last

_pools: dict[tuple[object, ...], "StorePool"] = {}
os.register_at_fork(after_in_child=_pools.clear)


def pool_for(path: str, profile: str, codec: str | None, at: str | None, password: Password) -> "StorePool":
    """The threads of a process share one, and so share its cache and its turn at writing.

    One with another password gets another, or it could borrow a store that it cannot open.
    """
    key = distinct(path), profile, codec, at, password.identity
    return _pools.get(key) or _pools.setdefault(key, StorePool(path, profile, codec, at, password))


class StorePool:
    def __init__(
        self, path: str, profile: str, codec: str | None, at: str | None, password: Password
    ) -> None:
        self._path = path
        self._profile = profile
        self._codec = codec
        self._at = at
        self._password = password
        self._process = os.getpid()
        self._mutex = threading.RLock()
        self._writer: OpenStore | None = None
        self._borrowers = 0
        self._reader: OpenStore | None = None
        self._version: list[int] | None = None
        self._last_read = self._opened_at = 0.0
        self._watched = False
        self._failure: RemoteError | None = None  # of the latest opening that failed

    @contextmanager
    def reading(self) -> Iterator[OpenStore]:
        """The store as it is now. Files opened from it stay readable afterwards."""
        known_failure = self._failure
        with self._mutex:
            if self._failure and self._failure is not known_failure:  # or each in line would time out in turn
                raise copy(self._failure)
            writer = self._writer
            self._borrowers += writer is not None
            store = writer or self._current_reader()
        try:
            yield store
        finally:
            if writer:
                self._give_back(writer, sync=False)

    @contextmanager
    def writing(self, *, sync: bool = True) -> Iterator[OpenStore]:
        """Waits for other processes' turns. The last borrower closes the store, and so saves it."""
        if self._at is not None:
            raise OSError(errno.EROFS, f"the snapshot {self._at!r} cannot be written to", self._path)
        with self._mutex:
            if self._writer is None:
                self._reader = None
                self._writer = self._open_writer()
            writer = self._writer
            self._borrowers += 1
        try:
            yield writer
        finally:
            self._give_back(writer, sync=sync)

    def _give_back(self, writer: OpenStore, *, sync: bool) -> None:
        if os.getpid() != self._process:
            return
        with self._mutex:
            self._borrowers -= 1
            if not self._borrowers:
                self._writer = None
                writer.close()
            elif sync:
                writer.sync()

    def _open(self, mode: str) -> OpenStore:
        settings = self._path, mode, self._profile, self._codec, self._at
        try:
            return open_with(*settings, self._password)
        except PasswordError:
            self._password.forget()  # its file or command may give a new one by now
            return open_with(*settings, self._password)

    def _open_writer(self) -> OpenStore:
        deadline = time.monotonic() + _WRITER_PATIENCE
        while True:
            try:
                return self._open("w")
            except BusyError as error:  # each try has waited a little
                if isinstance(error, MountedError) or time.monotonic() > deadline:
                    raise

    def _current_reader(self) -> OpenStore:
        if is_url(self._path):
            self._renew_remote_reader()
        else:
            self._renew_local_reader()
        assert self._reader
        self._last_read = time.monotonic()
        if not self._watched:
            self._watched = True
            threading.Thread(target=self._drop_when_idle, name="sq-idle", daemon=True).start()
        return self._reader

    def _renew_local_reader(self) -> None:
        version = []
        # A writer marks "lock" at each change and commit.
        for name in (MANIFEST, "") if is_volume(self._path) else (layout.INDEX, PACKS, "lock"):
            with suppress(FileNotFoundError, NotADirectoryError):
                version.append(os.stat(os.path.join(self._path, name).rstrip("/")).st_mtime_ns)
        if self._reader is None or version != self._version:
            self._reader = None
            if not is_volume(self._path) and layout.is_vacant(self._path):
                raise FileNotFoundError(errno.ENOENT, "no such store", self._path)
            is_settled = abs(time.time_ns() - max(version, default=0)) > _CLOCK_TICK
            self._reader, self._version = self._open("r"), version if is_settled else None

    def _renew_remote_reader(self) -> None:
        from ..store.remote.volume import NoStoreError

        if self._reader is None or time.monotonic() - self._opened_at > _REMOTE_SECONDS:
            self._reader = None
            try:
                self._reader, self._opened_at = self._open("r"), time.monotonic()
            except NoStoreError:
                raise FileNotFoundError(errno.ENOENT, "no such store", self._path) from None
            except RemoteError as error:
                self._failure = copy(error)
                raise

    def _drop_when_idle(self) -> None:
        idle = _REMOTE_SECONDS if is_url(self._path) else _IDLE_SECONDS
        while True:
            time.sleep(idle)
            with self._mutex:
                if time.monotonic() - self._last_read >= idle:
                    self._reader, self._watched = None, False
                    return
