"""An inode without a name lives on for as long as someone holds it."""

from collections.abc import Generator
from contextlib import suppress

from ..errors import StoreError
from ..store.transaction import Transaction
from ..store.writable import WritableStore
from .writing import Writing


class Lifetimes:
    """`holds` is under the store's lock."""

    def __init__(self, store: WritableStore, holds: dict[int, int], writing: Writing) -> None:
        self._store = store
        self.holds = holds
        self._writing = writing
        self._missed_one = False

    @property
    def has_garbage(self) -> bool:
        return self._missed_one or self._store.editor.has_garbage

    def unnamed(self, transaction: Transaction, number: int, *, insist: bool = False) -> bool:
        """Delete an orphan unless it is held. Returns False if some of it is left for `sweep`."""
        if number in self.holds:
            return True
        self._writing.forget(transaction, number)
        return transaction.free(number, insist=insist)

    def released(self, number: int) -> None:
        """Its last holder has gone, and has no use for an error."""

        def delete_if_orphan(transaction: Transaction) -> None:
            if self._store.index.orphans.get(number) is not None:
                self.unnamed(transaction, number)

        try:
            self._store.change(delete_if_orphan)
        except (OSError, StoreError):
            self._missed_one = True

    def sweeping(self) -> Generator[None, None, None]:
        """Delete the orphans that nobody holds, a transaction at a time."""
        self._missed_one = False
        try:
            yield from self._store.editor.freeing_orphans(lambda *each: self.unnamed(*each, insist=True))
        except GeneratorExit:  # the rest is for the next sweep
            self._missed_one = True
            raise

    def sweep(self) -> None:
        with suppress(OSError):  # they stay orphans, for the next sweep
            for _ in self.sweeping():
                pass
