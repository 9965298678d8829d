"""Packing an archive. Names are resolved in the store's index alone, and never lead out of the archive's folder."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import BinaryIO

from ...index.rows import MAX_FILE_SIZE, MAX_NAME, MAX_TARGET, MAX_TIME, Inode, clamp_time
from ...store.tree import Name
from .archives.member import MAX_PATH, NOBODY, ArchiveError, DoubtfulEnd, Member, TruncatedError
from .archives.opening import open_archive
from .excludes import Excludes
from .names import SourceError, plain_directory
from .source import Job
from .source_files import with_xattrs

_MAX_LINKS_FOLLOWED = 40
_MAX_WARNINGS = 100


class ArchiveSource:
    """Raises ArchiveError if the file is no archive. Be `wary` if the store has files to lose."""

    def __init__(self, file: BinaryIO, name: str, *, wary: bool = False) -> None:
        self._name = name
        self._warned: set[str] = set()
        with ExitStack() as stack:
            try:
                self._members, self._total = open_archive(file, stack, wary=wary)
            except TruncatedError as error:
                raise ArchiveError(f"{name}: {error}; pack a whole copy") from None
            except ArchiveError as error:
                raise ArchiveError(f"{name}: {error}") from None
            self._copies = stack.pop_all()

    def close(self) -> None:
        self._copies.close()

    def total_bytes(self, excludes: Excludes) -> int | None:
        return self._total

    def pack(self, job: Job) -> None:
        placer = _Placer(job)
        member = None
        try:
            for member in placer.one_for_each_path(self._members):
                try:
                    for warning in placer.place(member):
                        self._warn(job, member.path, warning)
                except SourceError as error:
                    job.report.skip(self._shown(member.path), str(error))
                job.advance(0)
            if member is None and job.delete:  # tar writes such an archive when it fails
                raise DoubtfulEnd("it holds nothing")
        except DoubtfulEnd as doubt:
            job.advance(0)  # Ctrl-C ends the other side of a pipe too
            job.report.warn(f"{self._name}: {doubt}" + "; --delete removes nothing" * job.delete)
        else:
            if job.delete:
                placer.delete_the_rest()

    def _warn(self, job: Job, path: bytes, warning: str) -> None:
        if warning not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(warning)
            job.report.warn(f"{self._shown(path)}: {warning}; further such files are not named")

    def _shown(self, path: bytes) -> str:
        return f"{self._name}: {os.fsdecode(path[:MAX_PATH])}"


class _Placer:
    """Members come in any order, and a later one replaces an earlier one of the same name."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._names = job.names
        self._parent: tuple[list[bytes], int] = [], job.top  # of the last member
        self._mentioned: set[Name] = set()  # directories and skipped members, which --delete must leave
        self._by_identity: dict[int, int] = {}

    def one_for_each_path(self, members: Iterator[Member]) -> Iterator[Member]:
        for member in members:
            if not member.other_paths:
                yield member
                continue
            holder, *links = sorted([*member.other_paths, member.path], key=self._is_left_out)
            yield member._replace(path=holder)
            yield from (Member(path, member.inode._replace(size=0), hard_link=holder) for path in links)

    def place(self, member: Member) -> list[str]:
        """Returns warnings."""
        names, report = self._names, self._job.report
        parts = _split(member.path)
        is_directory = S_ISDIR(member.inode.mode)
        warnings = list(member.warnings)
        if not parts:
            if not is_directory:
                raise SourceError("has no name")
            if not member.is_salvaged:
                names.update_directory(self._job.top, _checked(member, warnings.append))
            return warnings
        if self._is_excluded(parts, is_directory):
            return []
        if member.is_salvaged and self._is_taken(parts):
            return []
        directory, name = self._directory(parts[:-1], clamp_time(member.inode.mtime)), parts[-1]
        try:
            inode = _checked(member, warnings.append)
            if is_directory:
                self._make_directory(directory, name, inode)
                return warnings
            if member.hard_link is not None:
                names.link(directory, name, self._original(member.hard_link))
            elif member.identity in self._by_identity:
                names.link(directory, name, self._by_identity[member.identity])
                inode = inode._replace(size=0)
            else:
                if S_ISREG(inode.mode):
                    number = names.file(
                        directory, name, inode, member.chunks, has_links=member.identity is not None
                    )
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
        return warnings

    def delete_the_rest(self) -> None:
        names = self._names
        names.commit()
        stack = [(self._job.top, b"")]
        while stack:
            directory, prefix = stack.pop()
            for name, number in names.tree.entries(directory):
                if names.is_own((directory, name), number):
                    continue
                if (directory, name) not in self._mentioned:
                    self._job.delete_entry(directory, prefix, name)
                elif S_ISDIR(names.tree.child(directory, number).mode):
                    stack.append((number, prefix + name + b"/"))

    def _is_taken(self, parts: list[bytes]) -> bool:
        """Whether anything has this path, or a file or link has that of one of its folders."""
        number = self._job.top
        for name in parts:
            if not (found := self._names.existing(number, name)):
                return False
            if not S_ISDIR(found[1].mode):
                break
            number = found[0]
        return True

    def _is_left_out(self, path: bytes) -> bool:
        try:
            return not (parts := _split(path)) or self._is_excluded(parts, False)
        except SourceError:
            return True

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
        for name in self._without_links(parts):
            found = self._names.existing(number, name)
            if found and not S_ISDIR(found[1].mode):
                if self._names.is_own((number, name), found[0]):
                    raise SourceError(f"lies below {os.fsdecode(name)!r}, which is a link or a file")
                found = None
            number = self._make_directory(number, name, found[1] if found else plain_directory(time))
        self._parent = parts, number
        return number

    def _without_links(self, parts: list[bytes]) -> list[bytes]:
        """As with GNU tar, the archive's own links are followed if they only lead down, as `lib -> usr/lib` does."""
        number, done, rest, followed = self._job.top, [], parts[::-1], 0
        while rest and (found := self._names.existing(number, rest[-1])):
            target = found[1].target
            if S_ISDIR(found[1].mode):
                number = found[0]
                done.append(rest.pop())
            elif (
                not self._names.is_own((number, rest[-1]), found[0])
                or target[:1] in b"/"
                or b".." in target.split(b"/")
            ):
                break
            elif (followed := followed + 1) > _MAX_LINKS_FOLLOWED:
                raise SourceError("lies below a loop of links")
            else:
                rest[-1:] = _split(target)[::-1]
        return _split(b"/".join(done + rest[::-1])) if followed else parts

    def _make_directory(self, parent: int, name: bytes, inode: Inode) -> int:
        if (parent, name) not in self._mentioned:
            self._mentioned.add((parent, name))
            self._job.report.directories += 1
        return self._names.directory(parent, name, inode)

    def _original(self, path: bytes) -> int:
        number, is_directory, last = self._job.top, True, (0, b"")
        parts = _split(path)
        for name in self._without_links(parts[:-1]) + parts[-1:]:
            last = number, name
            found = self._names.existing(*last) if is_directory else None
            number, is_directory = (found[0], S_ISDIR(found[1].mode)) if found else (0, False)
        if is_directory or not self._names.is_own(last, number):
            raise SourceError(f"is a hard link to {os.fsdecode(path)!r}, which is no file packed before it")
        return number


