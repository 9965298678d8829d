"""What the packs hold, going by the headers of their records alone."""

from ...errors import DamagedError
from ...index.database import FIRST_VERSION
from ...index.rows import Record
from ...store.format.header import COMMIT, DATA, DICTIONARY, IMAGE, TWIN
from ...store.format.packs import Found, PackFile, Packs
from ..check.scratch import scratch_index, spill


class Layer:
    """The records of one commit or image that are still there."""

    def __init__(self, pack: PackFile, sequence: int) -> None:
        self.pack = pack.number
        self.sequence = sequence
        self.is_image = pack.salt == 0  # until its last record says
        self.parts: list[Found] = []
        self.last: Found | None = None
        self.unbroken = True  # no unreadable bytes lie between the layer before it and its end


class Survey:
    def __init__(self, packs: Packs) -> None:
        self.index = scratch_index()
        self.places = self.index.records  # of each record's newest copy
        self.older_copies: dict[int, list[Record]] = {}
        self.layers: list[Layer] = []  # in the order of writing
        self.unreadable: set[int] = set()  # packs, wholly or in part
        self.numbers = packs.numbers()
        self.highest_id = 0
        self.version = FIRST_VERSION  # the highest
        for number in self.numbers:
            try:
                self._scan(packs[number])
            except DamagedError:
                self.unreadable.add(number)

    def _scan(self, pack: PackFile) -> None:
        self.version = max(self.version, pack.version)
        end = pack.start
        layer = None
        unbroken = True
        for found in pack.scan():
            if found.offset != end:
                self.unreadable.add(pack.number)
                unbroken = False
            end = found.offset + found.length
            kind = found.header.kind
            if kind in (DATA, DICTIONARY, TWIN):
                self._note_record(found)
                continue
            if layer is None or layer.sequence != found.header.id:
                layer = Layer(pack, found.header.id)
                self.layers.append(layer)
            if kind in (COMMIT, IMAGE):
                layer.last, layer.is_image, layer.unbroken = found, kind == IMAGE, unbroken
                layer, unbroken = None, True
            else:
                layer.parts.append(found)
        if pack.size > pack.start and (pack.size != end or not pack.lane):
            self.unreadable.add(pack.number)

    def _note_record(self, found: Found) -> None:
        record_id = found.header.id
        if not record_id:
            return
        if older := self.places.get(record_id):
            self.older_copies.setdefault(record_id, []).insert(0, older)
        self.places.put(record_id, place_of(found))
        self.highest_id = max(self.highest_id, record_id)
        spill(self.index)


def place_of(found: Found) -> Record:
    return Record(found.pack, found.offset, found.length, found.header.size, found.header.policy_id, 1)
