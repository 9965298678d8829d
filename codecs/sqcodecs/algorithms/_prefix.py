"""Bytes to and from a prefix code, in which no code starts another, as in Huffman's and Fibonacci's."""

from collections import Counter

from .. import native
from ..errors import CorruptDataError
from ._bits import BitReader, BitWriter

MAX_LENGTH = 15

Codes = dict[int, tuple[int, int]]  # byte -> its code, and the code's length in bits

_native = native.load("prefix")


def count_bytes(data: bytes) -> dict[int, int]:
    """How often each byte occurs, for those that do, in the order of their values."""
    if _native:
        return {byte: count for byte, count in enumerate(memoryview(_native.count(data)).cast("Q")) if count}
    return dict(sorted(Counter(data).items()))


def pack(data: bytes, codes: Codes) -> bytes:
    if _native:
        return bytes(_native.pack(data, _table(codes)))
    writer = BitWriter()
    for byte in data:
        writer.write(*codes[byte])
    return writer.finish()


def unpack(payload: bytes | memoryview, codes: Codes, size: int) -> bytes:
    if _native:
        return bytes(_native.unpack(payload, _table(codes), size))
    byte_of = {code: byte for byte, code in codes.items()}
    reader = BitReader(payload)
    out = bytearray()
    for _ in range(size):
        code = length = 0
        while (code, length) not in byte_of:
            if length == MAX_LENGTH:
                raise CorruptDataError("the data holds a code that stands for no byte")
            code, length = code << 1 | reader.read(1), length + 1
        out.append(byte_of[code, length])
    reader.finish()
    return bytes(out)


def _table(codes: Codes) -> bytes:
    """The codes as native/_prefix.c takes them."""
    table = bytearray(3 * 256)
    for byte, (code, length) in codes.items():
        table[3 * byte : 3 * byte + 3] = length, code >> 8, code & 255
    return bytes(table)
