"""Puts files into a store for `sqpack`, whatever their source. A file shows under its name only once it is whole."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from itertools import chain, islice, zip_longest
from stat import S_ISDIR, S_ISREG

from sqcodecs.choose.shortlists import SMALL_BLOCK
from sqcodecs.containers.kinds import kind_of
from sqcodecs.containers.opening import as_pieces, opens_containers
from sqcodecs.policy import Policy

from ...index.rows import Inode
from ...store.format.policy_ids import EXPLICIT, chunk_shift_for, effort_of, policy_id_of, policy_of
from ...store.ingest.chunk import Slot
from ...store.ingest.containers import whole_limit
from ...store.ingest.ingest import BATCH_BYTES, Ingest
from ...store.ingest.settling import note_loose
from ...store.removal import free_orphan
from ...store.transaction import Transaction
from ...store.tree import Name
from ...store.writable import WritableStore
from .names import Names, Reader
from .reproducible import dated, with_zeros_as_holes

_MAX_LOOSE = 16384


class _File:
    """A file whose chunks are not all stored yet."""

    __slots__ = ("failed", "held", "inode", "missing", "names", "number", "started")

    def __init__(self, number: int, inode: Inode) -> None:
        self.number = number
        self.inode = inode
        self.names: list[Name] = []
        self.held = 0
        self.missing = 1  # chunks, and one more until it has been read to its end
        self.started = False  # whether it is in the index, as an orphan
        self.failed = False


class Builder(Names):
    """Files wait in batches. `existing` shows the tree as it will be once they are stored."""

    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        pool: Executor,
        advance: Callable[[int], None],
        *,
        may_delete: bool = False,
        epoch: int | None = None,
        batch: int = BATCH_BYTES,
    ) -> None:
        super().__init__(store.editor, policy, may_delete=may_delete, epoch=epoch)
        self.ingests: dict[int, Ingest] = {}  # by policy id
        self._store = store
        self._policy_id = policy_id_of(policy)
        self._pool = pool
        self._batch = batch
        self._advance = advance
        self._unfinished: dict[int, _File] = {}
        self._promised: dict[Name, _File] = {}  # names that an unfinished file will take
        self._linked: dict[int, int] = {}  # for a file that has links to come: the inode that stands for it
        self._small_files: list[tuple[int, int]] = []

    def existing(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        if file := self._promised.get((directory, name)):
            return file.number, file.inode
        return super().existing(directory, name)

    def file(
        self, directory: int, name: bytes, inode: Inode, read: Reader, *, has_links: bool = False
    ) -> int:
        old = self._require_replaceable(directory, name)
        policy = self._policy_for(directory, inode, old)
        policy_id = policy & ~EXPLICIT or self._policy_id
        ingest = self.ingests.get(policy_id) or self._new_ingest(policy_id)
        shift = chunk_shift_for(policy_id)
        if old and S_ISREG(old[1].mode) and old[1].size > 1 << min(shift, old[1].chunk_shift):
            shift = old[1].chunk_shift  # so that the chunks that did not change are found again
        if policy or shift != inode.chunk_shift:
            inode = inode._replace(chunk_shift=shift, policy=policy)
        file = _File(self.tree.new_number(), dated(inode, self._epoch))
        try:
            chunks = read(1 << shift)
            if self._epoch is not None:
                chunks = with_zeros_as_holes(chunks, inode.size, 1 << shift)
            self._queue(file, old, chunks, ingest)
        except BaseException:
            file.failed = True  # what it has stored stays, as an orphan, until `finish`
            raise
        self._unfinished[file.number] = file
        if has_links:
            self._linked[file.number] = file.number
        self._promise((directory, name), file)
        if file.missing == 1:
            self._complete(file)
        file.missing -= 1
        if inode.size <= SMALL_BLOCK and len(self._small_files) < _MAX_LOOSE:
            self._small_files.append((file.number, policy_id))
        self._advance(inode.size - file.held)
        if ingest.full:
            self.commit()
        self._count_entry(inode)
        return file.number

    def directory(self, parent: int, name: bytes, inode: Inode) -> int:
        self._promised.pop((parent, name), None)
        return super().directory(parent, name, inode)

    def special(self, directory: int, name: bytes, inode: Inode) -> int:
        number = super().special(directory, name, inode)
        self._promised.pop((directory, name), None)
        return number

    def link(self, directory: int, name: bytes, number: int) -> None:
        if number in self._unfinished:  # it may be finished below, and turn out to be there already
            self._linked[number] = number
        self._require_replaceable(directory, name)
        if (file := self._unfinished.get(number)) and self._governs_otherwise(directory, file.inode):
            self._flush()
        if file := self._unfinished.get(number):
            self._promise((directory, name), file)
            self._count_entry()
        else:
            super().link(directory, name, self._linked.get(number, number))
            self._promised.pop((directory, name), None)

    def commit(self) -> None:
        self._flush()
        self._store.commit()
        self._uncommitted = 0
        with self._store.protection.in_passing():  # while the kernel still has them in its cache
            self._store.protection.cover_packs(only_closed=True)

    def finish(self) -> None:
        self._flush()
        small_bytes = sum(ingest.small_bytes for ingest in self.ingests.values())
        note_loose(self._store, self._small_files, small_bytes)
        # Not sooner: the chunks of a file that an interrupted run left unfinished have just been of use.
        self._store.editor.free_orphans()

    def _queue(
        self, file: _File, old: tuple[int, Inode] | None, chunks: Iterable[tuple[int, bytes]], ingest: Ingest
    ) -> None:
        size, chunk_size = file.inode.size, 1 << file.inode.chunk_shift

        def announce(chunk: tuple[int, bytes]) -> tuple[tuple[Slot, int], bytes]:
            position, content = chunk
            file.missing += 1
            file.held += len(content)
            replaces = self.tree.chunk(*old, position) if old else 0
            if old and replaces:
                replaces = self._store.unless_in_snapshot(old[0], position, replaces)
            return (partial(self._fill, file, position), replaces), content

        labelled = map(announce, chunks)
        start = list(islice(labelled, 1))
        if (
            start
            and kind_of(start[0][1])
            and opens_containers(ingest.policy)
            and size <= whole_limit(self._batch)
        ):
            pieces = as_pieces([*start, *labelled], ingest.policy, chunk_size)
            ingest.add_container(((piece, *label) for label, piece in pieces), size)
            return
        for count, (label, piece) in enumerate(
            as_pieces(chain(start, labelled), ingest.policy, chunk_size, pool=self._pool), 1
        ):
            ingest.add(piece, *label)
            if count * chunk_size < size and ingest.full:
                self.commit()

    def _flush(self) -> None:
        for ingest in self.ingests.values():
            ingest.flush()

    def _new_ingest(self, policy_id: int) -> Ingest:
        policy = policy_of(policy_id, effort_of(self._policy))
        self.ingests[policy_id] = Ingest(
            self._store,
            policy,
            self._pool,
            memory=self._batch,
            strict=policy_id != self._policy_id,
            advance=self._advance,
        )
        return self.ingests[policy_id]

    def _require_replaceable(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        old = self.existing(directory, name)
        if old is None or not S_ISDIR(old[1].mode):
            return old
        if self._unfinished and any(folder == old[0] or self._may_delete for folder, _ in self._promised):
            self._flush()  # no file may still be on its way into a directory that goes
        return super()._require_replaceable(directory, name)

    def _promise(self, name: Name, file: _File) -> None:
        file.names.append(name)
        self._promised[name] = file

    def _fill(self, file: _File, position: int, record_id: int) -> None:
        if file.failed:
            return
        if position == 0 and file.missing == 1 and not file.started:
            self._complete(file, record_id)
        else:
            self._change(self._add_chunk, file, position, record_id)
            file.started = True
            if file.missing == 1:
                self._complete(file)
        file.missing -= 1

    def _add_chunk(self, transaction: Transaction, file: _File, position: int, record_id: int) -> None:
        inode = (
            self.tree.inode(file.number) if file.started else transaction.create(file.number, file.inode, ())
        )
        transaction.set_chunk(file.number, position, record_id)
        held = inode.held + self._store.records.place(record_id).size
        transaction.set_attributes(file.number, inode._replace(held=held))

    def _complete(self, file: _File, head: int = 0) -> None:
        """Give the file its names, but for those that a later entry of an archive has taken."""
        number, inode = file.number, file.inode
        names = file.names
        if len(names) > 1 or self._promised.get(names[0]) is not file:
            names = [name for name in dict.fromkeys(names) if self._promised.get(name) is file]
        if names and (kept := self._keep(names, inode, partial(self._has_same_chunks, file, head))):
            if number in self._linked:
                self._linked[number] = kept
            if file.started:
                free_orphan(self._editor, number)
        elif file.started:
            self._under(names, _link_all, names, number)  # without any, it stays an orphan until `finish`
        elif names:
            inode = Inode._make((*inode[:3], len(names), *inode[4:8], file.held, head, *inode[10:]))
            self._under(names, Transaction.create, number, inode, names)
        del self._unfinished[number]
        for name in names:
            del self._promised[name]

    def _has_same_chunks(self, file: _File, head: int, number: int, old: Inode) -> bool:
        if not file.started:
            return old.head == head and old.held == file.held
        new = self.tree.chunks(file.number, self.tree.inode(file.number))
        return all(one == other for one, other in zip_longest(new, self.tree.chunks(number, old)))


def _link_all(transaction: Transaction, names: list[Name], number: int) -> None:
    for name in names:
        transaction.link(name, number)
