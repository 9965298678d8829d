"""The verbs that change a store's index. They keep the counts of links and references themselves."""

import errno
from collections.abc import Callable, Sequence
from functools import partial
from stat import S_IFREG, S_ISDIR
from typing import Any

from ..errors import DamagedError
from ..index.rows import MAX_CHUNK_SHIFT, MAX_LINKS, STRAY, TAIL_MASK, Inode, as_inode, clamp_time
from ..index.sorted_map import SortedMap, Undo
from ..index.tables import Index
from .format.packs import Found
from .format.policy_ids import EVERY_CHUNK, all_due_under
from .ledger import STEP, Ledger
from .past.catalog import Catalog, Snapshot
from .past.keeper import Keeper
from .tree import Name, Tree

_HOLDER = Inode(
    S_IFREG, 0, 0, 0, 0, 0, 0, 0, chunk_shift=MAX_CHUNK_SHIFT
)  # an orphan that only keeps records


class Transaction:
    """Only `Editor.change` hands one out. Callers see to the rules, such as that a directory is empty when it goes.

    `now`, where it is given, becomes the time of change of what a verb touches.
    """

    def __init__(self, index: Index, tree: Tree, ledger: Ledger, snapshots: Catalog, undo: Undo) -> None:
        self.effects: list[Callable[[], object]] = []
        # For changes to the caller's own memory. They run under the lock once all rows are in place, and must not fail.
        self.afterwards = self.effects.append
        self.left_garbage = False  # there may be orphans that nobody needs
        self.new_number = tree.new_number
        self._index = index
        self._tree = tree
        self._inodes = index.inodes
        self._ledger = ledger
        self._snapshots = snapshots
        self._keeper = Keeper(index, snapshots, ledger, undo)
        self._undo = undo

    def create(self, number: int, inode: Inode, names: Sequence[Name], now: int | None = None) -> Inode:
        """A new inode under free names; without any, an orphan. Of chunks it may have a `head`."""
        is_directory = S_ISDIR(inode.mode)
        links, parent = (2, names[0][0]) if is_directory else (len(names), 0)
        if inode.links != links or inode.parent != parent or inode.tail_sum:
            inode = inode._replace(links=links, parent=parent, tail_sum=0)
        if inode.head:
            self._ledger.acquire(inode.head)
        self._put(number, inode)
        for name in names:
            self._bind(name, number, is_directory, now)
        if not names:
            self._index.orphans.put(number, 0, self._undo)
        return inode

    def link(self, name: Name, number: int, now: int | None = None) -> Inode:
        """Give a free name to what is no directory."""
        inode = self._tree.inode(number)
        if not inode.links:
            self._index.orphans.delete(number, self._undo)
        inode = inode._replace(links=inode.links + 1, ctime=inode.ctime if now is None else now)
        self._put(number, inode)
        self._bind(name, number, 0, now)
        return inode

    def unlink(self, name: Name, now: int | None = None) -> int:
        """Take away a name that exists. Returns its inode if that is now an orphan, for `free`; else 0."""
        number, inode = self._named(name)
        is_directory = S_ISDIR(inode.mode)
        self._bind(name, 0, -is_directory, now)
        links = 0 if is_directory else max(0, inode.links - 1)
        self._put(number, inode._replace(links=links, ctime=inode.ctime if now is None else now))
        if links:
            return 0
        self._index.orphans.put(number, 0, self._undo)
        return number

    def rename(self, old: Name, new: Name, now: int, *, exchange: bool = False) -> None:
        """Onto a free name, unless it is an exchange."""
        moves = [(old, new, *self._named(old)), *([(new, old, *self._named(new))] if exchange else [])]
        for source, _, _, inode in moves:
            self._bind(source, 0, -S_ISDIR(inode.mode), now)
        for _, target, number, inode in moves:
            is_directory = S_ISDIR(inode.mode)
            self._bind(target, number, is_directory, now)
            self._put(number, inode._replace(ctime=now, parent=target[0] if is_directory else 0))

    def set_attributes(self, number: int, inode: Inode) -> Inode:
        """All but the links, parent and chunks, which stay as they are."""
        old = self._inodes.get(number) or self._tree.inode(number)
        if (
            inode.head != old.head
            or inode.links != old.links
            or inode.tail_sum != old.tail_sum
            or inode.parent != old.parent
        ):
            inode = inode._replace(links=old.links, head=old.head, tail_sum=old.tail_sum, parent=old.parent)
        self._put(number, inode)
        return inode

    def set_status(self, number: int, inode: Inode, status: tuple[int, int, int, int, int, int]) -> Inode:
        """A shortcut for mode, owner, group and the three times. `inode` is the row as it is now."""
        inode = as_inode(status[:3] + inode[3:5] + status[3:] + inode[8:])
        self._put(number, inode)
        return inode

    def set_chunk(self, number: int, position: int, record_id: int) -> None:
        """0 makes a hole. Raises LostRecordError if the record, or its context, has gone meanwhile."""
        if record_id:
            self._ledger.acquire(record_id)
        if old := self._replace_chunks(number, [(position, record_id)]):
            self._park(self._ledger.release(old))

    def replace_record(self, number: int, position: int, old: int, new: int) -> None:
        """Give a chunk another record of the same content, in each version of the file that has the old one."""
        holders = (
            self._keeper.replace_record(number, position, old, new) if number < self._keeper.newest else 0
        )
        inode = self._tree.find(number)
        if inode and self._tree.chunk(number, inode, position) == old:
            holders += 1
            self._inodes.put(number, self._with_chunks(number, [(position, new)])[0], self._undo)
        for _ in range(holders):
            self._ledger.acquire(new)
        self._park(self._ledger.release([old] * holders))

    def drop_chunks(self, number: int, positions: Sequence[int]) -> None:
        if old := self._replace_chunks(number, [(position, 0) for position in positions]):
            self._park(self._ledger.release(old))

    def free(self, number: int, *, insist: bool = False) -> bool:
        """Delete an orphan, or as much of it as one transaction should. Returns whether it is gone.

        With `insist`, raises OSError if none of it can be released now.
        """
        index, inode = self._index, self._tree.inode(number)
        if inode.links:
            raise DamagedError(f"inode {number} has a name, but is listed for deletion")
        chunks = self._tree.next_chunks(number, inode, 0, STEP + 1)
        has_more = len(chunks) > STEP
        if ids := [record_id for _, record_id in chunks[:STEP]]:
            held = max(0, inode.held - self._size_of(ids)) if has_more else 0
            if number < self._keeper.newest:
                self._keeper.keep_chunks(number, [position for position, _ in chunks[:STEP]])
            kept = self._ledger.release(ids)  # early, as it is the likeliest to step out
            if insist and sorted(kept) == sorted(ids):
                raise OSError(errno.EIO, "a deleted file's records cannot be read")
            self._park(kept)
            if chunks[-1][0]:
                self._put(number, inode._replace(held=held))
                self._replace_chunks(number, [(position, 0) for position, _ in chunks[:STEP]])
        if has_more:
            self.left_garbage = True
            return False
        for table in index.inodes, index.orphans, index.loose:
            table.delete(number, self._undo)
        if number >= self._keeper.newest or not self._keeper.past.latest(number):  # its past may have drafts
            index.unsettled.delete(number, self._undo)
        return True

    def hold(self, number: int, record_id: int) -> int:
        """Keep a record alive as one more chunk of an orphan; of a new one for 0. Returns its number."""
        if not number:
            self.create(number := self.new_number(), _HOLDER, ())
        position = self._tree.inode(number).size >> MAX_CHUNK_SHIFT
        self.set_chunk(number, position, record_id)
        inode = self._tree.inode(number)
        held = inode.held + self._size_of([record_id])
        self._put(number, inode._replace(size=position + 1 << MAX_CHUNK_SHIFT, held=held))
        return number

    def move_record(self, found: Found, *, healed: bool = False) -> None:
        """Point an id at another copy of its content. A `healed` one leans on nothing."""
        self._park(self._ledger.move(found, healed=healed))

    def set_due(self, number: int, due: tuple[int, int] | None) -> None:
        """The policy id and the effort under which a file is due to be encoded again, if it is."""
        if due is None:
            self._index.unsettled.delete(number, self._undo)
        elif (old := self._index.unsettled.get(number)) != due:
            if old and old[1] == EVERY_CHUNK:  # a write must not call that off
                due = all_due_under(*due)
            self._index.unsettled.put(number, due, self._undo)

    def set_loose(self, number: int, policy_id: int | None) -> None:
        """Whether a small file waits for a dictionary, and under which policy."""
        if policy_id is None:
            self._index.loose.delete(number, self._undo)
        elif self._inodes.get(number):
            self._index.loose.put(number, policy_id, self._undo)

    def set_aside(self, pack: int) -> None:
        """Keep a pack for good, whatever dies in it."""
        self._index.packs.put(pack, STRAY, self._undo)

    def give_up(self, pack: int) -> None:
        """Let go of a pack that was set aside, and in which nothing is alive."""
        self._index.packs.delete(pack, self._undo)

    def list_feature(self, feature: bytes, setting: int = 0) -> None:
        """For `use_feature`."""
        self._index.features.put(feature, setting, self._undo)

    def add_snapshot(self, name: str, time: int) -> Snapshot:
        """This and the next must be all that their transaction does. See `store.snapshots`."""
        self._snapshots.require_free(name)
        snapshot = Snapshot(self.new_number(), name, clamp_time(time))
        self._keeper.add_snapshot(snapshot)
        self.afterwards(partial(self._keeper.follow, snapshot))
        return snapshot

    def delete_snapshots(self, names: Sequence[str]) -> list[Snapshot]:
        deleted = [self._snapshots.get(name) for name in names]
        self._index.snapshots.prefetch(snapshot.number for snapshot in deleted)
        for snapshot in deleted:
            self._keeper.delete_snapshot(snapshot)
            self.afterwards(partial(self._keeper.follow, snapshot))
        self.left_garbage = True
        return deleted

    def sweep_past(self, table: SortedMap[Any, Any], start: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
        """Drop some past rows that no snapshot sees. Returns where to go on, if there are more."""
        start, ids = self._keeper.sweep(table, start)
        self._park(self._ledger.release(ids))
        return start

    def forget_snapshots(self, numbers: Sequence[int]) -> None:
        """Those that were deleted before a sweep that has now ended."""
        self._index.snapshots.prefetch(numbers)
        for number in numbers:
            self._keeper.forget_snapshot(number)
            self.afterwards(partial(self._snapshots.note_swept, number))

    def _put(self, number: int, inode: Inode) -> None:
        if number < self._keeper.newest:
            self._keeper.keep_inode(number, inode)
        self._inodes.put(number, inode, self._undo)

    def _named(self, name: Name) -> tuple[int, Inode]:
        number = self._index.entries.get(name)
        assert number is not None
        return number, self._tree.child(name[0], number)

    def _bind(self, name: Name, number: int, subdirectories: int, now: int | None) -> None:
        if name[0] < self._keeper.newest:
            self._keeper.keep_entry(name, number)
        if number:
            self._index.entries.put(name, number, self._undo)
        else:
            self._index.entries.delete(name, self._undo)
        if subdirectories or now is not None:
            inode = self._inodes.get(name[0]) or self._tree.inode(name[0])
            if subdirectories:
                links = max(2, min(MAX_LINKS, inode.links + subdirectories))
                inode = as_inode((*inode[:3], links, *inode[4:]))
            self._put(name[0], inode if now is None else as_inode((*inode[:6], now, now, *inode[8:])))

    def _replace_chunks(self, number: int, chunks: Sequence[tuple[int, int]]) -> list[int]:
        """Returns the records that were there. Counts no reference of the live file."""
        if number < self._keeper.newest:
            self._keeper.keep_chunks(number, [position for position, _ in chunks])
            self._keeper.keep_inode(number)
        inode, replaced = self._with_chunks(number, chunks)
        self._inodes.put(number, inode, self._undo)
        return replaced

    def _with_chunks(self, number: int, chunks: Sequence[tuple[int, int]]) -> tuple[Inode, list[int]]:
        """Sets their rows. Returns the inode that goes with them, and the records that were there."""
        inode, rows = self._tree.inode(number), self._index.chunks
        head, tail_sum = inode.head, inode.tail_sum
        replaced = []
        for position, record_id in chunks:
            if position:
                key = number, position
                old = rows.get(key) or 0
                rows.put(key, record_id, self._undo) if record_id else rows.delete(key, self._undo)
                tail_sum += record_id - old
            else:
                old, head = head, record_id
            if old:
                replaced.append(old)
        return as_inode((*inode[:9], head, tail_sum & TAIL_MASK, *inode[11:])), replaced

    def _park(self, ids: Sequence[int]) -> None:
        """Hand references that cannot be dropped now to a new orphan. So the counts stay true, also after a crash.

        They are too many for one call, or a header cannot be read. The orphan is freed later, in steps.
        """
        if ids:
            number, size = self.new_number(), len(ids) << MAX_CHUNK_SHIFT
            self.create(number, _HOLDER._replace(size=size, held=self._size_of(ids)), ())
            self._replace_chunks(number, list(enumerate(ids)))
            self.left_garbage = True

    def _size_of(self, ids: Sequence[int]) -> int:
        self._index.records.prefetch(ids)
        return sum(record.size for record in map(self._index.records.get, ids) if record)