def _split(path: bytes) -> list[bytes]:
    """As with tar, a leading slash is dropped."""
    parts = [name for name in path[: MAX_PATH + 1].split(b"/") if name and name != b"."]
    if len(path) > MAX_PATH or max(map(len, parts), default=0) > MAX_NAME:
        raise SourceError(f"is past the limit of {MAX_NAME} bytes for a name, or {MAX_PATH} for a path")
    if b".." in parts or b"\0" in path:
        raise SourceError("its path has '..' or a zero byte in it")
    return parts


def _checked(member: Member, warn: Callable[[str], None]) -> Inode:
    inode = member.inode
    if member.problem:
        raise SourceError(member.problem)
    if inode.size > MAX_FILE_SIZE:
        raise SourceError(f"is larger than the limit of {MAX_FILE_SIZE} bytes")
    if (inode.uid | inode.gid) >> 32:
        warn(f"its owner's number is too large, and becomes {NOBODY}")
        uid, gid = (NOBODY if number >> 32 else number for number in (inode.uid, inode.gid))
        inode = inode._replace(uid=uid, gid=gid)
    if S_ISLNK(inode.mode) and (not 0 < len(inode.target) <= MAX_TARGET or b"\0" in inode.target):
        raise SourceError("its target is empty, too long, or has a zero byte in it")
    if max(map(abs, inode[5:8])) > MAX_TIME:
        atime, mtime, ctime = map(clamp_time, (inode.atime, inode.mtime, inode.ctime))
        inode = inode._replace(atime=atime, mtime=mtime, ctime=ctime)
    return with_xattrs(inode, member.xattrs, warn) if member.xattrs else inode
