"""An inode as the kernel wants it."""

from ...index.rows import Inode
from ...vfs.filesystem import shown_size
from .. import protocol as p

# Every change comes through the kernel, which keeps its own caches right. So they never need to expire.
_FOREVER = 10**9
BILLION = 10**9
_IO_SIZE = 128 << 10
NO_ENTRY = p.ENTRY_OUT.pack(0, 0, _FOREVER, *[0] * 19)
UNKNOWN_ENTRY = bytes(p.ENTRY_OUT.size)


def pack_entry(number: int, inode: Inode) -> bytes:
    mode, uid, gid, links, _, atime, mtime, ctime, held = inode[:9]
    return p.ENTRY_OUT.pack(
        number, 0, _FOREVER, _FOREVER, 0, 0,
        number, shown_size(inode), (held + 511) >> 9, atime // BILLION, mtime // BILLION, ctime // BILLION,
        atime % BILLION, mtime % BILLION, ctime % BILLION, mode, links, uid, gid, inode.device, _IO_SIZE, 0,
    )  # fmt: skip


def fleeting(entry: bytes) -> bytes:
    """Snapshots come and go without the kernel, so it must ask for their names each time.

    Telling it instead would take the lock of the directory, whose holder may be waiting for us.
    """
    node, generation, _, *rest = p.ENTRY_OUT.unpack(entry)
    return p.ENTRY_OUT.pack(node, generation, 0, *rest)
