"""Data without a name goes to lost+found."""

from collections.abc import Iterator
from itertools import chain
from math import inf
from stat import S_IFREG, S_ISREG

from ...errors import DamagedError
from ...index.rows import STRAY, Inode
from ...index.schemas import TREE_SCHEMAS
from ...store.format.header import DATA, Header
from ...store.format.packs import Packs
from ..check.scratch import scratch_index
from ..check.tally import Tally
from ..check.timeline import chunk_records
from ..check.tree import shape_fault
from .counters import Counters
from .files import Chunks, chunks_of, span, tail_sum
from .history import History
from .layers import start_of_tail
from .names import NameRepair
from .records import RecordRepair
from .survey import Survey

_NAME_KEPT = 200


class Salvage:
    def __init__(
        self,
        packs: Packs,
        history: History,
        survey: Survey,
        records: RecordRepair,
        names: NameRepair,
        counters: Counters,
    ) -> None:
        self._packs = packs
        self._history = history
        self._index = history.index
        self._survey = survey
        self._records = records
        self._names = names
        self._counters = counters

    def torn_files(self) -> None:
        """A last commit with a flaw is dropped, as after a power cut. Its files that are whole are not."""
        torn = scratch_index()
        try:
            for piece in filter(None, self._history.torn or ()):
                if piece.table < len(TREE_SCHEMAS):
                    torn.apply(piece)
        except DamagedError:
            return
        names = {number: name for (_, name), number in torn.entries.items()}
        for number, inode in torn.inodes.items():
            if not S_ISREG(inode.mode) or not inode.links or shape_fault(inode):
                continue
            chunks = chunks_of(self._index, number, inode) | chunks_of(torn, number, inode)
            chunks = {
                position: record_id for position, record_id in chunks.items() if span(inode, position) > 0
            }
            is_new = max(chunks.values(), default=0) >= self._history.state.next_record
            if is_new and self._is_whole(inode, chunks):
                copy = self._counters.new_inode()
                for position in filter(None, chunks):
                    self._index.chunks.put((copy, position), chunks[position])
                name = b"-" + names[number][:_NAME_KEPT] if number in names else b""
                self._names.shelter(b"inode-%d%s" % (number, name), copy, inode)

    def loose_records(self, adrift: dict[int, bytes]) -> None:
        """Each becomes a file, unless it was let go in order, or a file has its content or a later state of it."""
        in_files = Tally()
        for record_id in chunk_records(self._index):
            in_files.add(record_id)
        loose = list(self._loose(in_files, adrift))
        if not loose:
            return
        superseded = self._records.patched_over(chain(loose, self._sound(in_files)))
        unnamed: dict[bytes, Header] = {}
        for header in loose:
            if header.id in adrift:
                unnamed[header.digest] = header
            elif header.id not in superseded and unnamed.get(header.digest, header).id not in adrift:
                unnamed[header.digest] = header  # the later is the better encoded
        for header in self._sound(in_files):
            unnamed.pop(header.digest, None)
        for header in unnamed.values():
            inode = self._names.new_inode(S_IFREG | 0o600)
            shift = max(inode.chunk_shift, (header.size - 1).bit_length())
            inode = inode._replace(size=header.size, held=header.size, head=header.id, chunk_shift=shift)
            name = adrift.get(header.id, b"record-%012d" % header.id)
            self._names.shelter(name, self._counters.new_inode(), inode)

    def _loose(self, in_files: Tally, adrift: dict[int, bytes]) -> Iterator[Header]:
        unaccounted = self._unaccounted()
        for record_id, place in self._survey.places.items():
            may_be_wanted = record_id in adrift or place.offset >= unaccounted.get(place.pack, inf)
            if in_files[record_id] or (self._history.is_dead(record_id) and not may_be_wanted):
                continue
            if record_id in self._records.faults:
                self._survey.unreadable.add(place.pack)
            elif (header := self._records.header(record_id)) and header.kind == DATA and header.size:
                yield header

    def _sound(self, among: Tally) -> Iterator[Header]:
        faults = self._records.faults
        return (header for header in self._records.headers() if among[header.id] and header.id not in faults)

    def _unaccounted(self) -> dict[int, float]:
        """The packs that a writer found and no commit explained, each with the offset from which that holds.

        One with a flaw may be what an earlier repair kept. It stays kept, and only a dropped tail counts.
        """
        stray = {number for number, live in self._index.packs.items() if live == STRAY}
        places = filter(None, map(self._survey.places.get, self._records.faults))
        self._survey.unreadable |= stray & {place.pack for place in places}
        unreadable = self._survey.unreadable
        return {number: start_of_tail(self._packs, number) if number in unreadable else 0 for number in stray}

    def _is_whole(self, inode: Inode, chunks: Chunks) -> bool:
        held = 0
        for position, record_id in chunks.items():
            place = self._survey.places.get(record_id)
            if not place or record_id in self._records.faults:
                return False
            if not self._records.may_be_chunk(record_id, span(inode, position)):
                return False
            held += place.size
        return held == inode.held and tail_sum(chunks) == inode.tail_sum
