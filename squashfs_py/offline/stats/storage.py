"""How one file is stored."""

from stat import S_ISREG
from typing import NamedTuple

from ...store.format.policy_ids import DRAFT
from ...store.store import Store
from ...store.tree import Node


class Storage(NamedTuple):
    algorithm: str  # the one under most of its bytes
    stored_size: int  # of its records, whether or not other files share them
    draft: bool  # some of it was encoded in haste, and will be encoded again


def storage_of(store: Store, node: Node) -> Storage | None:
    """None for all but regular files."""
    if not S_ISREG(node.inode.mode):
        return None
    chunks = store.tree.chunks(node.number, node.inode)
    draft = any(store.records.place(record_id).policy_id == DRAFT for _, record_id in chunks)
    return Storage(*store.blob_info(node.number), draft)
