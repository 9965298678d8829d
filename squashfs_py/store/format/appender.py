"""Writing packs: one open pack for each lane, and the syncs that they still need."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ...host.disk import Disk
from .header import Header, pack_header
from .packs import JOURNAL, PACK_HEADER_SIZE, Found, Packs, pack_file_header, seed_for

_JOIN_BELOW = 1 << 17  # larger payloads are written by themselves rather than copied


class OpenPack:
    def __init__(self, number: int, descriptor: int, salt: int) -> None:
        self.number = number
        self.descriptor = descriptor
        self.salt = salt
        self.size = PACK_HEADER_SIZE
        self.synced = PACK_HEADER_SIZE


class Unsynced(NamedTuple):
    pack: OpenPack
    size: int


class Appender:
    """The store's `appending` lock covers every call but `sync`."""

    def __init__(self, packs: Packs, disk: Disk, next_pack: int, pack_limit: int) -> None:
        self.next_pack = next_pack
        self.pack_limit = pack_limit
        self._packs = packs
        self._disk = disk
        self._lanes: dict[int, OpenPack] = {}
        self._full: list[OpenPack] = []  # closed to appends, but not yet synced

    @property
    def open_numbers(self) -> set[int]:
        return {pack.number for pack in (*self._lanes.values(), *self._full)}

    def append(self, lane: int, records: Sequence[tuple[Header, bytes]]) -> list[Found]:
        """Add records side by side to the lane's pack. If this raises, none of them counts as written."""
        pack = self.current(lane)
        found = []
        writes: list[list[bytes]] = [[]]
        offset = pack.size
        for header, payload in records:
            head = pack_header(header, seed_for(pack.number, offset, pack.salt))
            found.append(Found(pack.number, offset, len(head) + len(payload), header))
            offset += len(head) + len(payload)
            if len(payload) < _JOIN_BELOW:
                writes[-1] += head, payload
            else:
                writes[-1].append(head)
                writes += [payload], []
        offset = pack.size
        try:
            for data in map(b"".join, filter(None, writes)):
                self._disk.write(pack.descriptor, data, offset)
                offset += len(data)
        except OSError:
            self._abandon(lane)
            raise
        pack.size = offset
        return found

    def current(self, lane: int, *, salted: bool = True) -> OpenPack:
        """The pack that the lane's next records go to."""
        if lane in self._lanes and self._lanes[lane].size >= self.pack_limit:
            self.end_lane(lane)
        if lane not in self._lanes:
            # Users' bytes share the journal with commits. The secret salt stops them from posing as one.
            self._lanes[lane] = self._create(
                lane, int.from_bytes(os.urandom(4)) if lane == JOURNAL and salted else 0
            )
        return self._lanes[lane]

    def end_lane(self, lane: int) -> None:
        """Close the lane's pack to appends; the next record starts a new one."""
        if lane in self._lanes:
            self._full.append(self._lanes.pop(lane))

    def end_pack(self, number: int) -> None:
        for lane, pack in list(self._lanes.items()):
            if pack.number == number:
                self.end_lane(lane)

    def unsynced(self, but: OpenPack | None = None) -> list[Unsynced]:
        packs = (*self._full, *self._lanes.values())
        return [Unsynced(pack, pack.size) for pack in packs if pack.synced < pack.size and pack is not but]

    def sync(self, work: Sequence[Unsynced]) -> None:
        """Make that much of those packs durable. Appends may go on meanwhile."""
        for pack, size in work:
            self._disk.sync(pack.descriptor)
            pack.synced = size

    def close_synced(self) -> None:
        for pack in [pack for pack in self._full if pack.synced == pack.size]:
            self._full.remove(pack)
            os.close(pack.descriptor)

    def cut_back(self) -> None:
        """After a failed sync, what was not synced may live in the kernel's cache alone. Nothing may build on it."""
        for pack, _ in self.unsynced():
            with suppress(OSError):
                self._disk.truncate(pack.descriptor, pack.synced)

    def close(self) -> None:
        for pack in (*self._full, *self._lanes.values()):
            os.close(pack.descriptor)
        self._full, self._lanes = [], {}

    def _create(self, lane: int, salt: int) -> OpenPack:
        """Name and header are durable before any record, so a power cut never leaves what looks like damage."""
        number = self.next_pack
        self.next_pack += 1
        try:
            descriptor = self._disk.create(self._packs.path(number))
        except OSError:
            self._take_back_number()
            raise
        pack = OpenPack(number, descriptor, salt)
        try:
            self._disk.write(descriptor, pack_file_header(lane, salt), 0)
            self._disk.sync(descriptor)
            self._disk.sync_folder(self._packs.folder)
        except OSError:
            self._remove_newest(pack)
            raise
        return pack

    def _abandon(self, lane: int) -> None:
        """Never write where a write failed: after a power cut, old and new bytes could show side by side."""
        pack = self._lanes[lane]
        with suppress(OSError):
            self._disk.truncate(pack.descriptor, pack.size)
        if pack.size == PACK_HEADER_SIZE and pack.number == self.next_pack - 1:
            self._remove_newest(self._lanes.pop(lane))  # or each try on a full disk would cost a block
        else:
            self.end_lane(lane)

    def _remove_newest(self, pack: OpenPack) -> None:
        os.close(pack.descriptor)
        with suppress(OSError):
            self._disk.remove(self._packs.path(pack.number))
        self._packs.forget(pack.number)
        self._take_back_number()

    def _take_back_number(self) -> None:
        """After a crash, a gap in the numbers would pass for a lost pack."""
        if not os.path.lexists(self._packs.path(self.next_pack - 1)):
            self.next_pack -= 1
