"""`sqmount -u`: save, unmount, and make sure that nothing was left unsaved."""

import errno
import os
from collections.abc import Callable
from shlex import quote

from ..host.locks import left_unsaved, noted_mount_point, sync_mount, wait_for_recent_writes
from ..host.mount_table import FILESYSTEM_TYPE, is_dead, mount_at, mounts
from . import attaching, mount_point
from .errors import MountError


def unmount(point: str, when_saved: Callable[[str], None] = lambda store: None) -> str | None:
    """Return once all is on the disk, with the store's path if the mount could write to it.

    `when_saved` gets that path while the daemon still serves.
    """
    point = mount_point.resolve(point)
    mount = mount_at(point)
    if mount is None or mount.type != FILESYSTEM_TYPE:
        if there := [
            other.point for other in mounts() if (other.type, other.source) == (FILESYSTEM_TYPE, point)
        ]:
            raise MountError(f"{point}: is the store; name its mount point: `sqmount -u {quote(there[0])}`")
        raise MountError(
            f"{point}: no store is mounted there; `findmnt -t {FILESYSTEM_TYPE}` lists those that are"
        )
    dead = is_dead(point)
    if not dead and not mount.read_only:
        _save(point)
        when_saved(mount.source)
    is_our_store = bool(noted_mount_point(mount.source))  # not if it was renamed after it was mounted
    attaching.unmount(point, lazily=dead)
    if mount.read_only or not (is_our_store or (dead and os.path.isdir(mount.source))):
        return None
    if not dead and any(other.device == mount.device for other in mounts()):
        return None  # a bind mount keeps the daemon at work
    wait_for_recent_writes(mount.source)
    if left_unsaved(mount.source):
        cause = "had died" if dead else "could not write to the store"
        raise MountError(
            f"{point}: unmounted, but its daemon {cause}, and the last changes are lost; check the newest files"
        )
    return mount.source


def _save(point: str) -> None:
    try:
        sync_mount(point)
    except OSError as error:
        if error.errno == errno.EACCES:
            return  # someone else's mount, which root may still take down; its daemon then saves
        way_out = "check the disk, run `sqstore check` on the store,"
        if error.errno == errno.ENOSPC:
            way_out = "delete something in it or beside its store"
        command = "umount" if os.geteuid() == 0 else "fusermount3 -u"
        raise MountError(
            f"{point}: could not save ({error.strerror}), so it is still mounted; "
            f"{way_out} and retry, or copy the newest files out and run `{command} {quote(point)}`"
        ) from None
