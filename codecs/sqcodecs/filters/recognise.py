"""Guesses from a few windows of a block which filters will pay. Most chunks have no header to go by."""

import re
from collections.abc import Iterator

from ..registry import by_name
from .branches import X86_REFERENCE
from .catalogues import MAGIC
from .filter import PLANES, Filter, arm64, delta, gettext, planes, x86

_SMALLEST_BLOCK = 1024
_GLANCE = 251  # bytes looked at to rule out text
_TEXT_BYTES = bytes([*b"\t\n\r\x1b", *range(32, 256)])
_STRIDES = (*range(1, 17), 20, 24, 28, 32, 40, 48, 64)
_WIDTHS = (8, 4, 3, 2, 1)
_BYTES_PER_REFERENCE = 400  # code has one in 30 to 100 bytes, noise one in 20,000
_WORTHWHILE = 0.93  # of the unfiltered size


def suggest(data: bytes) -> list[Filter]:
    """At most two filters that are worth a trial on `data`, the likeliest first."""
    if data.startswith(MAGIC):
        return [gettext()]
    if len(data) < _SMALLEST_BLOCK or _is_mostly_text(data):
        return []
    code = _branch_filter(b"".join(_windows(data, 32, 512, 4)))
    return [code] if code else _sample_filters(data)


def _is_mostly_text(data: bytes) -> bool:
    glance = data[:: len(data) // _GLANCE | 1]
    if len(glance.translate(None, _TEXT_BYTES)) * 64 > len(glance):
        return False
    # A bright picture has no control bytes either, but its high bytes are not UTF-8.
    middle = data[len(data) // 2 : len(data) // 2 + _GLANCE]
    return middle.decode(errors="replace").count("\ufffd") * 4 < _GLANCE


def _windows(data: bytes, count: int, size: int, alignment: int) -> list[bytes]:
    """Evenly spread pieces, whose starts and lengths are multiples of `alignment`."""
    step = len(data) // count
    if step <= size:
        return [data]
    step -= step % alignment
    size -= size % alignment
    first = (step - size) // 2 // alignment * alignment
    return [data[start : start + size] for start in range(first, first + count * step, step)]


def _branch_filter(sample: bytes) -> Filter | None:
    enough = max(len(sample) // _BYTES_PER_REFERENCE, 8)
    # Near calls (BL), beside enough 64-bit moves and loads to tell them from a table of numbers.
    tops = sample[3::4]
    calls = tops.count(0x94) + tops.count(0x97)
    if calls >= enough and (tops.count(0xAA) + tops.count(0xF9)) * 16 > len(tops):
        return arm64()
    operands = re.findall(X86_REFERENCE + rb"(..[\x00-\x3f]\x00|..[\xc0-\xff]\xff)", sample, re.DOTALL)
    # 0x48 and 0x89 are the commonest prefix and opcode.
    if len(set(operands)) >= enough and (sample.count(0x48) + sample.count(0x89)) * 64 > len(sample):
        return x86()
    return None


def _sample_filters(data: bytes) -> list[Filter]:
    stride = _row_length(b"".join(_windows(data, 4, 1024, 1)))
    if stride is None:
        return []
    sample = b"".join(_windows(data, 4, 4096, stride))
    limit = _cost(sample) * _WORTHWHILE
    trials = sorted((_filtered_cost(sample, each), each) for each in _candidates(sample, stride))
    best_of_kind: dict[int, Filter] = {}
    for cost, candidate in trials:
        if cost < limit:
            best_of_kind.setdefault(candidate.id, candidate)
    return list(best_of_kind.values())


def _row_length(sample: bytes) -> int | None:
    """The shortest distance at which bytes are about as alike as at any; None for noise."""
    bits = int.from_bytes(sample, "little")
    unlike = {stride: (bits ^ bits >> 8 * stride).bit_count() for stride in _STRIDES}
    least = min(unlike.values())
    if least > 3.85 * len(sample):
        return None
    margin = (max(unlike.values()) - least) // 8
    return next(stride for stride in _STRIDES if unlike[stride] <= least + margin)


def _candidates(sample: bytes, stride: int) -> Iterator[Filter]:
    columns = [int.from_bytes(sample[column::stride], "little") for column in range(stride)]
    noise = [(column ^ column >> 8).bit_count() for column in columns]
    if stride > 1:
        yield planes(stride)
    for width in _WIDTHS:
        if stride % width:
            continue
        # A sample starts where a noisy low byte follows the calm high byte of the sample before.
        rises = [sum(noise[at] - noise[at - 1] for at in range(skip, stride, width)) for skip in range(width)]
        skip = rises.index(max(rises))
        for order in (1, 2):
            yield delta(stride, width, order, skip)
            if stride > 1:
                yield planes(stride, width, order, skip)


def _filtered_cost(sample: bytes, candidate: Filter) -> int:
    filtered = candidate.apply(sample)
    if candidate.id != PLANES:
        return _cost(filtered)
    # In a whole block each plane is long enough to get its own statistics.
    length = max(len(filtered) // candidate.stride, 1024)
    return sum(_cost(filtered[start : start + length]) for start in range(0, len(filtered), length))


def _cost(sample: bytes) -> int:
    return len(by_name("zstd").encode(sample, 1))
