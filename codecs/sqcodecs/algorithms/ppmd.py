"""PPMd variant H with the range coder of 7-Zip.

The payload is the model's order in one byte, then the coder's stream without its leading zero byte.
"""

import re

import pyppmd

from ..errors import CorruptDataError, UnavailableCodecError

_ORDERS = range(2, 65)
_SHORTEST_PAYLOAD = 5
_PIECE = 1 << 13  # the library's encoder holds the GIL: let other threads in between pieces

# Earlier releases drop bytes while encoding, and corrupt the heap on a truncated stream.
_SAFE_RELEASE = (1, 3, 3)
_RELEASE = tuple(int(number) for number in re.findall(r"\d+", pyppmd.__version__)[:3])


def encode(data: bytes, level: int = 12) -> bytes:
    """The level is the model's order: how many bytes, 2 to 64, predict the next."""
    _require_safe_library()
    if level not in _ORDERS:
        raise ValueError(f"ppmd has levels {_ORDERS[0]} to {_ORDERS[-1]}, not {level}")
    encoder = pyppmd.Ppmd7Encoder(level, _model_memory(len(data)))
    pieces = [encoder.encode(data[start : start + _PIECE]) for start in range(0, len(data), _PIECE)]
    stream = b"".join([*pieces, encoder.flush(endmark=False)])
    return bytes([level]) + stream[1:]


def decode(payload: bytes, size: int) -> bytes:
    _require_safe_library()
    if len(payload) < _SHORTEST_PAYLOAD or payload[0] not in _ORDERS:
        raise CorruptDataError("ppmd data is damaged")
    # One decoder, one call: the library is at its weakest when a stream is resumed.
    decoder = pyppmd.Ppmd7Decoder(payload[0], _model_memory(size))
    try:
        data: bytes = decoder.decode(b"\0" + payload[1:], size)
    except (pyppmd.PpmdError, ValueError):
        raise CorruptDataError("ppmd data is damaged") from None
    if len(data) != size:
        raise CorruptDataError("ppmd data ends before its declared size")
    return data


def _model_memory(size: int) -> int:
    """Part of the format: the model starts afresh when this is used up, on both sides at the same byte."""
    return min((1 << 20) + 32 * size, 128 << 20)


def _require_safe_library() -> None:
    if _RELEASE and _RELEASE < _SAFE_RELEASE:
        raise UnavailableCodecError(
            f"pyppmd {pyppmd.__version__} can lose data; install pyppmd 1.3.3 or later"
        )
