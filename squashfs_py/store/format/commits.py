"""Commits, and images of the tree, as records."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError
from sqcodecs.registry import by_name

from ...errors import DamagedError
from ...index.columns import uncompressed
from ...index.rows import MAX_NUMBER, STATE_NUMBERS, State
from ...index.tables import Checkpoint, Index, Piece
from .content import decode_record
from .header import COMMIT, IMAGE, PART, Header, digest_of
from .packs import JOURNAL, Found, PackFile, Packs
from .patch import unpack_patch
from .policy_ids import PATCH

_PART_SIZE = 1 << 16
_MAX_PIECES = _PART_SIZE // 2
_SOLID_PART_SIZE = 1 << 19  # which shrinks to about the other, so damage costs no more
_SOLID_LEVEL = 13
_ZSTD = by_name("zstd")


class Entry(NamedTuple):
    """A commit or an image as found in a pack. Its contents are not yet checked."""

    last: Found  # the COMMIT or IMAGE record
    parts: list[Found]
    drafts: list[Found]  # the data records between the entry before and this one
    unbroken: bool  # no unreadable bytes lie among them


def entry_records(
    kind: int, state: State, pieces: Iterable[Piece], *, solid: bool = False
) -> Iterator[tuple[Header, bytes]]:
    """The records of a commit or image: any number of parts, then one of `kind` that makes them count.

    If `solid`, each record is compressed as a whole, rather than each piece.
    """

    def record(kind: int, content: bytes) -> tuple[Header, bytes]:
        codec, payload = (_ZSTD.id, _ZSTD.encode(content, _SOLID_LEVEL)) if solid else (0, content)
        return Header(
            kind, state.sequence, 0, codec, 0, len(content), len(payload), digest_of(content)
        ), payload

    body, count, parts = bytearray(), 0, 0
    for table, deletes, blob in pieces:
        if len(body) >= (_SOLID_PART_SIZE if solid else _PART_SIZE) or count == _MAX_PIECES:
            yield record(PART, bytes(body))
            body, count, parts = bytearray(), 0, parts + 1
        block = uncompressed(blob) if solid else blob
        body += varint.pack_common(table << 1 | deletes, len(block)) + block
        count += 1
    yield record(kind, varint.pack(*state.numbers, parts) + body)


def image_records(state: State, index: Index, checkpoint: Checkpoint) -> Iterator[tuple[Header, bytes]]:
    """Only a repair reads an image, and then all of it. So nothing is lost by making it solid."""
    return entry_records(IMAGE, state, index.tree_pieces(checkpoint), solid=checkpoint.dense)


def find_entries(pack: PackFile, offset: int = 0) -> Iterator[Entry]:
    expected = max(offset, pack.start)
    parts: list[Found] = []
    drafts: list[Found] = []
    unbroken = pack.lane == JOURNAL
    for found in pack.scan(offset):
        unbroken &= found.offset == expected
        expected = found.offset + found.length
        if found.header.kind in (COMMIT, IMAGE):
            yield Entry(
                found, [part for part in parts if part.header.id == found.header.id], drafts, unbroken
            )
            parts, drafts, unbroken = [], [], True
        else:
            (parts if found.header.kind == PART else drafts).append(found)


def read_entry(packs: Packs, entry: Entry) -> tuple[State, Iterator[Piece]]:
    """It or its pieces raise DamagedError unless the entry is whole. They are read one part at a time."""
    content = read_content(packs, entry.last)
    try:
        numbers, offset = varint.unpack(content, 0, STATE_NUMBERS + 1)
    except CorruptDataError:
        raise DamagedError("a commit is cut short") from None
    state = State.from_numbers(numbers[:-1])
    if numbers[-1] != len(entry.parts) or state.sequence != entry.last.header.id or max(state) > MAX_NUMBER:
        raise DamagedError("a part of a commit is missing")
    bodies = chain((read_content(packs, part) for part in entry.parts), [content[offset:]])
    return state, chain.from_iterable(map(split_pieces, bodies))


def read_content(packs: Packs, found: Found) -> bytes:
    """Decode and check a record that has no context."""
    header, payload = packs[found.pack].record(found.offset, found.length)
    if header.kind >= PART and (header.codec > _ZSTD.id or header.filter):
        raise DamagedError("a commit is encoded in a way that the format does not allow")
    return decode_record(header, payload)


def split_pieces(content: bytes) -> list[Piece]:
    pieces: list[Piece] = []
    offset = 0
    while offset < len(content):
        try:
            (tag, length), offset = varint.unpack(content, offset, 2)
        except CorruptDataError:
            raise DamagedError("a commit is cut short") from None
        if not 0 < length <= len(content) - offset or len(pieces) >= _MAX_PIECES:
            raise DamagedError(
                f"a commit has an empty or cut piece, or more than {_MAX_PIECES} in one record"
            )
        pieces.append(Piece(tag >> 1, bool(tag & 1), content[offset : offset + length]))
        offset += length
    return pieces


def is_whole(packs: Packs, entry: Entry) -> bool:
    """Whether everything that shared a commit's sync reached the disk."""
    try:
        for _ in read_entry(packs, entry)[1]:
            pass
        for draft in entry.drafts:
            if draft.header.codec == PATCH:
                unpack_patch(*packs[draft.pack].record(draft.offset, draft.length))
            else:
                read_content(packs, draft)
    except DamagedError:
        return False
    return entry.unbroken
