"""What a copy wrote before it was cut off. Its records need not be sent again."""

from contextlib import suppress

from ...errors import DamagedError, UnsupportedError
from ...host.backend import AroundBadSectors, Source
from ...index.rows import Record
from ...store.format.packs import Found, Packs
from ...store.store import Store
from ..check.scratch import scratch_index, spill
from .destination import Setup


class Leftovers:
    def __init__(self, backend: Source, setup: Setup, first: int, source: Store, *, whole: bool) -> None:
        """The packs from number `first` on belong to no commit. With `whole`, none counts that has dead space."""
        self._source = source
        self._whole = whole
        self.numbers = [number for number in backend.numbers() if number >= first]
        self.may_hold_commits = False
        self.useless: dict[
            int, int
        ] = {}  # packs in which the source has no record: where their records start
        self._packs = Packs(AroundBadSectors(backend), setup.key)
        self._places = scratch_index()
        for number in self.numbers:
            with suppress(DamagedError, UnsupportedError):
                self._scan(number, setup.version)

    def find(self, record_id: int) -> tuple[Found, bytes] | None:
        """One whose header is the source's own, with a payload that is yet to be checked."""
        if self.numbers and (place := self._places.records.get(record_id)):
            with suppress(DamagedError):
                header, payload = self._packs[place.pack].record(place.offset, place.length)
                if header == self._source.records.header(record_id):
                    return Found(*place[:3], header), payload
        return None

    def _scan(self, number: int, version: int) -> None:
        pack = self._packs[number]
        if pack.may_hold_commits:
            self.may_hold_commits = True
        elif pack.version == version:
            found = [each for each in pack.scan() if self._source.records.get(each.header.id)]
            if not found:
                self.useless[number] = pack.start
            if self._whole and (
                pack.start + sum(each.length for each in found) != pack.size
                or any(self._places.records.get(each.header.id) for each in found)
            ):
                return
            for _, offset, length, header in found:
                self._places.records.put(header.id, Record(number, offset, length, header.size, 0, 1))
            spill(self._places)
