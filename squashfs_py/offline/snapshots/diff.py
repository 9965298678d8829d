"""`sqstore diff`: what a user would call changed between two moments."""

from collections.abc import Callable, Iterator
from stat import S_IFMT, S_ISDIR, S_ISREG
from typing import NamedTuple

from ...errors import DamagedError
from ...index.rows import Inode
from ...store.format.policy_ids import PATCH
from ...store.own_xattrs import kept_xattrs
from ...store.store import Store
from ...store.tree import Node
from .changes import Changes, Pair


class Difference(NamedTuple):
    change: str  # added, removed, type, content or metadata
    node: Node  # the new one, if there is one
    attributes: tuple[str, ...] = ()  # those that differ


def differences(old: Store, new: Store, complain: Callable[[bytes, str], None]) -> Iterator[Difference]:
    """In walking order. `complain` hears of files whose contents cannot be compared."""
    top = Pair(b"", old.tree.resolve(b""), new.tree.resolve(b""))
    for path, before, after in Changes(old, new).pairs(top):
        if not (before and after):
            yield from [Difference("added", after)] if after else []
            yield from [Difference("removed", before)] if before else []
        elif S_IFMT(before.inode.mode) != S_IFMT(after.inode.mode):
            yield Difference("type", after)
        else:
            attributes = _differing(before.inode, after.inode)
            try:
                if not _same_content(old, before, new, after):
                    yield Difference("content", after, attributes)
                elif attributes:
                    yield Difference("metadata", after, attributes)
            except DamagedError as error:
                complain(path, str(error))


def _differing(old: Inode, new: Inode) -> tuple[str, ...]:
    """A folder's time only repeats that its entries changed."""
    differs = {
        "mode": old.mode != new.mode,
        "owner": (old.uid, old.gid) != (new.uid, new.gid),
        "mtime": old.mtime != new.mtime and not S_ISDIR(old.mode),
        "xattrs": kept_xattrs(old) != kept_xattrs(new),
    }
    return tuple(name for name in differs if differs[name])


def _same_content(old: Store, before: Node, new: Store, after: Node) -> bool:
    """Equal bytes may have other records. Only other holes, another chunk size or a patch need decoding."""
    first, second = before.inode, after.inode
    if not S_ISREG(first.mode):
        return (first.target, first.device) == (second.target, second.device)
    if first.size != second.size:
        return False
    shift = min(first.chunk_shift, second.chunk_shift)
    ones, others = _pieces(old, before, shift), _pieces(new, after, shift)
    for position in sorted(ones.keys() | others.keys()):
        one, other = ones.get(position), others.get(position)
        if one == other:
            continue
        if one and other and first.chunk_shift == second.chunk_shift:
            headers = old.records.header(one[0]), new.records.header(other[0])
            if headers[0].digest == headers[1].digest:
                continue
            if headers[0].size == headers[1].size and PATCH not in (headers[0].codec, headers[1].codec):
                return False
        if _read(old, one, shift) != _read(new, other, shift):
            return False
    return True


def _pieces(store: Store, file: Node, shift: int) -> dict[int, tuple[int, int]]:
    """For each 2 ** shift bytes that are no hole: their record, and where they start in it."""
    return {
        (position << file.inode.chunk_shift) + start >> shift: (record_id, start)
        for position, record_id in store.tree.checked_chunks(file.number, file.inode)
        for start in range(0, store.records.place(record_id).size, 1 << shift)
    }


def _read(store: Store, piece: tuple[int, int] | None, shift: int) -> bytes:
    return store.content(piece[0])[piece[1] : piece[1] + (1 << shift)].rstrip(b"\0") if piece else b""
