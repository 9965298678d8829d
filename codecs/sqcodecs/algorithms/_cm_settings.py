"""The header of a `cm` payload, and how the encoder fills it in. Only the header's form is frozen."""

from array import array
from types import ModuleType
from typing import NamedTuple

from .. import varint
from ..context import Context
from ..errors import CorruptDataError
from ..registry import by_name

PRIMED_TEXT, TEXT, BINARY, NUMBERS = range(4)
MAX_STRIDE = 255
MAX_ROW = 65535

_TEXT_BYTES = bytes([*b"\t\n\r\x1b", *range(32, 256)])
_STUDY_UNIT = 256
_MOST_STUDY_STEPS = 15
_ALWAYS_STUDIED = 32 << 10


class Settings(NamedTuple):
    model: int
    stride: int = 1  # bytes in a record
    row: int = 1  # bytes in a row of records, as in a picture
    studied: int = 0  # bytes at the end of the bases that the model learns from first

    def pack(self) -> bytes:
        steps = ((self.studied - 1) // _STUDY_UNIT).bit_length() + 1 if self.studied else 0
        extra = {BINARY: (self.stride,), NUMBERS: (self.stride, self.row)}.get(self.model, ())
        return varint.pack(steps << 2 | self.model, *extra)

    @classmethod
    def unpack(cls, payload: bytes, context: Context) -> tuple["Settings", int]:
        (first,), start = varint.unpack(payload, 0, 1)
        model, steps = first & 3, first >> 2
        extra, start = varint.unpack(payload, start, max(model - TEXT, 0))
        settings = cls(model, *extra)
        if steps > _MOST_STUDY_STEPS or not (
            1 <= settings.stride <= MAX_STRIDE and 1 <= settings.row <= MAX_ROW
        ):
            raise CorruptDataError("the header of cm data is out of range")
        if model == PRIMED_TEXT and not context.dictionary:
            raise CorruptDataError("cm data needs a dictionary, and none was given")
        return settings._replace(studied=_studied(steps, context)), start


def candidates(data: bytes, level: int, context: Context, module: ModuleType) -> list[Settings]:
    """The settings that suit `data`: one for text, and otherwise those that only a trial can tell apart."""
    studied = _studied(_study_steps(data, level, context), context)
    text = Settings(PRIMED_TEXT if context.dictionary else TEXT, studied=studied)
    if _is_text(data):
        return [text]
    stride = _stride(data, module)
    row = _row(data, stride, module)
    binary = Settings(BINARY, stride if stride > 2 else 8, studied=studied)
    return [text, binary, Settings(NUMBERS, stride, row, studied)]


def _study_steps(data: bytes, level: int, context: Context) -> int:
    if level < 2 or not context.bases:
        return 0
    worth = len(data) * (2 if level == 2 else 16)
    if level == 2 and worth > _ALWAYS_STUDIED:
        # A near copy is nearly all long matches, which have no use for what was learnt.
        news = len(by_name("zstd").encode(data, 3, Context(None, context.bases)))
        worth = min(worth, max(32 * news, _ALWAYS_STUDIED))
    return min((worth // _STUDY_UNIT).bit_length() + 1, _MOST_STUDY_STEPS)


def _is_text(data: bytes) -> bool:
    """NULs are left out of the count: they pad and separate text too."""
    glance = data[:: len(data) // 1021 | 1].replace(b"\0", b"")
    if len(glance.translate(None, _TEXT_BYTES)) * 24 > len(glance):
        return False
    return data[-512:].decode(errors="replace").count("\ufffd") < 64


def _stride(data: bytes, module: ModuleType) -> int:
    start = len(data) // 2
    sums = array("I", module.unlikeness(data, start, min(len(data) - start, 8192), min(start, 64)))
    if not sums:
        return 1
    near_enough = min(sums) + (max(sums) - min(sums)) // 8
    return next(distance for distance, each in enumerate(sums, 1) if each <= near_enough)


def _row(data: bytes, stride: int, module: ModuleType) -> int:
    """The distance, beyond the nearest records, at which the data is most like itself."""
    nearest, farthest = 8 * stride, min(len(data) // 32, 16384)
    if farthest <= nearest:
        return 2 * stride
    count = min(len(data) // 8, 1024)
    windows = [array("I", module.unlikeness(data, len(data) * n // 4, count, farthest)) for n in (1, 2, 3)]
    sums = list(map(sum, zip(*windows, strict=True)))[nearest:]
    return nearest + 1 + sums.index(min(sums))


def _studied(steps: int, context: Context) -> int:
    return min(_STUDY_UNIT << steps - 1, sum(map(len, context.bases))) if steps else 0
