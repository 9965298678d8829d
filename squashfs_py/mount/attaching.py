"""Attaching a connection to a mount point, and taking it off.

Root makes the system calls itself: fusermount3 may be missing, or confined by AppArmor to a few folders.
"""

import errno
import os
from contextlib import suppress
from stat import S_IFDIR

from ..host.mount_table import FILESYSTEM_TYPE, mount_at
from . import fusermount
from .errors import MountError, in_use
from .options import MountOptions

DEVICE = "/dev/fuse"
READ_AHEAD = 1 << 20  # a chunk, and the most that one READ holds
# From linux/mount.h. Every other option goes to the filesystem as text.
_FLAGS = {
    "ro": 1, "nosuid": 2, "nodev": 4, "noexec": 8, "sync": 16, "nosymfollow": 256, "noatime": 1024,
    "suid": 0, "dev": 0,
}  # fmt: skip
_MNT_DETACH, _UMOUNT_NOFOLLOW = 2, 8


def require_fuse(*, allow_other: bool) -> None:
    try:
        os.close(os.open(DEVICE, os.O_RDWR))
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EPERM):
            way_out = "ask the administrator for access to it (its usual mode is 0666)"
        else:
            way_out = (
                "run `modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`"
            )
        raise MountError(
            f"{DEVICE}: {error.strerror}; {way_out}, or use sqstore, which needs no mount"
        ) from None
    if os.geteuid() != 0:
        fusermount.require(allow_other=allow_other)


def mount(store: str, point: str, options: MountOptions) -> int:
    """Mount, and return the descriptor on which the kernel's requests arrive."""
    if os.geteuid() == 0:
        try:
            return _mount_as_root(store, point, options.kernel_switches())
        except OSError as error:
            _raise_unless_helper_may(error, point, "mount")
    return fusermount.mount(point, options.kernel_options(store), nonempty=options.nonempty)


def unmount(point: str, *, lazily: bool = False) -> None:
    if os.geteuid() == 0:
        try:
            return _call("umount2", os.fsencode(point), _UMOUNT_NOFOLLOW | (_MNT_DETACH if lazily else 0))
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise in_use(point) from None
            _raise_unless_helper_may(error, point, "unmount")
    fusermount.unmount(point, lazily=lazily)


def _mount_as_root(store: str, point: str, switches: list[str]) -> int:
    device = os.open(DEVICE, os.O_RDWR)
    try:
        words = [f"fd={device}", f"rootmode={S_IFDIR:o}", f"user_id={os.getuid()}", f"group_id={os.getgid()}"]
        words += [word for word in switches if word not in _FLAGS]
        flags = sum(_FLAGS.get(word, 0) for word in switches)
        *names, data = map(os.fsencode, (store, point, FILESYSTEM_TYPE, ",".join(words)))
        _call("mount", *names, flags, data)
    except BaseException:
        os.close(device)
        raise
    _read_further_ahead(point)
    return device


def _read_further_ahead(point: str) -> None:
    """The protocol can only lower the kernel's 128 KiB, with which a reader and our copying take turns."""
    with suppress(OSError):  # in a container, /sys is read-only
        if mounted := mount_at(point):
            with open(f"/sys/class/bdi/{mounted.device}/read_ahead_kb", "w") as setting:
                setting.write(str(READ_AHEAD >> 10))


def _call(name: str, *arguments: bytes | int) -> None:
    import ctypes

    widened = [ctypes.c_ulong(each) if isinstance(each, int) else each for each in arguments]
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*widened):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _raise_unless_helper_may(error: OSError, point: str, verb: str) -> None:
    """A root without the capability can still have a `fusermount3` that gains it, or that asks a host."""
    if error.errno != errno.EPERM:
        raise MountError(f"{point}: could not {verb} ({error.strerror}); `dmesg` may say why") from None
    if not fusermount.find_program():
        raise MountError(
            f"{point}: root may not {verb} here; start the container with `--cap-add SYS_ADMIN`"
        ) from None
