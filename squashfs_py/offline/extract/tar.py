"""A store's files as a POSIX tar stream, with pax headers for whatever the old header cannot hold."""

import os
import stat
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import BinaryIO

from ...errors import StoreError
from ...host.backend import RemoteError
from ...index.rows import Inode
from ...store.own_xattrs import kept_xattrs
from ...store.store import Store
from ...store.tree import Node
from .contents import Extents, read_ahead, zeros
from .folder import Complain, reason_for, without_repeated_data

_BLOCK = 512
_RECORD = 20 * _BLOCK
_HELD_IN_MEMORY = (
    64 << 20
)  # a member cannot be taken back, so a larger file is decoded twice: once to check it
_HEADER = struct.Struct("100s8s8s8s12s12s8sc100s8s64x8s8s167x")
_MAX_ID, _MAX_NUMBER, _MAX_NAME = 8**7 - 1, 8**11 - 1, 100
_HARD_LINK, _PAX, _LONG_LINK = b"1", b"x", b"K"
_ACLS = {b"system.posix_acl_access": b"SCHILY.acl.access", b"system.posix_acl_default": b"SCHILY.acl.default"}
_ACL_ENTRY = struct.Struct("<HHI")
_ACL_TAGS = {1: "user:", 2: "user:{}", 4: "group:", 8: "group:{}", 16: "mask:", 32: "other:"}
_TYPES = {
    stat.S_IFREG: b"0",
    stat.S_IFLNK: b"2",
    stat.S_IFCHR: b"3",
    stat.S_IFBLK: b"4",
    stat.S_IFDIR: b"5",
    stat.S_IFIFO: b"6",
}


def write_tar(
    store: Store,
    nodes: Iterable[Node],
    output: BinaryIO,
    complain: Complain,
    *,
    jobs: int | None = None,
    advance: Callable[[int], None] = lambda size: None,
) -> None:
    """Sockets and files that cannot be read are left out, and the stream stays valid."""
    first_names: dict[int, bytes] = {}
    written = 0
    with closing(read_ahead(store, without_repeated_data(nodes), jobs)) as files:
        for node, extents in files:
            try:
                pieces = _member(store, node, extents, first_names, jobs, advance)
            except RemoteError:  # each further file would wait for the server in turn
                raise
            except (OSError, StoreError) as error:
                complain(node.path, f"left out: {reason_for(error)}")
                continue
            for piece in pieces:
                written += output.write(piece)
            written += output.write(bytes(-written % _BLOCK))
    output.write(bytes(2 * _BLOCK + -(written + 2 * _BLOCK) % _RECORD))


def _member(
    store: Store,
    node: Node,
    extents: Extents,
    first_names: dict[int, bytes],
    jobs: int | None,
    advance: Callable[[int], None],
) -> Iterable[bytes]:
    """Raises now, if at all: what it returns is known to decode."""
    path, number, inode = node
    kind = _TYPES.get(stat.S_IFMT(inode.mode))
    if kind is None:
        raise StoreError("tar cannot hold a socket")
    if not inode.links:
        if number not in first_names:
            raise StoreError("it is another name of a file that is damaged")
        return [_headers(path, inode, _HARD_LINK, 0, first_names[number], {})]
    spans: list[tuple[int, int]] = []
    held: list[tuple[int, bytes]] = []
    for offset, data in extents:
        spans.append((offset, len(data)))
        advance(len(data))
        if inode.held <= _HELD_IN_MEMORY:
            held.append((offset, data))
    records = _xattr_records(inode)
    if stat.S_ISDIR(inode.mode):
        path = (path or b".") + b"/"
    elif inode.links > 1:
        first_names[number] = path
    if not stat.S_ISREG(inode.mode):
        return [_headers(path, inode, kind, 0, inode.target, records)]
    body = held if len(held) == len(spans) else _again(store, node, jobs)
    return _file(path, inode, records, spans, body)


def _again(store: Store, node: Node, jobs: int | None) -> Extents:
    for _, extents in read_ahead(store, [node], jobs):
        yield from extents


