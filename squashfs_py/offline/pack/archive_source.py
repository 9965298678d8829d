"""Packing an archive. Names are resolved in the store's index alone, and never through a symbolic link."""

import os
from collections.abc import Iterator
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import BinaryIO

from ...index.rows import MAX_FILE_SIZE, MAX_NAME, MAX_TARGET, MAX_TIME, Inode, clamp_time
from ...store.tree import Name
from .archives import inflating, seekable, tar
from .archives.member import ArchiveError, Member, Read
from .excludes import Excludes
from .names import SourceError, plain_directory
from .source import Job
from .source_files import with_xattrs

MAX_MEMBER_PATH = 4095


class ArchiveSource:
    """Recognises the archive by its first bytes, and raises ArchiveError if it is none."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._name = name
        self._total: int | None = None
        try:
            self._members = self._recognise(file)
        except ArchiveError as error:
            raise ArchiveError(f"{name}: {error}; name a folder, or a whole tar or zip") from None

    def total_bytes(self, excludes: Excludes) -> int | None:
        return self._total

    def pack(self, job: Job) -> None:
        placer = _Placer(job)
        for member in self._members:
            try:
                placer.place(member)
            except SourceError as error:
                job.report.skip(f"{self._name}: {os.fsdecode(member.path[:MAX_MEMBER_PATH])}", str(error))
            job.advance(0)
        if job.delete:
            placer.delete_the_rest()

    def _recognise(self, file: BinaryIO) -> Iterator[Member]:
        read: Read = file.read
        start = read(tar.BLOCK)
        if not any(start) and (embedded := self._embedded(file)):
            return embedded
        if tar.is_tar(start):
            self._total = os.fstat(file.fileno()).st_size or None
        elif new := inflating.decompressor_for(start):
            read = inflating.inflate(read, new, start)
            start = read(tar.BLOCK)
            if not tar.is_tar(start):
                raise ArchiveError("is compressed, but holds no tar")
        elif kind := seekable.format_of(start):
            if not file.seekable():
                raise ArchiveError(f"{kind.name} cannot be read from a pipe, as its list of files comes last")
            archive = kind.open(file)
            self._total = archive.total_bytes
            return archive.members()
        elif embedded := self._embedded(file):
            return embedded
        else:
            raise ArchiveError("is neither a tar nor a zip" if start else "is empty")
        return tar.TarReader(read).members(start)

    def _embedded(self, file: BinaryIO) -> Iterator[Member] | None:
        if archive := seekable.embedded_in(file):
            self._total = archive.total_bytes
        return archive.members() if archive else None


class _Placer:
    """Members come in any order, and a later one replaces an earlier one of the same name."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._names = job.names
        self._parent: tuple[list[bytes], int] = [], job.top  # of the last member
        self._mentioned: set[Name] = set()  # directories and skipped members, which --delete must leave
        self._by_identity: dict[int, int] = {}

    def place(self, member: Member) -> None:
        names, report = self._names, self._job.report
        parts = _split(member.path)
        is_directory = S_ISDIR(member.inode.mode)
        if not parts:
            if not is_directory:
                raise SourceError("has no name")
            names.update_directory(self._job.top, _checked(member))
            return
        if self._is_excluded(parts, is_directory):
            return
        directory, name = self._directory(parts[:-1], clamp_time(member.inode.mtime)), parts[-1]
        try:
            inode = _checked(member)
            if is_directory:
                self._make_directory(directory, name, inode)
                return
            if member.hard_link is not None:
                names.link(directory, name, self._original(member.hard_link))
            elif member.identity in self._by_identity:
                names.link(directory, name, self._by_identity[member.identity])
                inode = inode._replace(size=0)
            else:
                if S_ISREG(inode.mode):
                    number = names.file(directory, name, inode, member.chunks)
                else:
                    number = names.special(directory, name, inode)
                if member.identity is not None:
                    self._by_identity[member.identity] = number
        except SourceError:
            self._mentioned.add((directory, name))
            raise
        report.files += 1
        report.bytes_in += inode.size
        report.bytes_read += inode.size

    def delete_the_rest(self) -> None:
        names = self._names
        names.commit()
        stack = [(self._job.top, b"")]
        while stack:
            directory, prefix = stack.pop()
            for name, number in names.tree.entries(directory):
                if number >= names.first_own:
                    continue
                if (directory, name) not in self._mentioned:
                    self._job.delete_entry(directory, prefix, name)
                elif S_ISDIR(names.tree.child(directory, number).mode):
                    stack.append((number, prefix + name + b"/"))

    def _is_excluded(self, parts: list[bytes], is_directory: bool) -> bool:
        excludes = self._job.excludes
        if not excludes:
            return False
        depths = () if parts[:-1] == self._parent[0] else range(1, len(parts))
        return excludes.matches(b"/".join(parts), is_directory) or any(
            excludes.matches(b"/".join(parts[:depth]), True) for depth in depths
        )

    def _directory(self, parts: list[bytes], time: int) -> int:
        if parts == self._parent[0]:
            return self._parent[1]
        number = self._job.top
        for name in parts:
            found = self._names.existing(number, name)
            if found and not S_ISDIR(found[1].mode):
                if found[0] >= self._names.first_own:
                    raise SourceError(f"lies below {os.fsdecode(name)!r}, which is a link or a file")
                found = None
            number = self._make_directory(number, name, found[1] if found else plain_directory(time))
        self._parent = parts, number
        return number

    def _make_directory(self, parent: int, name: bytes, inode: Inode) -> int:
        if (parent, name) not in self._mentioned:
            self._mentioned.add((parent, name))
            self._job.report.directories += 1
        return self._names.directory(parent, name, inode)

    def _original(self, path: bytes) -> int:
        number, is_directory = self._job.top, True
        for name in _split(path):
            found = self._names.existing(number, name) if is_directory else None
            number, is_directory = (found[0], S_ISDIR(found[1].mode)) if found else (0, False)
        if is_directory or number < self._names.first_own:
            raise SourceError(f"is a hard link to {os.fsdecode(path)!r}, which is no file packed before it")
        return number


def _split(path: bytes) -> list[bytes]:
    """As with tar, a leading slash is dropped."""
    parts = [name for name in path[: MAX_MEMBER_PATH + 1].split(b"/") if name and name != b"."]
    if len(path) > MAX_MEMBER_PATH or max(map(len, parts), default=0) > MAX_NAME:
        raise SourceError(
            f"is past the limit of {MAX_NAME} bytes for a name, or {MAX_MEMBER_PATH} for a path"
        )
    if b".." in parts or b"\0" in path:
        raise SourceError("its path has '..' or a zero byte in it")
    return parts


def _checked(member: Member) -> Inode:
    inode = member.inode
    if member.problem:
        raise SourceError(member.problem)
    if inode.size > MAX_FILE_SIZE or (inode.uid | inode.gid) >> 32:
        raise SourceError("its size or its owner's number is too large")
    if S_ISLNK(inode.mode) and (not 0 < len(inode.target) <= MAX_TARGET or b"\0" in inode.target):
        raise SourceError("its target is empty, too long, or has a zero byte in it")
    if any(not 0 < len(name) <= MAX_NAME or b"\0" in name for name in member.xattrs):
        raise SourceError("one of its extended attributes has no valid name")
    if max(map(abs, inode[5:8])) > MAX_TIME:
        atime, mtime, ctime = map(clamp_time, (inode.atime, inode.mtime, inode.ctime))
        inode = inode._replace(atime=atime, mtime=mtime, ctime=ctime)
    return with_xattrs(inode, member.xattrs) if member.xattrs else inode
