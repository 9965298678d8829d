"""SOURCE_DATE_EPOCH: leaving out of a store whatever differs between two copies of one tree."""

import os
import re
from collections.abc import Iterable, Iterator

from ...errors import StoreError
from ...index.rows import MAX_TIME, Inode
from ...store.reclaim.plan import CLOSING
from ...store.store import Store

# Commits are written under a secret salt, as ever. An image of the tree, which has none, then replaces them all.
WITHOUT_COMMITS = CLOSING._replace(journal_share=0)

_BILLION = 10**9
_BLOCK = 4096


def epoch_from_environment() -> int | None:
    """In nanoseconds."""
    text = os.environ.get("SOURCE_DATE_EPOCH", "")
    if not text:
        return None
    if not re.fullmatch("[0-9]{1,20}", text) or int(text) * _BILLION > MAX_TIME:
        raise StoreError(
            f"SOURCE_DATE_EPOCH is {text[:40]!r}; give whole seconds from 0 to {MAX_TIME // _BILLION}, "
            "as `date +%s` prints them, or unset it"
        )
    return int(text) * _BILLION


def dated(inode: Inode, epoch: int | None) -> Inode:
    """Reading a tree moves its access times, and copying it its change times, so both follow the third."""
    if epoch is None:
        return inode
    time = min(inode.mtime, epoch)
    return inode._replace(atime=time, mtime=time, ctime=time)


def with_zeros_as_holes(
    chunks: Iterable[tuple[int, bytes]], size: int, chunk_size: int
) -> Iterator[tuple[int, bytes]]:
    """Where a file has holes depends on how it was copied, and to what filesystem. Where it has zeros does not."""
    for position, content in chunks:
        if data := content.rstrip(b"\0"):
            length = min(len(data) + -len(data) % _BLOCK, size - position * chunk_size)
            yield position, data.ljust(length, b"\0")


def has_salt(store: Store) -> bool:
    return any(store.packs[number].salt for number in store.packs.numbers())
