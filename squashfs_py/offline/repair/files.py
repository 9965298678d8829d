"""Making each file agree with its list of chunks, without ever passing a hole or a stale chunk for data."""

from stat import S_ISLNK, S_ISREG

from ...index.rows import ROOT, TAIL_MASK, Inode
from ...index.schemas import CHUNKS, INODES
from ...index.tables import Index
from ..check.scratch import spill
from ..check.tree import shape_fault
from .counters import Counters
from .moment import Moment
from .records import RecordRepair

_MAX_MARKED = 1 << 21  # chunks marked as lost in one repair; a sparse file may span a billion

Chunks = dict[int, int]  # position: record


def chunks_of(index: Index, number: int, inode: Inode) -> Chunks:
    """With any rows that lie past the file's end."""
    chunks = {0: inode.head} if inode.head else {}
    return chunks | {key[1]: record_id for key, record_id in index.chunks.items((number, 0), (number + 1, 0))}


def tail_sum(chunks: Chunks) -> int:
    return sum(record_id for position, record_id in chunks.items() if position) & TAIL_MASK


def span(inode: Inode, position: int) -> int:
    return min(1 << inode.chunk_shift, inode.size - (position << inode.chunk_shift))


def replace_file(index: Index, number: int, inode: Inode | None, chunks: Chunks) -> None:
    rows = dict(index.chunks.items((number, 0), (number + 1, 0)))
    for key in rows.keys() - {(number, position) for position in chunks}:
        index.chunks.delete(key)
    for position, record_id in chunks.items():
        if position and rows.get((number, position)) != record_id:
            index.chunks.put((number, position), record_id)
    if inode is None:
        index.inodes.delete(number)
    else:
        index.inodes.put(number, inode)


class FileRepair:
    def __init__(self, records: RecordRepair, counters: Counters) -> None:
        self.adrift: dict[int, bytes] = {}  # records taken out of files, with a name that says where from
        self.changed = False
        self._records = records
        self._counters = counters
        self._lost_id = 0
        self._marked = 0

    def run(self, moment: Moment) -> set[int]:
        """Returns the inodes that lost their extended attributes."""
        index, stripped = moment.index, set()
        for number, inode in index.inodes.items():
            chunks = chunks_of(index, number, inode)
            mended, kept = self._mend(moment, number, inode, chunks)
            if (mended, kept) != (inode, chunks):
                self.changed = True
                replace_file(index, number, mended, kept)
            if mended and mended.xattrs != inode.xattrs:
                stripped.add(number)
            spill(index)
        for (number, position), record_id in index.chunks.items() if moment.is_live else ():
            if index.inodes.get(number) is None:
                index.chunks.delete((number, position))
                self.changed = True
                if not moment.was_removed(number):
                    self._set_adrift(number, {position: record_id})
        return stripped

    def _mend(self, moment: Moment, number: int, inode: Inode, chunks: Chunks) -> tuple[Inode | None, Chunks]:
        trusted = moment.trusts(INODES.number, number)
        if not inode.links and not trusted and number != ROOT:  # perhaps half written, and finished since
            self._set_adrift(number, chunks)
            return None, {}
        if not S_ISREG(inode.mode):
            self._set_adrift(number, chunks)
            inode, chunks = inode._replace(head=0, tail_sum=0), {}
        if shape_fault(inode):
            inode = inode._replace(xattrs=b"")
            if S_ISLNK(inode.mode) and shape_fault(inode):
                return None, {}
        if not S_ISREG(inode.mode):
            return inode, chunks
        listed = tail_sum(chunks) == inode.tail_sum
        inside = {position: record_id for position, record_id in chunks.items() if span(inode, position) > 0}
        if listed:
            self._set_adrift(
                number, {position: chunks[position] for position in chunks.keys() - inside.keys()}
            )
        if not (listed or tail_sum(inside) == inode.tail_sum) or self._lacks_data(inode, inside):
            certain = self._certain(moment, number, inode, inside, trusted)
            self._set_adrift(number, dict(inside.items() - (certain or {}).items()))
            if certain is None:
                return None, {}
            inside = certain
        for position, record_id in inside.items():
            if not self._records.may_be_chunk(record_id, span(inode, position)):
                self._set_adrift(number, {position: record_id})
                inside[position] = self._lost()
            elif (earlier := self._records.sound_under(record_id)) not in (0, record_id):
                self._set_adrift(number, {position: earlier})
        held = sum(self._length(inode, *chunk) for chunk in inside.items())
        return inode._replace(head=inside.get(0, 0), tail_sum=tail_sum(inside), held=held), inside

    def _length(self, inode: Inode, position: int, record_id: int) -> int:
        """A lost record counts as its whole chunk, as it does for a writer."""
        place = self._records.place(record_id)
        return place.size if place else span(inode, position)

    def _lacks_data(self, inode: Inode, chunks: Chunks) -> bool:
        """Sums of ids can agree by chance. Too low a `held` is harmless: writing over a lost chunk can leave one."""
        return inode.held > sum(self._length(inode, *chunk) for chunk in chunks.items())

    def _certain(
        self, moment: Moment, number: int, inode: Inode, chunks: Chunks, trusted: bool
    ) -> Chunks | None:
        """The chunks that surely belong to this version, with all other places marked as lost."""
        count = -(-inode.size >> inode.chunk_shift)
        if self._marked + count > _MAX_MARKED:
            return None
        self._marked += count
        doubtful = [at for at in range(1, count) if not moment.trusts(CHUNKS.number, (number, at))]
        if trusted and doubtful:
            return chunks | dict.fromkeys(doubtful, self._lost())
        return dict.fromkeys(range(count), self._lost())

    def _lost(self) -> int:
        """An id that no record has or ever gets, so that reading there fails."""
        self._lost_id = self._lost_id or self._counters.new_record()
        return self._lost_id

    def _set_adrift(self, number: int, chunks: Chunks) -> None:
        for position, record_id in chunks.items():
            self.adrift[record_id] = b"inode-%d.chunk-%06d" % (number, position)
