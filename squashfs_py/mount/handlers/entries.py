"""An inode as the kernel wants it."""

from collections.abc import Callable

from sqcodecs import native

from ...index.rows import Inode
from ...vfs.filesystem import BLOCK_SIZE, IO_SIZE, shown_block_size, shown_size
from ...vfs.listings import FIRST_OFFSET
from .. import protocol as p

# Every change comes through the kernel, which keeps its own caches right. So they never need to expire.
FOREVER = 10**9
BILLION = 10**9
NO_ENTRY = p.ENTRY_OUT.pack(0, 0, FOREVER, *[0] * 19)
UNKNOWN_ENTRY = bytes(p.ENTRY_OUT.size)
PACKING = FIRST_OFFSET, FOREVER, BLOCK_SIZE, IO_SIZE  # as C takes these

_native = native.load("prepared", "squashfs_py.mount")


def pack_entry_in_python(number: int, inode: Inode) -> bytes:
    mode, uid, gid, links, _, atime, mtime, ctime, held = inode[:9]
    size, io_size = shown_size(inode), shown_block_size(inode)
    return p.ENTRY_OUT.pack(
        number, 0, FOREVER, FOREVER, 0, 0,
        number, size, (held + 511) >> 9, atime // BILLION, mtime // BILLION, ctime // BILLION,
        atime % BILLION, mtime % BILLION, ctime % BILLION, mode, links, uid, gid, inode.device, io_size, 0,
    )  # fmt: skip


pack_entry: Callable[[int, Inode], bytes] = (
    _native.entry_packer(PACKING, pack_entry_in_python) if _native else pack_entry_in_python
)


def fleeting(entry: bytes) -> bytes:
    """Snapshots come and go without the kernel, so it must ask for their names each time.

    Telling it instead would take the lock of the directory, whose holder may be waiting for us.
    """
    node, generation, _, *rest = p.ENTRY_OUT.unpack(entry)
    return p.ENTRY_OUT.pack(node, generation, 0, *rest)
