"""Shrink and Implode, the methods of PKZIP 1."""

from collections.abc import Iterator

from ..inflating import damaged
from ..member import TruncatedError
from ..stream import PIECE, Stream

_CONTROL, _WIDEN, _PRUNE = 256, 1, 2
_FIRST_FREE, _CODES = 257, 1 << 13
_SPARE_PRUNINGS = 16  # each costs a pass over the table, so more must be earned by codes
_LARGE_WINDOW, _CODED_LITERALS = 2, 4  # flags
_WINDOW = 8192

_Tree = dict[int, int]  # symbols by their code, which has a 1 put before it


class _Bits:
    def __init__(self, source: Stream) -> None:
        self._source = source
        self._held = self._count = 0

    def read(self, width: int) -> int:
        if self._count < width:
            more = self._source.read(16)
            self._held |= int.from_bytes(more, "little") << self._count
            self._count += 8 * len(more)
            if self._count < width:
                raise TruncatedError
        value = self._held & (1 << width) - 1
        self._held >>= width
        self._count -= width
        return value

    def symbol(self, tree: _Tree) -> int:
        code = 1
        while code not in tree:
            code = code << 1 | self.read(1) ^ 1
        return tree[code]


def unshrunk(source: Stream) -> Iterator[bytes]:
    """LZW that makes room by dropping the phrases which no other one extends. It does not mark its end."""
    bits, width = _Bits(source), 9
    parents: dict[int, int] = {}
    endings = bytearray(_CODES)
    free = iter(range(_FIRST_FREE, _CODES))
    previous, phrase, credit = -1, b"", 0
    while True:
        code = bits.read(width)
        if code != _CONTROL:
            if previous >= 0 and (new := next(free, 0)):
                parents[new], endings[new] = previous, phrase[0]
                phrase = _spelled(code, parents, endings)
                endings[new] = phrase[0]
            else:
                phrase = _spelled(code, parents, endings)
            previous, credit = code, credit + 1
            yield phrase
        elif (order := bits.read(width)) == _WIDEN and 1 << width < _CODES:
            width += 1
        elif order == _PRUNE and (credit := credit - 16) > -16 * _SPARE_PRUNINGS:
            extended = set(parents.values())
            parents = {each: parent for each, parent in parents.items() if each in extended}
            free = iter([each for each in range(_FIRST_FREE, _CODES) if each not in parents])
        else:
            raise damaged("an unknown order")


def _spelled(code: int, parents: dict[int, int], endings: bytearray) -> bytes:
    backwards = bytearray()
    while code >= _CONTROL:
        if code not in parents or len(backwards) > _CODES:
            raise damaged("a code is not in the table")
        backwards.append(endings[code])
        code = parents[code]
    backwards.append(code)
    return bytes(backwards[::-1])


def exploded(source: Stream, flags: int, size: int) -> Iterator[bytes]:
    """LZ77 under fixed prefix codes."""
    bits = _Bits(source)
    literals = _tree(bits, 256) if flags & _CODED_LITERALS else None
    lengths, distances = _tree(bits, 64), _tree(bits, 64)
    low_bits, shortest = 7 if flags & _LARGE_WINDOW else 6, 3 if literals else 2
    window = bytearray(_WINDOW)  # what lies before the start counts as zeros
    while size > 0:
        while len(window) < _WINDOW + min(size, PIECE):
            if bits.read(1):
                window.append(bits.symbol(literals) if literals else bits.read(8))
                continue
            distance = 1 + bits.read(low_bits) + (bits.symbol(distances) << low_bits)
            length = bits.symbol(lengths)
            length += shortest + (bits.read(8) if length == 63 else 0)
            start = len(window) - distance
            window += (window[start : start + length] * (length // distance + 1))[:length]
        yield bytes(window[_WINDOW:])
        size -= len(window) - _WINDOW
        del window[:-_WINDOW]


def _tree(bits: _Bits, symbols: int) -> _Tree:
    runs = [bits.read(8) for _ in range(bits.read(8) + 1)]
    widths = [run % 16 + 1 for run in runs for _ in range(run // 16 + 1)]
    if len(widths) != symbols or sum(1 << 16 - width for width in widths) != 1 << 16:
        raise damaged("a table of codes is not complete")
    tree, code = {}, 1 << 16
    for symbol in sorted(range(symbols), key=widths.__getitem__):
        tree[code >> 16 - widths[symbol]] = symbol
        code += 1 << 16 - widths[symbol]
    return tree
