"""Reading what is left of a commit or an image."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import inf

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError

from ...errors import DamagedError
from ...index.rows import MAX_NUMBER, STATE_NUMBERS, State
from ...index.schemas import IMAGE_TABLES
from ...index.tables import Piece
from ...store.format.commits import find_entries, is_whole, read_content, split_pieces
from ...store.format.packs import JOURNAL, Packs
from .ranges import END, START, Bound, Segment, after
from .survey import Layer


class Remains:
    """Its pieces, with None for any number that are lost. They are read one part at a time: a part may expand."""

    def __init__(self, packs: Packs, layer: Layer) -> None:
        self.state: State | None = None
        self._packs = packs
        self._layer = layer
        self._declared_parts = -1
        self._last_pieces: Sequence[Piece | None] = [None]
        if layer.last:
            with suppress(DamagedError, CorruptDataError):
                content = read_content(packs, layer.last)
                numbers, offset = varint.unpack(content, 0, STATE_NUMBERS + 1)
                if numbers[0] == layer.sequence and max(numbers) <= MAX_NUMBER:
                    self.state, self._declared_parts = State.from_numbers(numbers[:-1]), numbers[-1]
                    self._last_pieces = split_pieces(content[offset:])

    def __iter__(self) -> Iterator[Piece | None]:
        if self._declared_parts != len(self._layer.parts) and None not in self._found():
            yield None
        yield from self._found()

    def _found(self) -> Iterator[Piece | None]:
        layer = self._layer
        end = self._packs.start if layer.is_image else 0
        for part in layer.parts:
            if end and part.offset != end:
                yield None
            end = part.offset + part.length
            try:
                yield from split_pieces(read_content(self._packs, part))
            except DamagedError:
                yield None
        if end and layer.last and layer.last.offset != end:
            yield None
        yield from self._last_pieces

    def segments(self) -> Iterator[Segment | None]:
        """An image's rows are in order, so pieces that lie side by side also say that nothing is between them."""
        low: Bound | None = START
        for piece in self:
            segment = None
            if piece and not piece.deletes and piece.table in IMAGE_TABLES:
                with suppress(DamagedError):
                    keys, values = IMAGE_TABLES[piece.table].unpack_rows(piece.blob)
                    first = piece.table, keys[0]
                    segment = Segment(
                        min(low or first, first), after(piece.table, keys[-1]), piece.table, keys, values
                    )
            yield segment
            low = segment.high if segment else None
        if low:
            yield Segment(low, END)


def reached_the_disk(packs: Packs, layer: Layer) -> bool:
    """Whether a commit is whole, with all the drafts that shared its sync."""
    for entry in find_entries(packs[layer.pack]):
        if entry.last == layer.last:
            return is_whole(packs, entry._replace(unbroken=layer.unbroken))
    return False


def start_of_tail(packs: Packs, number: int) -> float:
    """Where a journal's last whole commit ends. Infinity for any other pack."""
    with suppress(DamagedError):
        if packs[number].lane == JOURNAL or packs[number].salt:
            newest_first = reversed(list(find_entries(packs[number])))
            ends = (entry.last.offset + entry.last.length for entry in newest_first if is_whole(packs, entry))
            return next(ends, 0)
    return inf
