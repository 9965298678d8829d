"""Transactions that are never saved, for a dry run."""

from stat import S_IFREG
from typing import cast

from ..host.backend import Source
from ..index.database import Database
from ..index.rows import MAX_FILE_SIZE, ROOT, Inode
from ..index.tables import Index
from .cache import ChunkCache
from .editor import Editor
from .format.packs import Packs
from .records import Records
from .store import Store
from .transaction import Transaction
from .tree import Tree


class _NoRuns(Database):
    def __init__(self) -> None:
        pass


class Rehearsal:
    """Changes the index of a store that is open for reading, or else an empty one with that root."""

    def __init__(self, store: Store | None, root: Inode) -> None:
        if store:
            index, records, tree = store.index, store.records, store.tree
        else:  # which has no packs
            index = Index(_NoRuns(), 0, empty=True)
            index.inodes.put(ROOT, root._replace(parent=ROOT))
            records = Records(index, Packs(cast(Source, None)), 1)
            tree = Tree(index, records, ROOT + 1)
        self.editor = Editor(index, tree, records, ChunkCache(0))
        self._index = index
        self._shared = 0
        self._keeper = tree.new_number()
        keeper = Inode(S_IFREG, 0, 0, 0, MAX_FILE_SIZE, 0, 0, 0)
        self.editor.change(Transaction.create, self._keeper, keeper, ())

    @property
    def live_bytes(self) -> int:
        return sum(max(0, live) for _, live in self._index.packs.items())

    def share(self, digest: bytes) -> bool:
        """Whether a record seems to have this content. It then stays alive."""
        self.editor.hints.refresh()
        for record_id in filter(self._index.records.get, self.editor.hints.equals(digest)):
            self._shared += 1
            self.editor.change(Transaction.set_chunk, self._keeper, self._shared, record_id)
            return True
        return False

    def commit(self) -> None:
        self._index.take_changes()
