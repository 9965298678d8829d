"""The handles that may write, and which of them have yet to hear that a write was lost."""

import threading
from itertools import count

from ..index.rows import ROOT

READER = 0  # in place of a handle


class Writers:
    """Safe to call from several threads."""

    def __init__(self) -> None:
        self._handles: dict[int, dict[int, bool]] = {}  # by file: whether each is owed the news
        self._unheard: set[int] = set()  # files whose loss nobody has heard of
        self._dated: set[int] = set()  # files whose time was set since a writer last opened them
        self._store_is_owed = False
        self._numbers = count(READER + 1)
        self._mutex = threading.Lock()

    def __contains__(self, number: int) -> bool:
        return number in self._handles

    def __len__(self) -> int:
        return len(self._handles)

    def open(self, number: int) -> int:
        with self._mutex:
            handle = next(self._numbers)
            self._handles.setdefault(number, {})[handle] = number in self._unheard
            self._dated.discard(number)
            return handle

    def close(self, number: int, handle: int) -> None:
        with self._mutex:
            handles = self._handles.get(number, {})
            handles.pop(handle, None)
            if not handles:
                self._handles.pop(number, None)
                self._dated.discard(number)

    def close_all(self) -> None:
        self._handles = {}

    def note_time_set(self, number: int) -> None:
        with self._mutex:
            if number in self._handles:
                self._dated.add(number)

    def moves_time(self, number: int, *, is_mapped: bool) -> bool:
        """Whether a write does. Mapped pages arrive late, and must not move a time that was set after them."""
        return not (is_mapped and number in self._dated)

    def note_loss(self, number: int) -> None:
        with self._mutex:
            if handles := self._handles.get(number):
                self._handles[number] = dict.fromkeys(handles, True)
            self._unheard.add(number)
            self._store_is_owed = True

    def forget(self, number: int) -> None:
        self._unheard.discard(number)

    def hear(self, number: int, handle: int, *, for_good: bool) -> bool:
        """Whether this caller is owed the news. A `close` may be a child's, so only `fsync` hears it for good."""
        with self._mutex:
            if number == ROOT:  # how `sqmount -u` asks after the whole store
                is_owed, self._store_is_owed = self._store_is_owed and bool(self._unheard), False
                return is_owed
            handles = self._handles.get(number, {})
            is_owed = handles.get(handle, number in self._unheard)
            self._unheard.discard(number)
            if for_good and handle in handles:
                handles[handle] = False
            return is_owed
