"""Packing a folder: walks it, and hands the builder what has changed."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple, ParamSpec, TypeVar

from ..index.rows import MAX_NAME, Inode, clamp_time
from ..store.tree import MAX_PATH
from .builder import Builder, SourceError
from .excludes import Excludes
from .report import PackReport
from .source_files import describe, open_quietly, read_chunks, read_xattrs

P = ParamSpec("P")
T = TypeVar("T")

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY
_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # it may have become a FIFO since we looked


class _Folder(NamedTuple):
    descriptor: int
    prefix: bytes  # its path in the source, with a slash if it is not the top
    number: int  # in the store
    subfolders: Iterator[bytes]


class FolderSource:
    """Each folder's files come in byte order, then its subfolders, so the result depends on the tree alone."""

    def __init__(self, path: str, excludes: Excludes, store: str) -> None:
        self._path = path
        self._excludes = excludes
        self._store = store

    def total_bytes(self) -> int:
        """An estimate, for a progress bar."""
        total = 0
        top = os.fsencode(self._path)
        stack = [b""]
        while stack:
            prefix = stack.pop()
            try:
                with os.scandir(os.path.join(top, prefix)) as entries:
                    for entry in entries:
                        is_directory = entry.is_dir(follow_symlinks=False)
                        if self._excludes.matches(prefix + entry.name, is_directory):
                            continue
                        if is_directory:
                            stack.append(prefix + entry.name + b"/")
                        elif entry.is_file(follow_symlinks=False):
                            total += entry.stat(follow_symlinks=False).st_size
            except OSError:
                continue
        return total

    def pack(
        self,
        builder: Builder,
        top: int,
        report: PackReport,
        advance: Callable[[int], None],
        *,
        delete: bool,
        reread: bool,
    ) -> None:
        _Walk(self._path, self._excludes, self._store, builder, report, advance, delete, reread).run(top)


class _Walk:
    def __init__(
        self,
        path: str,
        excludes: Excludes,
        store: str,
        builder: Builder,
        report: PackReport,
        advance: Callable[[int], None],
        delete: bool,
        reread: bool,
    ) -> None:
        self._path = path
        self._excludes = excludes
        self._store = os.stat(store)
        self._builder = builder
        self._report = report
        self._advance = advance
        self._delete = delete
        self._reread = reread
        self._linked: dict[tuple[int, int], int] = {}  # files with several names: their inode in the store

    def run(self, top: int) -> None:
        stack: list[_Folder] = []
        descriptors = [open_quietly(os.fsencode(self._path), _DIRECTORY)]
        try:
            self._builder.update_directory(
                top, describe(os.fstat(descriptors[0]), read_xattrs(descriptors[0]))
            )
            stack.append(self._enter(descriptors[0], b"", top, _names(descriptors[0])))
            while stack:
                folder = stack[-1]
                name = next(folder.subfolders, None)
                if name is None:
                    stack.pop()
                    os.close(descriptors.pop())
                    continue
                try:
                    descriptors.append(open_quietly(name, _DIRECTORY | os.O_NOFOLLOW, folder.descriptor))
                    inode = describe(os.fstat(descriptors[-1]), read_xattrs(descriptors[-1]))
                    names = _names(descriptors[-1])
                except (OSError, SourceError) as error:
                    self._skip(folder.prefix + name, error)
                    if len(descriptors) > len(stack):
                        os.close(descriptors.pop())
                    continue
                number = self._builder.directory(folder.number, name, inode)
                self._report.directories += 1
                stack.append(self._enter(descriptors[-1], folder.prefix + name + b"/", number, names))
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _enter(self, descriptor: int, prefix: bytes, number: int, names: list[bytes]) -> _Folder:
        if self._delete:
            self._builder.prune(number, partial(self._is_kept, prefix, set(names)))
        subfolders = []
        for name in names:
            try:
                if len(name) > MAX_NAME or len(prefix) + len(name) > MAX_PATH:
                    raise SourceError("its name or path is too long")
                status = _from_source(os.lstat, name, dir_fd=descriptor)
                if self._excludes and self._excludes.matches(prefix + name, S_ISDIR(status.st_mode)):
                    continue
                if not S_ISDIR(status.st_mode):
                    self._add(descriptor, number, name, status)
                elif not os.path.samestat(status, self._store):
                    subfolders.append(name)
            except SourceError as error:
                self._skip(prefix + name, error)
        return _Folder(descriptor, prefix, number, iter(subfolders))

    def _is_kept(self, prefix: bytes, names: set[bytes], name: bytes, inode: Inode) -> bool:
        """As with rsync, what is excluded is not deleted."""
        return name in names or self._excludes.matches(prefix + name, S_ISDIR(inode.mode))

    def _add(self, folder: int, directory: int, name: bytes, status: os.stat_result) -> None:
        builder, report = self._builder, self._report
        size = status.st_size if S_ISREG(status.st_mode) else 0
        identity = status.st_dev, status.st_ino
        found = builder.existing(directory, name)
        if status.st_nlink > 1 and identity in self._linked:
            builder.link(directory, name, self._linked[identity])
            report.files += 1
            report.unchanged += bool(found and found[0] == self._linked[identity])
            self._advance(size)
            return
        if found and not self._reread and _is_unchanged(found[1], status):
            number = found[0]
            report.unchanged += 1
            self._advance(size)
        elif S_ISREG(status.st_mode):
            descriptor = _from_source(open_quietly, name, _FILE, folder)
            try:
                inode = describe(status, _from_source(read_xattrs, descriptor))
                number = builder.file(directory, name, inode, partial(read_chunks, descriptor, status))
            finally:
                os.close(descriptor)
            report.bytes_read += size
        else:
            target = _from_source(os.readlink, name, dir_fd=folder) if S_ISLNK(status.st_mode) else b""
            attributes = _from_source(read_xattrs, b"/proc/self/fd/%d/%s" % (folder, name))
            number = builder.special(directory, name, describe(status, attributes, target))
        if status.st_nlink > 1:
            self._linked[identity] = number
        report.files += 1
        report.bytes_in += size

    def _skip(self, path: bytes, error: Exception) -> None:
        reason = error.strerror if isinstance(error, OSError) else None
        self._report.skip(os.path.join(self._path, os.fsdecode(path)), reason or str(error))


def _names(descriptor: int) -> list[bytes]:
    return sorted(map(os.fsencode, os.listdir(descriptor)))


def _is_unchanged(inode: Inode, status: os.stat_result) -> bool:
    """The store keeps the source's ctime, which no program can set: it also catches an edit that hides its mtime."""
    return (
        (inode.ctime, inode.mtime) == (clamp_time(status.st_ctime_ns), clamp_time(status.st_mtime_ns))
        and (inode.mode, inode.uid, inode.gid) == (status.st_mode, status.st_uid, status.st_gid)
        and (inode.size == status.st_size or not S_ISREG(inode.mode))
    )


def _from_source(call: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
    """Tells a failure of the source, which skips one file, from one of the store, which ends the run."""
    try:
        return call(*arguments, **keywords)
    except OSError as error:
        raise SourceError(error.strerror) from None
