"""Reads a .sq file: a tree, a tar or cpio, or any other file. Its seals are all checked before the first member."""

import stat
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from typing import BinaryIO, NamedTuple, TypeVar, cast

from sqcodecs.archive.description import Entry
from sqcodecs.archive.members import Item, read_tree
from sqcodecs.archive.unpack import decode_tree
from sqcodecs.errors import CodecError
from sqcodecs.frame.blob import decode_blob, tally_blob
from sqcodecs.frame.blocks import Block
from sqcodecs.frame.header import joined_files, read_header
from sqcodecs.frame.tally import Tally
from sqcodecs.frame.wire import Reader

from ....index.rows import Inode, is_valid_name
from .defaults import default_inode, default_name
from .member import ArchiveError, Member, cut_chunks
from .pieces import Slice
from .sequential import SequentialReader
from .stream import Stream

T = TypeVar("T")

_MAX_ENTRIES = 1 << 22
_PROBE = 1 << 20  # holds a block of bzip2


class _Blob(NamedTuple):
    position: int
    checksum: int  # of all before it, which its seals go on from
    size: int = 0


class SqReader:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._sizes = array("Q")  # of each blob in a tree
        self._linked: dict[bytes, int] = {}  # the identity of each path that a hard link names
        self._copied: set[bytes] = set()
        self._blobs: dict[bytes, _Blob] = {}  # of those two kinds of path, to read them again
        with _own_errors():
            reader = Reader(Slice(file, 0))
            self._header = read_header(reader)
            self._body = _Blob(reader.position, reader.checksum)
            self.total_bytes = self._survey(reader) if self._header.is_directory else _joined_size(reader)

    def members(self) -> Iterator[Member]:
        return self._tree() if self._header.is_directory else self._single()

    def _single(self) -> Iterator[Member]:
        content = Stream(self._joined_content())
        if _is_archive(content.peek(_PROBE)):
            yield from SequentialReader(content).members()
            return
        name = self._header.name if is_valid_name(self._header.name) else default_name(self._file)
        inode = default_inode(self._file)._replace(size=self.total_bytes)
        yield Member(name, inode, chunks=partial(cut_chunks, content.read, [(0, inode.size)]))

    def _joined_content(self) -> Iterator[bytes]:
        reader = self._reader(self._body)
        with _own_errors():
            for _ in joined_files(reader):
                yield from decode_blob(reader, None, Tally())

    def _survey(self, reader: Reader) -> int:
        entries = 0
        for part in read_tree(reader, Tally()):
            if (entries := entries + isinstance(part, Item)) > _MAX_ENTRIES:
                raise ArchiveError(f"is past the limit of {_MAX_ENTRIES} files")
            if isinstance(part, Block):
                self._sizes[-1] += part.size
            elif part and part.copy_of is not None:
                self._copied.add(part.copy_of)
            elif part and part.entry.is_hard_link:
                self._linked.setdefault(part.entry.target, len(self._linked))
            elif part and part.entry.has_content:
                self._sizes.append(0)
        reader.check_end()
        return sum(self._sizes)

    def _tree(self) -> Iterator[Member]:
        reader, sizes = self._reader(self._body), iter(self._sizes)
        blobs: dict[int, _Blob] = {}  # of the items that have been read ahead

        def noting_blobs() -> Iterator[Item | Block | None]:
            for part in read_tree(reader, Tally()):
                if isinstance(part, Item) and part.entry.has_content and part.copy_of is None:
                    blobs[id(part)] = _Blob(reader.position, reader.checksum, next(sizes, 0))
                yield part

        parts = _with_own_errors(decode_tree(noting_blobs(), None))
        for item in parts:
            if not isinstance(item, Item):  # the content of a file that was left out
                continue
            entry = item.entry
            if entry.kind != stat.S_IFREG:
                target = entry.target if entry.kind == stat.S_IFLNK else b""
                yield Member(entry.path, _inode(entry)._replace(target=target))
            elif blob := blobs.pop(id(item), None):
                content = takewhile(lambda part: part is not None, parts)
                yield self._file_member(entry, blob, cast(Iterator[bytes], content))
            elif blob := self._blobs.get(item.copy_of or entry.target):
                yield self._file_member(entry, blob, self._content(blob))
            else:
                yield Member(entry.path, _inode(entry), problem="is a hard link to no file before it")

    def _file_member(self, entry: Entry, blob: _Blob, content: Iterator[bytes]) -> Member:
        if entry.path in self._copied or entry.path in self._linked:
            self._blobs[entry.path] = blob
        return Member(
            entry.path,
            _inode(entry)._replace(size=blob.size),
            chunks=partial(cut_chunks, Stream(content).read, [(0, blob.size)]),
            identity=self._linked.get(entry.target or entry.path),
        )

    def _reader(self, blob: _Blob) -> Reader:
        return Reader(Slice(self._file, blob.position), blob.position, blob.checksum)

    def _content(self, blob: _Blob) -> Iterator[bytes]:
        return _with_own_errors(decode_blob(self._reader(blob), None, Tally()))


def _joined_size(reader: Reader) -> int:
    tally = Tally()
    for _ in joined_files(reader):
        tally_blob(reader, tally)
    return tally.size


def _is_archive(start: bytes) -> bool:
    try:
        return SequentialReader(Stream([start])).is_archive
    except ArchiveError:  # it only starts as some compressor's output does
        return False


def _inode(entry: Entry) -> Inode:
    mode, time, uid, gid = entry.attributes
    return Inode(mode, uid, gid, 1, 0, time, time, time)


@contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except CodecError as error:
        raise ArchiveError(str(error)) from None


def _with_own_errors(parts: Iterator[T]) -> Iterator[T]:
    with _own_errors():
        yield from parts
