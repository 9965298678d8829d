"""Commits and images as records, and their replay."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError

from ...errors import DamagedError
from ...index.manifest import Position
from ...index.rows import MAX_NUMBER, State
from ...index.tables import Index, Piece
from ..decoder import decode_record
from .header import COMMIT, IMAGE, PART, Header, digest_of
from .packs import JOURNAL, PACK_HEADER_SIZE, Found, PackFile, Packs

_PART_SIZE = 1 << 16
_MAX_PIECES = _PART_SIZE // 2


class Entry(NamedTuple):
    """A commit or an image as found in a pack. Its contents are not yet checked."""

    last: Found  # the COMMIT or IMAGE record
    parts: list[Found]
    drafts: list[Found]  # the data records between the entry before and this one
    unbroken: bool  # no unreadable bytes lie among them


def entry_records(kind: int, state: State, pieces: Iterable[Piece]) -> list[tuple[Header, bytes]]:
    """The records of a commit or image: any number of parts, then one of `kind` that makes them count."""
    bodies = [bytearray()]
    for table, deletes, blob in pieces:
        if len(bodies[-1]) >= _PART_SIZE:
            bodies.append(bytearray())
        bodies[-1] += varint.pack(table << 1 | deletes, len(blob)) + blob
    contents = [(PART, bytes(body)) for body in bodies[:-1]]
    contents.append((kind, varint.pack(*state, len(contents)) + bodies[-1]))
    return [
        (Header(kind, state.sequence, 0, 0, 0, len(content), len(content), digest_of(content)), content)
        for kind, content in contents
    ]


def find_entries(pack: PackFile, offset: int = 0) -> Iterator[Entry]:
    expected = max(offset, PACK_HEADER_SIZE)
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


def read_entry(packs: Packs, entry: Entry) -> tuple[State, list[Piece]]:
    """Raises DamagedError unless the entry is whole."""
    content = read_content(packs, entry.last)
    try:
        numbers, offset = varint.unpack(content, 0, len(State._fields) + 1)
    except CorruptDataError:
        raise DamagedError("a commit is cut short") from None
    state = State(*numbers[:-1])
    if numbers[-1] != len(entry.parts) or state.sequence != entry.last.header.id or max(state) > MAX_NUMBER:
        raise DamagedError("a part of a commit is missing")
    pieces = [piece for part in entry.parts for piece in split_pieces(read_content(packs, part))]
    return state, pieces + split_pieces(content[offset:])


def read_content(packs: Packs, found: Found) -> bytes:
    """Decode and check a record that has no context."""
    header, payload = packs[found.pack].record(found.offset, found.length)
    if header.kind >= PART and (header.codec or header.filter):
        raise DamagedError("a commit is encoded, which the format does not allow")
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
        read_entry(packs, entry)
        for draft in entry.drafts:
            read_content(packs, draft)
    except DamagedError:
        return False
    return entry.unbroken


def replay(packs: Packs, index: Index) -> tuple[State, Position]:
    """Apply the commits that follow the checkpoint. Returns the state reached, and where its commit ends.

    A commit is written only once the one before it is synced. So only the newest can be torn by a power cut,
    and it is then dropped; a flaw in any other is damage.
    """
    state, position = index.saved_state, index.resume
    commits: dict[int, Entry] = {}
    proven = state.sequence  # commits up to this one are known to have been synced
    for number in packs.numbers():
        if number < position.pack or packs[number].lane not in (JOURNAL, 0):
            continue
        for entry in find_entries(packs[number], position.offset if number == position.pack else 0):
            sequence = entry.last.header.id
            if entry.last.header.kind == IMAGE:
                proven = max(proven, sequence)
            elif sequence > state.sequence:
                commits[sequence] = entry  # a later try at the same commit replaces a torn one
                proven = max(proven, sequence - 1)
    newest = commits.get(proven + 1)
    for sequence in range(state.sequence + 1, proven + 1 + bool(newest and is_whole(packs, newest))):
        if sequence not in commits:
            raise DamagedError(f"commit {sequence} is missing from the packs")
        state, pieces = read_entry(packs, commits[sequence])
        for piece in pieces:
            index.apply(piece)
        last = commits[sequence].last
        position = Position(last.pack, last.offset + last.length)
        index.take_changes()
    return state, position
