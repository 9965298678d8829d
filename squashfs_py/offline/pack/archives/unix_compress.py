"""The `.Z` files of `compress`: LZW, without a checksum or an end mark."""

from collections.abc import Generator, Iterator

from .inflating import damaged
from .member import exactly
from .stream import PIECE, Stream

MAGIC = b"\x1f\x9d"

_CLEAR = 256
_MAY_CLEAR = 0x80
_FIRST_WIDTH = 9
_MAX_TAIL = 256  # whole phrases could take 2 GB, so a long one is an earlier phrase and a tail


def decode(source: Stream) -> Iterator[bytes]:
    settings = exactly(source.read, 3)[2]
    if not _FIRST_WIDTH <= (widest := settings & 31) <= 16:
        raise damaged("its codes are not 9 to 16 bits wide")
    clear = _CLEAR if settings & _MAY_CLEAR else -1
    while (yield from _until_cleared(source, widest, clear)):
        pass


def _until_cleared(source: Stream, widest: int, clear: int) -> Generator[bytes, None, bool]:
    """Returns whether more follows. Codes come in groups of eight, and a new width starts a new group."""
    tails = [bytes([byte]) for byte in range(256)] + [b""] * (clear == _CLEAR)
    heads = [0] * len(tails)  # the phrase that comes before each tail; 0 for none
    width, capacity = _FIRST_WIDTH, 1 << widest
    output = bytearray()
    previous, phrase = -1, b""
    while group := source.read(width):
        bits, mask = int.from_bytes(group, "little"), (1 << width) - 1
        for shift in range(0, 8 * len(group) - width + 1, width):
            code, count = bits >> shift & mask, len(tails)
            if code == clear:
                yield bytes(output)
                return True
            if code < count:
                phrase = _spelled(code, heads, tails) if heads[code] else tails[code]
            elif code == count < capacity and phrase:
                phrase += phrase[:1]
            else:
                raise damaged("a code is not in the table")
            output += phrase
            if previous >= 0 and count < capacity:
                is_full = len(tails[previous]) == _MAX_TAIL
                heads.append(previous if is_full else heads[previous])
                tails.append(phrase[:1] if is_full else tails[previous] + phrase[:1])
                if count == mask and width < max(widest, _FIRST_WIDTH + 1):  # so 9 bits do grow, once
                    previous, width = code, width + 1
                    break
            previous = code
        if len(output) >= PIECE:
            yield bytes(output)
            output.clear()
    yield bytes(output)
    return False


def _spelled(code: int, heads: list[int], tails: list[bytes]) -> bytes:
    parts = []
    while code:
        parts.append(tails[code])
        code = heads[code]
    return b"".join(reversed(parts))
