"""Reading one file of a source folder: its attributes, and its data without the holes.

Every failure is a SourceError, which skips one file; an OSError would be the store's, and end the run.
"""

import errno
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from stat import S_ISBLK, S_ISCHR, S_ISREG

from sqcodecs import varint
from sqcodecs.errors import CodecError
from sqcodecs.policy import parse_policy

from ...index import xattrs
from ...index.rows import MAX_FILE_SIZE, MAX_NAME, MAX_TIME, MAX_XATTRS, Inode, clamp_time
from ...store.format.policy_ids import EXPLICIT, policy_id_of
from ...store.linux_xattrs import ACLS, MAX_VALUE, is_access_list
from ...store.own_xattrs import COMPUTED, POLICY
from .names import SourceError

_NO_ATIME = getattr(os, "O_NOATIME", 0)
_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # it may have become a FIFO since we looked
_READ_AHEAD = 128 << 10
_GUARDING = (b"system.", b"security.")
_CLOCK_TICK = 10**7  # nanoseconds; the kernel stamps files with a clock that may lag this much


def open_directory(name: bytes, parent: int | None) -> tuple[int, Inode, list[bytes]]:
    """Its descriptor, its attributes, and its names in byte order. Only the top may be a symbolic link."""
    descriptor = _open_quietly(
        name, os.O_RDONLY | os.O_DIRECTORY | (parent is not None and os.O_NOFOLLOW), parent
    )
    try:
        try:
            inode = describe(os.fstat(descriptor), _read_xattrs(descriptor))
            return descriptor, inode, sorted(map(os.fsencode, os.listdir(descriptor)))
        except OSError as error:
            raise SourceError(error.strerror) from None
    except SourceError:
        os.close(descriptor)
        raise


def open_file(name: bytes, folder: int, status: os.stat_result) -> tuple[int, Inode]:
    if 0 <= (age := time.time_ns() - status.st_ctime_ns) < _CLOCK_TICK:
        # Another write in the same tick would leave the times as they are, and no later run would notice it.
        time.sleep((_CLOCK_TICK - age) / 1e9)
    descriptor = _open_quietly(name, _FILE, folder)
    try:
        return descriptor, describe(status, _read_xattrs(descriptor))
    except SourceError:
        os.close(descriptor)
        raise


def will_need(name: bytes, folder: int) -> None:
    """Have the system start reading a file. Whatever is wrong with it shows when its turn comes."""
    with suppress(OSError, SourceError):
        if hasattr(os, "posix_fadvise") and S_ISREG(os.lstat(name, dir_fd=folder).st_mode):
            descriptor = _open_quietly(name, _FILE, folder)
            try:
                os.posix_fadvise(descriptor, 0, _READ_AHEAD, os.POSIX_FADV_WILLNEED)
            finally:
                os.close(descriptor)


def read_special(name: bytes, folder: int, *, is_link: bool) -> tuple[dict[bytes, bytes], bytes]:
    """The extended attributes of what must not be opened, and a link's target."""
    try:
        target = os.readlink(name, dir_fd=folder) if is_link else b""
    except OSError as error:
        raise SourceError(error.strerror) from None
    through = b"/proc/self/fd/%d/" % folder  # no call reads attributes relative to a descriptor
    return _read_xattrs(through + name) if os.path.isdir(through) else {}, target


def _open_quietly(name: bytes, flags: int, directory: int | None) -> int:
    """Open without moving the access time, where we are allowed to."""
    try:
        try:
            return os.open(name, flags | _NO_ATIME, dir_fd=directory)
        except PermissionError:
            return os.open(name, flags, dir_fd=directory)
    except OSError as error:
        raise SourceError(error.strerror) from None


def describe(status: os.stat_result, attributes: Mapping[bytes, bytes], target: bytes = b"") -> Inode:
    mode = status.st_mode
    size = status.st_size if S_ISREG(mode) else 0
    if size > MAX_FILE_SIZE:
        raise SourceError(f"is larger than the limit of {MAX_FILE_SIZE} bytes")
    times = status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns
    if max(times) > MAX_TIME or min(times) < -MAX_TIME:
        times = clamp_time(times[0]), clamp_time(times[1]), clamp_time(times[2])
    inode = Inode(mode, status.st_uid, status.st_gid, 1, size, *times)
    if target or S_ISCHR(mode) or S_ISBLK(mode):
        inode = inode._replace(target=target, device=0 if target else status.st_rdev & 0xFFFFFFFF)
    return with_xattrs(inode, attributes) if attributes else inode


