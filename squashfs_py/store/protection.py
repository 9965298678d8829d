"""Which packs are due for parity, and a writer's rounds over them.

A sidecar covers a pack's first bytes. So a pack that is still open gets one for what is synced, and a new one once
it has grown. Nothing is closed for parity's sake, and no commit waits for it.
"""

import errno
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..errors import DamagedError, StoreError
from ..host.parity.healing import pack_object
from ..host.space import Space
from ..index.rows import STRAY
from .format.appender import Appender
from .store import Store

Advance = Callable[[int], None]


def packs_due(store: Store, image_pack: int, next_pack: int) -> list[int]:
    """Those that a reader or a repair may need. No commit names one from `next_pack` on, and its number may recur."""
    listed = dict(store.index.packs.items())

    def is_due(number: int) -> bool:
        if number in listed:
            return True
        try:
            return number >= image_pack and store.packs[number].may_hold_commits
        except (DamagedError, OSError):
            return True

    return [number for number in store.packs.numbers() if number < next_pack and is_due(number)]


def unprotected_bytes(store: Store) -> int:
    """Of a store that should have parity."""
    total, image_pack = 0, store.index.saved_state.image_pack
    for number in packs_due(store, image_pack, store.state.next_pack) if store.parity_percent else ():
        with suppress(DamagedError):
            shape = store.parity.shape(number)
            total += max(0, store.backend.size(number) - (shape.size if shape else store.packs.start))
    if store.parity_percent and not store.volume:
        total += store.parity.index.unprotected_bytes()
    return total


class Protection:
    def __init__(self, store: Store, appender: Appender, space: Space, inherited: set[int]) -> None:
        self.is_complete = (
            store.is_fully_protected or not store.parity_percent
        )  # no round has left out a pack
        self.is_wanted = threading.Event()  # something has been saved. For a thread that makes the rounds.
        self.is_postponed = False  # the user has stopped a round, and closing must not take it up again
        self._store = store
        self._parity = store.parity
        self._inherited = set(inherited)  # from a crash, so their ends may never have been synced
        self._appender = appender
        self._space = space
        if not self.is_complete:
            self._parity.inherit()
        if store.parity_percent is not None:
            with self.in_passing():
                self.sweep()

    def run(self, advance: Advance = lambda size: None, *, thorough: bool = False) -> None:
        """Bring all parity in line with the store's percent. A `thorough` round trusts no sidecar that it finds."""
        self.is_postponed = False
        try:
            try:
                self.cover_packs(advance, thorough=thorough)
            except OSError:
                with self.in_passing():
                    self.cover_index(thorough=thorough)
                raise
            self.cover_index(thorough=thorough)
        except KeyboardInterrupt:
            self.is_postponed = True
            raise

    @contextmanager
    def in_passing(self) -> Iterator[None]:
        """For work that must go on without parity, as on a full disk. `check` then tells what has none."""
        with suppress(OSError, StoreError, MemoryError):
            yield

    def cover_packs(
        self,
        advance: Advance = lambda size: None,
        *,
        image_pack: int = 0,
        only_closed: bool = False,
        thorough: bool = False,
    ) -> None:
        """`image_pack` is a new image that the index does not know of yet."""
        store, parity = self._store, self._parity
        if store.parity_percent is None:
            return
        self.is_complete = False
        if self.is_postponed:
            return
        self._appender.require_healthy()
        failure = None
        for number in self._due(image_pack) if store.parity_percent else sorted(parity.sidecars()):
            try:
                size = self._cover(number, only_closed, thorough)
            except DamagedError:  # it has just been removed, or is lost
                continue
            except OSError as error:
                failure = failure or error  # the others still get theirs
                size = 0
            advance(size)
        parity.sync()
        if failure:
            raise failure
        self.is_complete = not only_closed

    def cover_index(self, *, thorough: bool = False) -> None:
        store, index = self._store, self._parity.index
        if (percent := store.parity_percent) is None or self.is_postponed:
            return
        self._appender.require_healthy()
        if thorough or index.percent() != percent:
            with index.alone():
                store.index.database.heal_on_disk()
                index.protect(percent, self._require_room) if percent else index.discard()

    def note_save(self) -> None:
        if not self.is_wanted.is_set():
            self.is_wanted.set()

    def sweep(self) -> None:
        self._parity.sweep(self._is_missed)

    def _due(self, image_pack: int) -> list[int]:
        store = self._store
        newest = image_pack or store.index.saved_state.image_pack
        return packs_due(store, newest, max(store.state.next_pack, newest + 1))

    def _cover(self, number: int, only_closed: bool, thorough: bool) -> int:
        """Returns how many bytes it has looked at."""
        store, parity = self._store, self._parity
        with self._appender.appending:
            size = self._appender.synced_size(number)
        if size is not None and only_closed:
            return 0
        with parity.mutex:
            if not (percent := store.parity_percent):
                self._give_up(number)
                size = 0
            else:
                whole = parity.source.size(number)
                size = whole if size is None else size
                if size <= store.packs.start and not parity.shape(number):
                    return 0
                if not thorough and parity.covers(number, size, percent):
                    return 0
                if number in self._inherited:
                    parity.sync_pack(number)
                    self._inherited.remove(number)
                if not (thorough and self._is_in_order(number, size, percent)):
                    parity.protect(number, size, percent, self._require_room)
        return size

    def _is_in_order(self, number: int, size: int, percent: int) -> bool:
        parity = self._parity
        shape = parity.shape(number)
        if not shape or shape.size < size or shape.percent != percent:
            return False
        return parity.heal_on_disk(number) is not None and not parity.is_damaged(pack_object(number))

    def _give_up(self, number: int) -> None:
        """What a sidecar can heal is healed before it goes."""
        try:
            self._store.backend.size(number)
        except DamagedError:  # only a repair can tell a lost pack from one that was never ours
            if not self._is_missed(number):
                self._parity.discard(number)
            return
        damage = self._parity.heal_on_disk(number)
        if not (damage and damage.lost and damage.healed):  # else it stays, for a repair
            self._parity.discard(number)

    def _is_missed(self, number: int) -> bool:
        store = self._store
        live = store.view(store.index.packs.get, number)
        return (
            live not in (None, STRAY) or store.index.saved_state.image_pack <= number < store.state.next_pack
        )

    def _require_room(self, size: int) -> None:
        """The reserve is for getting out of a full disk, so parity leaves it alone."""
        if self._space.room() < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self._store.path)
