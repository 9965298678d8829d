"""`sqstore snapshot restore`: making the live tree, or parts of it, as a snapshot has them. No data is copied."""

import errno
import os
from collections.abc import Callable, Sequence
from contextlib import suppress

from sqcodecs.policy import Policy

from ...errors import DamagedError
from ...index.rows import ROOT
from ...store import snapshots
from ...store.ledger import STEP
from ...store.reclaim import compaction
from ...store.removal import free_orphan, names_below
from ...store.store import Store
from ...store.transaction import Transaction
from ...store.tree import Name, Node
from ...store.writable import WritableStore
from ..paths import outermost
from .changes import Changes, Pair, essence, is_folder

_MAX_UNCOMMITTED = 65536  # steps, such as a name or a chunk


class Restore:
    """Refuses bad paths, and then takes `undo`, a snapshot of the state that `run` replaces."""

    def __init__(self, store: WritableStore, name: str, paths: Sequence[bytes] = ()) -> None:
        self.restored = self.removed = 0  # names
        self.has_saved = False  # whether any of it has been committed
        self._store = store
        self._wanted = store.at(store.snapshots.get(name))
        try:
            self._tops = outermost(self._wanted, paths)
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror} in the snapshot {name!r}", error.filename) from None
        for top in self._tops:
            for path in _folders_above(top.path):
                if (node := _find(store, path)) and not is_folder(node):
                    raise OSError(errno.ENOTDIR, "is a folder no more; restore it too", os.fsdecode(path))
        self.undo = snapshots.take(store, prefix="before-restore-")
        self._replaced = store.at(self.undo)
        self._linked: dict[
            int, tuple[int, int]
        ] = {}  # for a file of several names: its copy, and those to come
        self._uncommitted = 0
        self._advance: Callable[[int], None] = lambda count: None

    def run(self, complain: Callable[[bytes, str], None], advance: Callable[[int], None]) -> None:
        """Each name changes at once. If this raises, close the store without a commit.

        `complain` hears of files that the snapshot has lost to damage; their names keep what they have.
        """
        self._advance = advance
        changes = Changes(self._replaced, self._wanted)
        for top in self._tops:
            trail = [(b"", self._parent_for(top.path))]  # the live folders that lead to a pair
            for pair in changes.pairs(
                Pair(top.path, _find(self._replaced, top.path), top), within_removed=False
            ):
                above, _, last = pair.path.rpartition(b"/")
                while len(trail) > 1 and trail[-1][0] != above:
                    trail.pop()
                name = trail[-1][1], last
                if pair.new is None:
                    self._remove(name)
                elif is_folder(pair.new):
                    trail.append((pair.path, self._folder(name, pair.old, pair.new)))
                else:
                    self._file(name, pair.old, pair.new, complain)
                self._step()
            self._govern(top.path)
        self._save()
        compaction.finish(self._store)

    def _parent_for(self, path: bytes) -> int:
        """Those that are missing come back, with nothing else in them."""
        number = ROOT
        for above in _folders_above(path):
            name = number, above.rpartition(b"/")[2]
            found = self._store.index.entries.get(name)
            number = found or self._folder(name, None, self._wanted.tree.resolve(above))
        return number

    def _govern(self, path: bytes) -> None:
        """What has come back is under the policy that its folders have now, as if it had been moved in."""
        store, folder = self._store, ROOT
        inheritance = store.editor.inheritance
        for name in path.split(b"/") if path else ():
            if not (number := store.index.entries.get((folder, name))):
                break
            store.change(inheritance.adopt, number, folder, Policy())
            while store.change(inheritance.step):
                self._step()
            folder = number

    def _folder(self, name: Name, old: Node | None, new: Node) -> int:
        if old and is_folder(old):
            if essence(old.inode) != essence(new.inode):
                self._store.change(Transaction.set_attributes, old.number, new.inode)
            return old.number
        number = self._store.tree.new_number()
        self._replace(name, lambda transaction: transaction.create(number, new.inode, [name]))
        self.restored += 1
        return number

    def _file(self, name: Name, old: Node | None, new: Node, complain: Callable[[bytes, str], None]) -> None:
        store, links = self._store, new.inode.links
        try:
            chunks = self._wanted.tree.checked_chunks(new.number, new.inode)
        except DamagedError as error:
            complain(new.path, str(error))
            return
        # Under two numbers, the files may be linked to different others.
        is_alone = old and (old.number == new.number or old.inode.links == links == 1)
        if old and is_alone and self._is_like(old.number, new, chunks):
            return
        number, to_come = self._linked.pop(new.number, (0, links))
        if not number:
            is_there = links > 1 and self._is_like(new.number, new, chunks)
            number = new.number if is_there else self._copy(new, chunks)
        if to_come > 1:
            self._linked[new.number] = number, to_come - 1
        if store.index.entries.get(name) != number:
            self._replace(name, lambda transaction: transaction.link(name, number), keep=number)
            self.restored += 1

    def _is_like(self, number: int, wanted: Node, chunks: list[tuple[int, int]]) -> bool:
        """Whether a live file is as it should be."""
        inode = self._store.tree.find(number)
        return bool(
            inode
            and inode.links
            and essence(inode) == essence(wanted.inode)
            and list(self._store.tree.chunks(number, inode)) == chunks
        )

    def _copy(self, file: Node, chunks: list[tuple[int, int]]) -> int:
        """An orphan with the same records. It is as due to be settled as they are."""
        store, number = self._store, self._store.tree.new_number()

        def start(transaction: Transaction) -> None:
            transaction.create(number, file.inode._replace(head=0, held=0) if chunks else file.inode, ())
            transaction.set_due(number, store.index.unsettled.get(file.number))

        def add(transaction: Transaction, some: list[tuple[int, int]]) -> None:
            inode = store.tree.inode(number)
            for position, record_id in some:
                transaction.set_chunk(number, position, record_id)
            held = inode.held + sum(store.records.place(record_id).size for _, record_id in some)
            transaction.set_attributes(number, inode._replace(held=held))

        store.change(start)
        for at in range(0, len(chunks), STEP):
            store.change(add, chunks[at : at + STEP])
            self._step(min(STEP, len(chunks) - at))
        return number

    def _remove(self, name: Name) -> None:
        self._replace(name, lambda transaction: None)
        self.removed += 1

    def _replace(self, name: Name, work: Callable[[Transaction], object], keep: int = 0) -> None:
        """Run `work` in the transaction that frees a name. `keep` may have its only name below that."""
        store = self._store

        def replace(transaction: Transaction) -> int:
            orphan = transaction.unlink(name) if store.index.entries.get(name) else 0
            work(transaction)
            return orphan

        for below, _ in names_below(store.editor, name):
            orphan = store.change(Transaction.unlink, below)
            self._free(0 if orphan == keep else orphan)
            self.removed += 1
            self._step()
        self._free(store.change(replace))

    def _free(self, orphan: int) -> None:
        free_orphan(self._store.editor, orphan, lambda: self._step(STEP))

    def _step(self, count: int = 1) -> None:
        self._advance(1)
        self._uncommitted += count
        if self._uncommitted >= _MAX_UNCOMMITTED or self._store.wants_checkpoint:
            self._save()

    def _save(self) -> None:
        snapshots.require_room(self._store)
        self._store.commit()
        self.has_saved, self._uncommitted = True, 0


def _folders_above(path: bytes) -> list[bytes]:
    names = path.split(b"/")
    return [b"/".join(names[:depth]) for depth in range(1, len(names))]


def _find(store: Store, path: bytes) -> Node | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        return store.tree.resolve(path)
    return None
