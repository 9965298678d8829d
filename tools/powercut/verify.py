"""Judging one state of the disk."""

from contextlib import AbstractContextManager
from pathlib import Path
from unittest.mock import patch

from squashfs_py.errors import StoreError
from squashfs_py.host import space
from squashfs_py.offline.check.run import check
from squashfs_py.store import layout
from squashfs_py.store.store import Store

from .medium import Image, write_image
from .promises import Broken, Promise, Tree, read_tree
from .recorder import scratch_folder
from .user import STORE, User

_PROBE = "written after the cut"


def examine(image: Image) -> Tree | None:
    """The files in that state, or None if it has no store yet. Raises Broken if it would need any repair."""
    with scratch_folder() as folder, small_reserve():
        top = Path(folder, "disk")
        write_image(image, top)
        try:
            return _examine(top)
        except (OSError, StoreError) as error:
            raise Broken(str(error)) from error


def small_reserve() -> AbstractContextManager[object]:
    """Allocating the full one would take most of the time."""
    return patch.object(space, "MAX_RESERVE", 256 << 10)


def require_sound(path: str) -> Tree:
    report = check(path, jobs=1)
    if not report.sound or report.leaked_records or report.leaked_rows:
        findings = report.problems or report.damaged or report.unsupported or report.in_snapshots
        findings = findings or [*report.healable, *report.beyond_parity, *report.damaged_parity]
        raise Broken(f"check finds {findings or 'leaks'}")
    with Store(path) as store:
        return read_tree(store)


def _examine(top: Path) -> Tree | None:
    path = str(top / STORE)
    vacant = layout.is_vacant(path) or layout.is_unfinished_copy(path)
    found = {} if vacant else require_sound(path)
    user = User(top, promise=Promise((found,)))
    try:
        user.mount()
        user.create(_PROBE)
        user.write(_PROBE, 0, b"still writable")
        user.unmount()
    finally:
        user.abandon()
    user.promise.require(require_sound(path))
    return None if vacant else found
