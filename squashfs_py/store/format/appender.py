"""Writing packs: one open pack for each lane, and the syncs that they still need."""

import errno
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...crypto.cipher import MasterKey
from ...errors import DamagedError
from ...host.backend import Backend
from ...index.database import FIRST_VERSION, FORMAT_VERSION
from .header import Header, pack_header
from .packs import JOURNAL, SEALED_MAGIC, Found, pack_file_header, seed_for
from .sealing import Sealer

_JOIN_BELOW = 1 << 17  # larger payloads are written by themselves rather than copied
_MAX_FULL = 4  # each holds a descriptor


class OpenPack:
    def __init__(self, number: int, lane: int, salt: int, version: int, key: MasterKey | None) -> None:
        self.number = number
        self.salt = salt
        self._sealer = Sealer(key, number, salt) if key else None
        if self._sealer:
            self.header = self._sealer.pack_header(pack_file_header(lane, salt, FORMAT_VERSION, SEALED_MAGIC))
        else:
            self.header = pack_file_header(lane, salt, version)
        self.size = self.synced = len(self.header)

    @property
    def is_spent(self) -> bool:
        """Whether an interrupt has left records sealed for the place where the next would go."""
        return self._sealer is not None and self._sealer.end > self.size

    def record(self, header: Header, payload: bytes, offset: int) -> tuple[bytes, bytes]:
        if self._sealer:
            return self._sealer.record(header, payload, offset)
        return pack_header(header, seed_for(self.number, offset, self.salt)), payload


class Unsynced(NamedTuple):
    pack: OpenPack
    size: int


