"""Hard links in a cpio. They share an inode's number, and the data comes with the first name, the last, or each."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from stat import S_ISREG

from .member import ArchiveError, Member

SAMPLE = 1 << 20  # old forms cut inode numbers short, so this much of the data must agree as well
_MEMORY = 512 << 20
_PER_PATH, _PER_FILE = 150, 900  # bytes
_IDENTITIES = count()  # shared, as several archives may come in a row


@dataclass(slots=True)
class _File:
    first: Member
    names_to_come: int
    paths: dict[bytes, None] = field(default_factory=dict)  # those that no later member has taken
    content: tuple[int, int] | None = None  # its size and a checksum, once it is packed
    identity: int | None = None  # if later names may bring the data again


class Links:
    def __init__(self) -> None:
        self._open: dict[tuple[int, ...], _File] = {}
        self._by_path: dict[bytes, _File] = {}
        self._memory = 0

    def forget(self, path: bytes) -> None:
        """A member is about to take this name."""
        if file := self._by_path.pop(path, None):
            del file.paths[path]
            self._memory -= _PER_PATH + len(path)

    def add(self, place: tuple[int, ...], links: int, member: Member, sample: bytes) -> Iterator[Member]:
        """Yields nothing for a name whose data may still come."""
        inode = member.inode
        key = (*place, inode.mode, inode.uid, inode.gid, inode.mtime, inode.device)
        if key not in self._open:
            self._open[key] = _File(Member(b"", inode), links)
            self._memory += _PER_FILE
        file = self._open[key]
        content = None if S_ISREG(inode.mode) and not inode.size else (inode.size, zlib.crc32(sample))
        if file.content is None:
            if content:
                file.content = content
                file.identity = next(_IDENTITIES) if file.names_to_come > 1 else None
                yield member._replace(other_paths=list(file.paths), identity=file.identity)
        elif content not in (None, file.content) or (content and not file.paths):
            yield member
            return
        elif content:
            yield member._replace(identity=file.identity)
        elif file.paths:
            yield member._replace(hard_link=next(iter(file.paths)), inode=inode._replace(size=0))
        else:
            yield member._replace(problem="is a hard link to a file that is no longer there")
            return
        self._note(file, member.path)
        if not file.names_to_come:
            yield from self._close(key)

    def still_empty(self) -> Iterator[Member]:
        """At the archive's end: the files that had names outside it, and no data."""
        for key in list(self._open):
            yield from self._close(key)

    def _note(self, file: _File, path: bytes) -> None:
        file.paths[path] = None
        file.names_to_come -= 1
        self._by_path[path] = file
        self._memory += _PER_PATH + len(path)
        if self._memory > _MEMORY:
            raise ArchiveError(f"its unmatched hard links are past the limit of {_MEMORY >> 20} MiB")

    def _close(self, key: tuple[int, ...]) -> Iterator[Member]:
        file = self._open.pop(key)
        self._memory -= _PER_FILE
        paths = list(file.paths)
        for path in paths:
            self.forget(path)
        if paths and file.content is None:
            yield file.first._replace(path=paths[0], other_paths=paths[1:])