def _file(
    path: bytes,
    inode: Inode,
    records: dict[bytes, bytes],
    spans: list[tuple[int, int]],
    body: Iterable[tuple[int, bytes]],
) -> Iterator[bytes]:
    """One with holes is in GNU's sparse format 1.0. Readers only agree on that if its regions are whole blocks.

    sqfstar also needs the map to begin at 0, and a last block that is partial to be stored, even in a hole.
    """
    lengths = [min(length + -length % _BLOCK, inode.size - offset) for offset, length in spans]
    regions = [(offset, length) for (offset, _), length in zip(spans, lengths, strict=True)]
    tail = min(inode.size % _BLOCK, inode.size - (sum(regions[-1]) if regions else 0))
    if tail:
        regions.append((inode.size - tail, tail))
    stored = sum(lengths) + tail
    layout = b""
    if stored < inode.size:
        if not regions or regions[0][0]:
            regions.insert(0, (0, 0))
        regions.append((inode.size, 0))
        layout = b"%d\n" % len(regions) + b"".join(b"%d\n%d\n" % region for region in regions)
        layout += bytes(-len(layout) % _BLOCK)
        sparse = {b"major": b"1", b"minor": b"0", b"name": path, b"realsize": b"%d" % inode.size}
        records = records | {b"GNU.sparse." + key: value for key, value in sparse.items()}
        path = b"GNUSparseFile.0/" + path.rpartition(b"/")[2][:80]
    yield _headers(path, inode, _TYPES[stat.S_IFREG], len(layout) + stored, b"", records) + layout
    for (_, data), length in zip(body, lengths, strict=True):
        yield data
        yield from zeros(length - len(data))
    yield bytes(tail)


def _headers(
    path: bytes, inode: Inode, kind: bytes, size: int, link: bytes, extra: dict[bytes, bytes]
) -> bytes:
    records = {b"path": path} if len(path) > _MAX_NAME else {}
    numbers = []
    for key, number, limit in (
        (b"uid", inode.uid, _MAX_ID),
        (b"gid", inode.gid, _MAX_ID),
        (b"size", size, _MAX_NUMBER),
    ):
        numbers.append(number if number <= limit else 0)
        if number > limit:
            records[key] = b"%d" % number
    seconds, nanoseconds = divmod(inode.mtime, 10**9)
    if nanoseconds or not 0 <= seconds <= _MAX_NUMBER:
        records[b"mtime"] = b"%s%d.%09d" % (b"-" * (inode.mtime < 0), *divmod(abs(inode.mtime), 10**9))
    seconds = max(0, min(seconds, _MAX_NUMBER))
    header = _header(path, kind, [inode.mode & 0o7777, *numbers, seconds], link, inode.device)
    if len(link) > _MAX_NAME:  # not as pax's `linkpath`, from which sqfstar strips a leading / or ../
        header = _extension(_LONG_LINK, link + b"\0") + header
    text = b"".join(_pax_record(key, value) for key, value in (records | extra).items())
    return _extension(_PAX, text) + header if text else header


def _extension(kind: bytes, text: bytes) -> bytes:
    return _header(b"././@Extension", kind, [0o644, 0, 0, len(text), 0]) + text + bytes(-len(text) % _BLOCK)


def _header(path: bytes, kind: bytes, numbers: list[int], link: bytes = b"", device: int = 0) -> bytes:
    """`numbers` are the mode, user, group, size and time."""
    block = _HEADER.pack(
        path,
        *[b"%07o" % number for number in numbers[:3]],
        *[b"%011o" % number for number in numbers[3:]],
        *(b" " * 8, kind, link, b"ustar\x0000", b"%07o" % os.major(device), b"%07o" % os.minor(device)),
    )
    return block[:148] + b"%06o\0 " % sum(block) + block[156:]


def _pax_record(key: bytes, value: bytes) -> bytes:
    """Its length counts its own digits."""
    rest = b" %s=%s\n" % (key, value)
    digits = len(str(len(rest) + len(str(len(rest)))))
    return b"%d%s" % (len(rest) + digits, rest)


def _xattr_records(inode: Inode) -> dict[bytes, bytes]:
    """An access list is also given as text: without that, `tar --acls` would remove it again."""
    records = {}
    for name, value in kept_xattrs(inode).items():
        records[b"SCHILY.xattr." + name.replace(b"%", b"%25").replace(b"=", b"%3D")] = value
        if name in _ACLS and len(value) % _ACL_ENTRY.size == 4:  # a version, then the entries
            records[_ACLS[name]] = ",".join(
                f"{_ACL_TAGS.get(tag, '').format(who)}:{stat.filemode(permissions)[-3:]}"
                for tag, permissions, who in _ACL_ENTRY.iter_unpack(value[4:])
            ).encode()
    return records
