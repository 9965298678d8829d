"""Arithmetic coding: each bit is range-coded by how often 0 and 1 followed the same bytes and bits before.

After its first byte, a payload is a code for `sqz trace --range 0xFFFFFFFF --increment 16 --order LEVEL`.
"""

from .. import native
from ..errors import CorruptDataError
from ._counts import Counts
from ._range import RangeDecoder, RangeEncoder

ORDERS = range(3)

_native = native.load("arith")


def encode(data: bytes, level: int = 2) -> bytes:
    """`level` is the order: how many earlier bytes make a context."""
    if level not in ORDERS:
        raise ValueError(f"the level of arith is its context order, from 0 to 2, not {level}")
    code: bytes = _native.pack(data, level) if _native else _pack(data, level)
    return bytes([level]) + code


def decode(payload: bytes, size: int) -> bytes:
    if not payload or payload[0] not in ORDERS:
        raise CorruptDataError("the context order is not from 0 to 2")
    data: bytes = (_native.unpack if _native else _unpack)(payload[1:], payload[0], size)
    return data


def _pack(data: bytes, order: int) -> bytes:
    coder, counts = RangeEncoder(), Counts()
    context = 0
    for byte in data:
        counts.encode_byte(coder, context, byte)
        context = (context << 8 | byte) % 256**order
    return coder.finish()


def _unpack(code: bytes, order: int, size: int) -> bytes:
    coder, counts = RangeDecoder(code), Counts()
    context = 0
    out = bytearray()
    for _ in range(size):
        out.append(counts.decode_byte(coder, context))
        context = (context << 8 | out[-1]) % 256**order
    coder.finish()
    return bytes(out)
