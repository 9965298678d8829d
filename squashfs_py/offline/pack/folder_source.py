"""Packing a folder: walks it, and hands over what has changed."""

import os
from collections.abc import Iterator
from functools import partial
from resource import RUSAGE_SELF, getrusage
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple

from ...index.rows import MAX_NAME, Inode, clamp_time
from ...store.tree import MAX_PATH
from .excludes import Excludes
from .names import SourceError
from .source import Job
from .source_files import describe, open_directory, open_file, read_chunks, read_special, will_need

_ASKED_AT_ONCE = 256
_WORTH_ASKING = 4


class _Folder(NamedTuple):
    descriptor: int
    prefix: bytes  # its path in the source, with a slash if it is not the top
    number: int  # in the store
    subfolders: Iterator[bytes]


class FolderSource:
    """Each folder's files come in byte order, then its subfolders, so the result depends on the tree alone."""

    def __init__(self, path: str, store: str) -> None:
        self._path = path
        self._store = store

    def total_bytes(self, excludes: Excludes) -> int:
        total = 0
        top, store = (os.fsencode(os.path.realpath(path)) for path in (self._path, self._store))
        stack = [b""]
        while stack:
            prefix = stack.pop()
            try:
                with os.scandir(os.path.join(top, prefix)) as entries:
                    for entry in entries:
                        is_directory = entry.is_dir(follow_symlinks=False)
                        if entry.path == store or excludes.matches(prefix + entry.name, is_directory):
                            continue
                        if is_directory:
                            stack.append(prefix + entry.name + b"/")
                        elif entry.is_file(follow_symlinks=False):
                            total += entry.stat(follow_symlinks=False).st_size
            except OSError:
                continue
        return total

    def pack(self, job: Job) -> None:
        _Walk(self._path, self._store, job).run()


class _Walk:
    def __init__(self, path: str, store: str, job: Job) -> None:
        self._path = path
        self._store = os.stat(store) if os.path.exists(store) else None
        self._job = job
        self._names = job.names
        self._report = job.report
        self._excludes = job.excludes or None
        self._linked: dict[tuple[int, int], int] = {}  # files with several names: their inode in the store
        self._blocks_read = 0  # from any disk, when we last looked

    def run(self) -> None:
        try:
            descriptor, inode, listing = open_directory(os.fsencode(self._path), None)
        except SourceError as error:
            raise OSError(0, str(error), self._path) from None
        descriptors = [descriptor]
        try:
            self._names.update_directory(self._job.top, inode)
            stack = [self._enter(descriptor, b"", self._job.top, listing)]
            while stack:
                parent, prefix, directory, subfolders = stack[-1]
                name = next(subfolders, None)
                if name is None:
                    stack.pop()
                    os.close(descriptors.pop())
                    continue
                try:
                    descriptor, inode, listing = open_directory(name, parent)
                except SourceError as error:
                    self._skip(prefix + name, str(error))
                    continue
                descriptors.append(descriptor)
                number = self._names.directory(directory, name, inode)
                self._report.directories += 1
                self._job.advance(0)
                stack.append(self._enter(descriptor, prefix + name + b"/", number, listing))
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _enter(self, descriptor: int, prefix: bytes, number: int, listing: list[bytes]) -> _Folder:
        is_new = number >= self._names.first_own
        if self._job.delete and not is_new:
            present = set(listing)
            for name, _ in self._names.tree.entries(number):
                if name not in present:
                    self._job.delete_entry(number, prefix, name)
        subfolders = []
        longest = min(MAX_NAME, MAX_PATH - len(prefix))
        reads_all = is_new or self._job.reread or self._names.tree.is_empty(number)
        for name in self._ahead_of_reading(descriptor, prefix, listing) if reads_all else listing:
            try:
                status = os.lstat(name, dir_fd=descriptor)
            except OSError as error:
                self._skip(prefix + name, str(error.strerror))
                continue
            is_directory = S_ISDIR(status.st_mode)
            if self._excludes and self._excludes.matches(prefix + name, is_directory):
                continue
            try:
                if len(name) > longest:
                    raise SourceError("its name or path is too long")
                if not is_directory:
                    found = None if is_new else self._names.existing(number, name)
                    if found and self._job.delete and S_ISDIR(found[1].mode):
                        self._job.delete_entry(number, prefix, name)
                    self._add(descriptor, number, name, status, found)
                elif not (self._store and os.path.samestat(status, self._store)):
                    subfolders.append(name)
            except SourceError as error:
                self._skip(prefix + name, str(error))
        return _Folder(descriptor, prefix, number, iter(subfolders))

    def _ahead_of_reading(self, folder: int, prefix: bytes, listing: list[bytes]) -> Iterator[bytes]:
        """While the source is not in memory, the disk is asked for many files at once, and not for one at a time."""
        for start in range(0, len(listing), _ASKED_AT_ONCE):
            names = listing[start : start + _ASKED_AT_ONCE]
            if len(names) >= _WORTH_ASKING:
                before, self._blocks_read = self._blocks_read, getrusage(RUSAGE_SELF).ru_inblock
                for name in names if self._blocks_read > before else ():
                    if not (self._excludes and self._excludes.matches(prefix + name, False)):
                        will_need(name, folder)
            yield from names

    def _add(
        self,
        folder: int,
        directory: int,
        name: bytes,
        status: os.stat_result,
        found: tuple[int, Inode] | None,
    ) -> None:
        report = self._report
        size = status.st_size if S_ISREG(status.st_mode) else 0
        if status.st_nlink > 1 and (number := self._linked.get((status.st_dev, status.st_ino))):
            if found and found[0] == number:
                report.unchanged += 1
            else:
                self._names.link(directory, name, number)
            report.files += 1
            self._job.advance(size)
            return
        if found and not self._job.reread and _is_unchanged(found[1], status):
            number = found[0]
            report.unchanged += 1
            self._job.advance(size)
        elif S_ISREG(status.st_mode):
            descriptor, inode = open_file(name, folder, status)
            try:
                read = partial(read_chunks, descriptor, status)
                number = self._names.file(directory, name, inode, read, has_links=status.st_nlink > 1)
            finally:
                os.close(descriptor)
            report.bytes_read += size
        else:
            attributes, target = read_special(name, folder, is_link=S_ISLNK(status.st_mode))
            number = self._names.special(directory, name, describe(status, attributes, target))
        if status.st_nlink > 1:
            self._linked[status.st_dev, status.st_ino] = number
        report.files += 1
        report.bytes_in += size

    def _skip(self, path: bytes, reason: str) -> None:
        self._report.skip(os.path.join(self._path, os.fsdecode(path)), reason)


def _is_unchanged(inode: Inode, status: os.stat_result) -> bool:
    """The store keeps the source's ctime, which no program can set: it also catches an edit that hides its mtime."""
    return (
        inode.ctime == status.st_ctime_ns
        and (inode.mtime == status.st_mtime_ns or inode.mtime == clamp_time(status.st_mtime_ns))
        and inode[:3] == (status.st_mode, status.st_uid, status.st_gid)
        and (inode.size == status.st_size or not S_ISREG(inode.mode))
    )
