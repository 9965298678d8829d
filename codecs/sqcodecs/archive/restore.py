"""Builds a tree from entries that nobody vouches for, without ever writing outside its target.

Two rules make that safe. An entry's parent must be a directory that this writer made. And nothing is ever
replaced, so such a directory cannot become a link later.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

from ..errors import CorruptDataError
from ..output.tree import give_to

MAX_PATH = 4095


class Attributes(NamedTuple):
    mode: int
    mtime_ns: int
    uid: int  # only root restores owners
    gid: int


def is_plain_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


class TreeWriter:
    """Fills the existing directory `target`, which nobody else should be able to write to meanwhile.

    Use it in a `with` statement: directories get their modes and times as it ends. Paths are relative, and
    parents come first; the empty path is the target. A path that breaks a rule raises CorruptDataError.
    Several threads may add entries at once.
    """

    def __init__(self, target: str | bytes) -> None:
        self._target = os.fsencode(target)
        self._root = os.open(target, os.O_RDONLY | os.O_DIRECTORY)
        self._directories: dict[bytes, Attributes | None] = {b"": None}
        self._files: set[bytes] = set()

    def __enter__(self) -> "TreeWriter":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if error_type is None:
                # Children first: a parent's own mode may shut us out.
                for path, attributes in reversed(self._directories.items()):
                    if attributes:
                        self._apply(path or b".", attributes)
        finally:
            os.close(self._root)

    def directory(self, path: bytes, attributes: Attributes) -> None:
        if path:
            with self._creating(path):
                os.mkdir(path, 0o700, dir_fd=self._root)
        self._directories[path] = attributes

    @contextmanager
    def file(self, path: bytes, attributes: Attributes) -> Iterator[BinaryIO]:
        with self._creating(path):
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=self._root)
        with open(descriptor, "wb") as file:
            yield file
        self._apply(path, attributes)
        self._files.add(path)

    def reopen(self, path: bytes) -> BinaryIO:
        """Read a file that was written before."""
        self._require_file(path)
        return open(os.open(path, os.O_RDONLY, dir_fd=self._root), "rb")

    def hard_link(self, path: bytes, original: bytes) -> None:
        self._require_file(original)
        with self._creating(path):
            os.link(original, path, src_dir_fd=self._root, dst_dir_fd=self._root, follow_symlinks=False)

    def symlink(self, path: bytes, target: bytes, attributes: Attributes) -> None:
        """The link may point anywhere: nothing is written through it."""
        if not target or b"\0" in target:
            raise CorruptDataError(f"the link {os.fsdecode(path)} has no valid target")
        with self._creating(path):
            os.symlink(target, path, dir_fd=self._root)
        os.utime(path, ns=(attributes.mtime_ns,) * 2, dir_fd=self._root, follow_symlinks=False)
        give_to(path, attributes.uid, attributes.gid, self._root)

    def fifo(self, path: bytes, attributes: Attributes) -> None:
        with self._creating(path):
            os.mkfifo(path, 0o600, dir_fd=self._root)
        self._apply(path, attributes)

    @contextmanager
    def _creating(self, path: bytes) -> Iterator[None]:
        parent, slash, name = path.rpartition(b"/")
        if not is_plain_name(name) or parent not in self._directories or (slash and not parent):
            raise CorruptDataError(f"refused: the path {os.fsdecode(path)} does not stay inside the tree")
        try:
            yield
        except OSError as error:
            cause = "two entries have this name" if error.errno == errno.EEXIST else error.strerror
            raise OSError(error.errno, cause, os.path.join(self._target, path)) from None

    def _require_file(self, path: bytes) -> None:
        if path not in self._files:
            raise CorruptDataError(f"refused: {os.fsdecode(path)} is not an earlier file of the tree")

    def _apply(self, path: bytes, attributes: Attributes) -> None:
        mode = stat.S_IMODE(attributes.mode)
        if stat.S_ISDIR(attributes.mode):
            give_to(path, attributes.uid, attributes.gid, self._root)
        if mode & (stat.S_ISUID | stat.S_ISGID):
            # A program must gain neither the rights of whoever unpacks it, nor those of a third user.
            now = os.stat(path, dir_fd=self._root)
            if now.st_uid != attributes.uid:
                mode &= ~stat.S_ISUID
            if now.st_gid != attributes.gid:
                mode &= ~stat.S_ISGID
        if not stat.S_ISDIR(attributes.mode):
            give_to(path, attributes.uid, attributes.gid, self._root)
        os.utime(path, ns=(attributes.mtime_ns,) * 2, dir_fd=self._root)
        os.chmod(path, mode, dir_fd=self._root)
