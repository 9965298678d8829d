"""Putting a name to a damaged record, for the message."""

from contextlib import suppress
from stat import S_ISREG

from ...errors import StoreError
from ...store.store import Store
from ..check.walk import Walk


def file_that_needs(store: Store, record_id: int) -> bytes | None:
    """The path of one in the live tree that has it as a chunk. `check` names all that suffer."""
    with suppress(StoreError, OSError):
        walk = Walk(store.index)
        for _, name, number, inode in walk.below():
            if inode and S_ISREG(inode.mode):
                if any(record_id == found for _, found in store.tree.chunks(number, inode)):
                    return walk.path(name)
    return None