def with_xattrs(
    inode: Inode, attributes: Mapping[bytes, bytes], warn: Callable[[str], None] | None = None
) -> Inode:
    """With `warn`, an attribute that cannot be kept is left out. Without, it raises SourceError."""

    def lose(cause: str) -> None:
        if not warn:
            raise SourceError(cause)
        warn(f"{cause}, so an attribute is left out")

    kept = {name: value for name, value in attributes.items() if name not in COMPUTED}
    policy = 0
    if POLICY in kept:
        try:
            policy = policy_id_of(parse_policy(kept.pop(POLICY).decode("latin-1"))) | EXPLICIT
        except CodecError as error:
            lose(f"its user.sq.policy is wrong: {error}")
    room = MAX_XATTRS
    # Those that guard the file come first, then the small ones.
    for name in sorted(kept, key=lambda name: (not name.startswith(_GUARDING), len(name) + len(kept[name]))):
        size = len(name) + len(kept[name])
        size += len(varint.pack(len(name), len(kept[name])))
        if not 0 < len(name) <= MAX_NAME or b"\0" in name:
            lose("one of its extended attributes has no valid name")
        elif warn and name in ACLS and not is_access_list(kept[name]):
            lose("its access list is malformed")
        elif size > room:
            lose(f"one file's extended attributes may take {MAX_XATTRS} bytes")
        else:
            if warn and len(kept[name]) > MAX_VALUE:
                warn("an attribute is too large for Linux, so only `sqstore extract --tar` gives it back")
            room -= size
            continue
        del kept[name]
    return inode._replace(xattrs=xattrs.pack(kept), policy=policy)


def _read_xattrs(file: int | bytes) -> dict[bytes, bytes]:
    """Of a descriptor, or of a path whose last link is not followed."""
    try:
        # The xattr package can only list names that are UTF-8.
        names = os.listxattr(file, follow_symlinks=isinstance(file, int))
        if not names:
            return {}
        import xattr

        values = xattr.xattr(file, 0 if isinstance(file, int) else xattr.XATTR_NOFOLLOW)
        return {name: values.get(name) for name in map(os.fsencode, names)}
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise SourceError(error.strerror) from None
        return {}


def read_chunks(descriptor: int, status: os.stat_result, chunk_size: int) -> Iterator[tuple[int, bytes]]:
    """The chunks that hold data, each without the hole at its end. Raises SourceError if the file changes."""
    size = status.st_size
    try:
        spans: Iterable[tuple[int, int]] = ((0, size),) if size else ()
        if size > chunk_size or status.st_blocks * 512 < size:
            spans = _data_spans(descriptor, size, chunk_size)
        for start, length in spans:
            content = os.pread(descriptor, length, start)
            while len(content) < length:
                more = os.pread(descriptor, length - len(content), start + len(content))
                if not more:
                    raise SourceError("shrank while it was read; run sqpack again")
                content += more
            yield start // chunk_size, content
        after = os.fstat(descriptor)
    except OSError as error:
        raise SourceError(error.strerror) from None
    if after.st_mtime_ns != status.st_mtime_ns or after.st_size != size or after.st_ino != status.st_ino:
        raise SourceError("changed while it was read; run sqpack again")


def _data_spans(descriptor: int, size: int, chunk_size: int) -> Iterator[tuple[int, int]]:
    start = end = 0  # of the chunk in hand, and of its data so far
    while end < size:
        try:
            data = os.lseek(descriptor, end, os.SEEK_DATA)
            hole = min(size, os.lseek(descriptor, data, os.SEEK_HOLE))
        except OSError as error:
            if error.errno == errno.ENXIO:
                break
            if error.errno != errno.EINVAL:
                raise
            data, hole = end, size  # a filesystem that cannot tell
        if hole <= data:
            break
        if data >= start + chunk_size:
            if end > start:
                yield start, end - start
            start = data - data % chunk_size
        while hole > start + chunk_size:
            yield start, chunk_size
            start += chunk_size
        end = hole
    if end > start:
        yield start, end - start