class Appender:
    """Threads hold `appending` for every call but `sync` and `write_image`."""

    def __init__(
        self,
        backend: Backend,
        next_pack: int,
        pack_limit: int,
        forget: Callable[[int], None] = lambda number: None,
        version: int = FIRST_VERSION,
        key: MasterKey | None = None,
    ) -> None:
        """`forget` hears of each pack that is removed."""
        self.next_pack = next_pack
        self.pack_limit = pack_limit
        self.version = version
        self.appending = threading.RLock()
        self.failed = False  # a sync failed: nothing is written, or acknowledged, until the store is reopened
        self._backend = backend
        self._forget = forget
        self.key = key
        self._syncing = threading.Lock()
        self._lanes: dict[int, OpenPack] = {}
        self._full: list[OpenPack] = []  # closed to appends, but not yet synced
        self._image: OpenPack | None = None  # while it is being written

    @property
    def open_numbers(self) -> set[int]:
        return {pack.number for pack in (*self._lanes.values(), *self._full)}

    def synced_size(self, number: int) -> int | None:
        """None unless the pack may still grow, or is not all synced."""
        packs = (*self._lanes.values(), *self._full, self._image)
        return next((pack.synced for pack in packs if pack and pack.number == number), None)

    def require_healthy(self) -> None:
        if self.failed:
            raise OSError(
                errno.EIO, "the disk failed to sync, so nothing more is written; open the store again"
            )

    def append(self, lane: int, records: Iterable[tuple[Header, bytes]]) -> list[Found]:
        """Add records side by side to the lane's pack. If this raises, none of them counts as written."""
        pack = self.current(lane)
        found, parts = _lay_out(pack, records)
        try:
            self._backend.append(pack.number, pack.size, parts)
        except BaseException:
            self._abandon(lane)
            raise
        pack.size += sum(map(len, parts))
        return found

    def current(self, lane: int) -> OpenPack:
        """The pack that the lane's next records go to."""
        self.require_healthy()
        if (pack := self._lanes.get(lane)) and (pack.size >= self.pack_limit or pack.is_spent):
            self.end_lane(lane)
        if lane not in self._lanes:
            if len(self._full) >= _MAX_FULL:
                self.sync([Unsynced(pack, pack.size) for pack in self._full])
            # Users' bytes share the journal with commits. The secret salt stops them from posing as one.
            self._lanes[lane] = self._create(lane, _new_salt() if lane == JOURNAL else 0)
        return self._lanes[lane]

    def end_lane(self, lane: int) -> None:
        """Close the lane's pack to appends; the next record starts a new one."""
        if lane in self._lanes:
            self._full.append(self._lanes.pop(lane))
            self._seal_synced()

    def upgrade(self) -> None:
        """Later records go to packs of the newest version."""
        if self.version < FORMAT_VERSION:
            for lane in list(self._lanes):
                self.end_lane(lane)
            self.version = FORMAT_VERSION

    def end_pack(self, number: int) -> None:
        for lane, pack in list(self._lanes.items()):
            if pack.number == number:
                self.end_lane(lane)

    def unsynced(self, but: OpenPack | None = None) -> list[Unsynced]:
        packs = (*self._full, *self._lanes.values())
        return [Unsynced(pack, pack.size) for pack in packs if pack.synced < pack.size and pack is not but]

    def sync(self, work: Sequence[Unsynced]) -> None:
        """Make that much of those packs durable. Appends may go on meanwhile."""
        if not work:
            return
        # The kernel reports a failed write-back once and may drop the pages; a second sync would "succeed".
        with self._syncing:
            for pack, size in work:
                if pack.synced < size and not self.failed:
                    try:
                        self._backend.sync(pack.number)
                        pack.synced = size
                    except OSError:
                        self.failed = True
        with self.appending:
            if self.failed:  # what was not synced may live in the kernel's cache alone
                for pack in (*self._full, *self._lanes.values()):
                    self._backend.seal(pack.number, pack.synced)
            self.require_healthy()
            self._seal_synced()

    def start_image(self, *, is_commit: bool = False) -> OpenPack:
        """An image has a pack to itself: every commit before it lies in a lower one, every later in a higher.

        A commit that is too large for memory is written in the same way.
        """
        self.end_lane(JOURNAL)
        self._image = self._create(JOURNAL, _new_salt() if is_commit else 0)
        return self._image

    def write_image(self, pack: OpenPack, records: Iterable[tuple[Header, bytes]]) -> None:
        """Durable on return. Other packs may be written meanwhile."""
        try:
            for record in records:
                parts = _lay_out(pack, [record])[1]
                self._backend.append(pack.number, pack.size, parts)
                pack.size += sum(map(len, parts))
            self._backend.sync(pack.number)
            pack.synced = pack.size
        finally:
            self._backend.seal(pack.number, pack.synced)
            self._image = None

    def drop_image(self, pack: OpenPack, lowest_free: int) -> None:
        """Remove one that came to nothing. Commits have named the numbers below `lowest_free`."""
        self._backend.remove(pack.number)
        self._forget(pack.number)
        if lowest_free <= pack.number == self.next_pack - 1:
            self._take_back_number()

    def _seal_synced(self) -> None:
        for pack in [pack for pack in self._full if pack.synced == pack.size]:
            self._full.remove(pack)
            self._backend.seal(pack.number, pack.size)

    def _create(self, lane: int, salt: int) -> OpenPack:
        """Name and header are durable before any record, so a power cut never leaves what looks like damage."""
        pack = OpenPack(self.next_pack, lane, salt, self.version, self.key)
        self.next_pack += 1
        try:
            self._backend.create(pack.number, pack.header)
        except OSError:
            self._take_back_number()
            raise
        return pack

    def _abandon(self, lane: int) -> None:
        """Never write where a write failed: after a power cut, old and new bytes could show side by side."""
        pack = self._lanes[lane]
        self.end_lane(lane)
        if pack.size == len(pack.header) and pack.number == self.next_pack - 1:
            with suppress(OSError):
                self._backend.remove(pack.number)  # or each try on a full disk would cost a block
            self._take_back_number()

    def _take_back_number(self) -> None:
        """After a crash, a gap in the numbers would pass for a lost pack."""
        try:
            self._backend.size(self.next_pack - 1)
        except DamagedError:
            self.next_pack -= 1
            self._forget(self.next_pack)
        except OSError:
            return


def _new_salt() -> int:
    return int.from_bytes(os.urandom(4))


def _lay_out(pack: OpenPack, records: Iterable[tuple[Header, bytes]]) -> tuple[list[Found], list[bytes]]:
    """Where records would lie at the pack's end, and the bytes to append."""
    found = []
    writes: list[list[bytes]] = [[]]
    offset = pack.size
    for header, plain in records:
        head, payload = pack.record(header, plain, offset)
        found.append(Found(pack.number, offset, len(head) + len(payload), header))
        offset += len(head) + len(payload)
        if len(payload) < _JOIN_BELOW:
            writes[-1] += head, payload
        else:
            writes[-1].append(head)
            writes += [payload], []
    return found, list(map(b"".join, filter(None, writes)))
