"""Runs transactions: all of their rows, or none."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any, TypeVar, TypeVarTuple

from ..errors import DamagedError
from ..index.sorted_map import Undo
from ..index.tables import Index
from .cache import ChunkCache
from .hints import Hints
from .inheritance import Inheritance
from .ledger import Ledger
from .past.catalog import Catalog
from .records import Records
from .transaction import Transaction
from .tree import Tree

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Editor:
    def __init__(
        self,
        index: Index,
        tree: Tree,
        records: Records,
        cache: ChunkCache,
        on_change: Callable[[], None] = lambda: None,
        snapshots: Catalog | None = None,
        room: Callable[[], float] = lambda: inf,
    ) -> None:
        """`on_change` is called after each transaction, outside the lock. `room` is what a commit could take."""
        self.edits = 0  # transactions that changed something
        self.spared: set[int] = set()  # orphans that their makers still need
        self.wake: Callable[[], None] | None = None  # set by a thread that sleeps until the next transaction
        self.index = index
        self.tree = tree
        self.hints = Hints(index)
        self.inheritance = Inheritance(index, tree)
        self._undo: Undo = []
        self.ledger = Ledger(index, records, self.hints, cache, self._undo)
        self._snapshots = Catalog(index) if snapshots is None else snapshots
        self._transaction = Transaction(index, tree, self.ledger, self._snapshots, self._undo)
        self._run, self._is_held = index.lock.run, index.lock.is_held
        self._on_change = on_change
        self._room = room

    @property
    def has_garbage(self) -> bool:
        """Whether `free_orphans` has something new to do."""
        return self._transaction.left_garbage

    def change(self, work: Callable[[Transaction, *Arguments], T], *arguments: *Arguments) -> T:
        """Run `work` under the store's lock. If it raises, the index is as it was.

        It may be run several times, as `StoreLock` says. Nobody else sees a row of any run but the last.
        """
        assert not self._is_held(), "transactions do not nest"
        try:
            result: T = self._run(self._attempt, work, arguments)
        finally:  # one that fails may leave work for later too
            if wake := self.wake:
                wake()
        self._on_change()
        return result

    def free_orphans(self, between_steps: Callable[[], None] = lambda: None) -> None:
        for _ in self.freeing_orphans(partial(Transaction.free, insist=True)):
            between_steps()

    def freeing_orphans(self, free: Callable[[Transaction, int], bool]) -> Iterator[None]:
        """A transaction at a time. `free` says when it is done with one. Those that cannot be read stay for later.

        The rows of deleted snapshots go too. If they cannot, those stay `unswept`.
        """

        def step(transaction: Transaction, number: int) -> bool:
            return (
                number in self.spared or self.index.orphans.get(number) is None or free(transaction, number)
            )

        while True:
            self._transaction.left_garbage, edits = False, self.edits
            with suppress(OSError, DamagedError):
                yield from self._sweeping_the_past()
            for number, _ in self.index.orphans.items():
                with suppress(OSError):
                    while not self.change(step, number):
                        yield
                yield
            if not self.has_garbage or self.edits == edits:  # freeing one can make another
                return

    def _sweeping_the_past(self) -> Iterator[None]:
        if deleted := self._snapshots.unswept():
            for table in self.index.past_chunks, self.index.past_inodes, self.index.past_entries:
                # Dropping names frees no record, and spells them out in the commit. That must not block the rest.
                if table is self.index.past_entries and self._room() < self.index.saved_bytes:
                    return
                start = None
                while start := self.change(Transaction.sweep_past, table, start):
                    yield
            self.change(Transaction.forget_snapshots, deleted)

    def _attempt(self, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        transaction, undo, next_inode = self._transaction, self._undo, self.tree.next_inode
        effects = transaction.effects
        try:
            result = work(transaction, *arguments)
            if undo:
                self.edits += 1
            if effects:
                for effect in effects:
                    effect()
                effects.clear()
            undo.clear()
            return result
        except BaseException:
            while undo:
                table, key, value, change = undo.pop()
                table.restore(key, value, change)
            self.tree.next_inode = next_inode
            effects.clear()
            raise
