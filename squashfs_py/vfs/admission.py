"""Says ENOSPC when a change is made, rather than when it is saved."""

import errno
import time
from collections.abc import Callable

from ..store.writable import WritableStore
from .base import refusal
from .waiting import Patience
from .writeback import Writeback

_MAX_CREDIT = 16 << 20  # what may be taken before the disk is asked again
_CREDIT_SECONDS = 1.0


class Admission:
    """Every change that adds something is charged its raw size. Deleting is always free."""

    def __init__(
        self, store: WritableStore, writeback: Writeback, patience: Patience, make_room: Callable[[int], None]
    ) -> None:
        self._store = store
        self._writeback = writeback
        self._patience = patience
        self._make_room = make_room
        self._credit = 0
        self._expires = 0.0
        self._shortages = 0  # the disk's count when the credit was given
        self._span = 0  # of the dirty chunks, with what has been charged since

    def available(self) -> int:
        return max(0, self._store.space.room() - self._writeback.span)

    def charge(self, size: int) -> None:
        """Call without the store's lock."""
        self._store.require_healthy()
        if self._store.is_behind:
            self._patience.before_waiting()
            self._store.catch_up()
        # A small patch costs its whole chunk, which shows only once it has been made.
        span, shortages = self._writeback.span, self._store.space.shortages
        self._credit -= max(0, span - self._span)
        self._span = span + size
        if self._credit < size or shortages != self._shortages or time.monotonic() > self._expires:
            self._credit, self._shortages = 0, shortages
            if self.available() < size:
                self._make_room(size)
                if self.available() < size:
                    raise refusal(errno.ENOSPC)
            self._credit = min(self.available(), _MAX_CREDIT)
            self._expires = time.monotonic() + _CREDIT_SECONDS
        self._credit -= size
