"""Keeps the pieces of containers alive, from when they are stored until their recipes are."""

from contextlib import suppress
from functools import partial
from typing import Self

from ...errors import DamagedError, StoreError
from ..cache import ChunkCache
from ..decoder import Decoder
from ..format.header import Header
from ..removal import free_orphan
from ..transaction import Transaction
from ..writable import WritableStore


class Scaffold:
    """The pieces are the chunks of an orphan, so a crash leaves nothing behind that a deleted file would not."""

    def __init__(self, store: WritableStore) -> None:
        self.ids: dict[bytes, int] = {}  # of the pieces that it holds, by their hashes
        self._store = store
        self._number = 0
        self._headers: dict[int, Header] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with suppress(OSError, StoreError):  # it then goes with the other orphans
                free_orphan(self._store.editor, self._number)
        finally:
            self._store.editor.spared.discard(self._number)

    def hold(self, digest: bytes, record_id: int) -> None:
        """A slot."""
        self._store.change(self._hold, record_id)
        self.ids[digest] = record_id

    def header(self, record_id: int) -> Header:
        if record_id not in self._headers:
            self._headers[record_id] = self._store.records.header(record_id)
        return self._headers[record_id]

    def can_be_read(self, recipe: Header) -> bool:
        """Whether a record that is yet to be stored keeps to a reader's limits on context."""
        self._headers[recipe.id] = recipe
        try:
            Decoder(lambda record_id: (self.header(record_id), b""), ChunkCache(0)).fetch(recipe.id)
        except DamagedError:
            return False
        return True

    def _hold(self, transaction: Transaction, record_id: int) -> None:
        transaction.afterwards(partial(self._spare, transaction.hold(self._number, record_id)))

    def _spare(self, number: int) -> None:
        self._number = number
        self._store.editor.spared.add(number)
