"""A vfs in a program that may fork, or end without closing it."""

import os
import threading
import weakref
from concurrent.futures import thread  # noqa: F401  (its exit hook must be older than ours, to run later)
from contextlib import ExitStack, suppress

from sqcodecs.policy import Policy

from ..crypto.password import Password
from ..errors import StoreError
from ..store.store import Store
from ..store.writable import WritableStore
from ..vfs.filesystem import Vfs
from .interrupts import is_interrupted, uninterrupted

_sessions: "weakref.WeakSet[Session]" = weakref.WeakSet()
_writers: set["Session"] = set()  # kept alive, so that they are saved even if the program drops them
_registry = threading.RLock()
_held_for_fork = ExitStack()


class Session:
    """Writable if it has a policy. A reader that nobody refers to any more closes by itself."""

    def __init__(
        self, path: str, policy: Policy | None, at: str | None, password: Password, parity: int | None = None
    ) -> None:
        store = (
            WritableStore(path, create=True, password=password, parity=parity)
            if policy
            else Store(path, at=at, password=password)
        )
        try:
            self._vfs = Vfs(store, policy or Policy())
        except BaseException:
            store.close()
            raise
        self.writable = policy is not None
        self.closed = False
        self.forked = False
        self._close_reader = weakref.finalize(self, self._vfs.close)
        with _registry:
            _sessions.add(self)
            if self.writable:
                self._close_reader.detach()
                self._vfs.patience.is_given_up = is_interrupted
                _writers.add(self)
                self._vfs.changes.upkeep.start()

    @property
    def is_usable(self) -> bool:
        return not (self.closed or self.forked)

    @property
    def vfs(self) -> Vfs:
        if self.closed:
            raise ValueError("the store is closed")
        if self.forked:
            raise StoreError(
                f"{self._vfs.store.path}: this was opened before a fork; open it again in this process"
            )
        return self._vfs

    def close(self, *, settle: bool) -> None:
        with _registry:
            was_usable, self.closed = self.is_usable, True
        if not was_usable:
            return
        try:
            self._close_writer(settle) if self.writable else self._close_reader()
        finally:
            with _registry:
                _writers.discard(self)
                _sessions.discard(self)

    def _close_writer(self, settle: bool) -> None:
        """Ctrl-C may end the settling, but not the save."""
        try:
            with uninterrupted(), suppress(OSError, StoreError):  # closing tries again, and raises
                self._vfs.changes.store.commit()
        except BaseException:
            settle = False
            raise
        finally:
            self._vfs.close(settle=settle)

    def _disown(self) -> None:
        """In a child: let go of the locks, which would else be held for as long as it lives."""
        store = self._vfs.store
        if isinstance(store, WritableStore) and not self.closed:
            os.close(store.writer_lock.descriptor)
        elif self._close_reader.detach():
            store.close()
        self.forked = True


def _before_fork() -> None:
    _registry.acquire()
    _held_for_fork.callback(_registry.release)
    for session in list(_sessions):
        _held_for_fork.callback(id, session)  # keeps it from being collected, and closed, under its own locks
        _held_for_fork.enter_context(session._vfs.store.paused())


def _after_fork_in_child() -> None:
    sessions = list(_sessions)
    _held_for_fork.close()
    for session in sessions:
        session._disown()
    _sessions.clear()


def _save_all() -> None:
    with uninterrupted(), ExitStack() as saves:  # each is tried, whichever fail
        for session in list(_writers):
            if session.is_usable:
                saves.callback(session.vfs.changes.store.commit)


os.register_at_fork(
    before=_before_fork, after_in_parent=_held_for_fork.close, after_in_child=_after_fork_in_child
)
# Thread pools refuse work by the time that `atexit` runs.
threading._register_atexit(_save_all)  # type: ignore[attr-defined]
