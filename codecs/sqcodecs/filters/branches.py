"""Makes the relative addresses in machine code absolute, so that references to one target look alike."""

import re
import struct
from collections import Counter

from .. import native

ORIGIN_LIMIT = 1 << 32

_native = native.load("filters")

# A call, or an opcode whose ModRM byte says "relative to the instruction pointer". Jumps stay as they are:
# their targets seldom repeat, and their distances are short.
X86_REFERENCE = (
    rb"(?:\xe8|[\x10\x11\x28\x2e\x2f\x39\x3b\x54\x57\x58\x59\x5c\x5e\x6f\x7e\x89\x8b\x8d\xff]"
    rb"[\x05\x0d\x15\x1d\x25\x2d\x35\x3d])"
)
_PROBES = 24
_PROBE_SIZE = 24


def x86(data: bytes, origin: int, forward: bool) -> bytes:
    if _native:
        converted: bytes = _native.x86(data, origin, forward)
        return converted
    out = bytearray(data)
    # Three bytes of a far operand are passed over too: a conversion among them could make it look near.
    for found in re.finditer(X86_REFERENCE + rb"(?:(...[\x00\xff])|...(?=.))", data, re.DOTALL):
        if operand := found[1]:
            end = found.end()
            low = int.from_bytes(operand[:3], "little" if forward else "big")
            address = (operand[3] & 1) << 24 | low
            address += origin + end if forward else -origin - end
            out[end - 4 : end - 1] = (address & 0xFFFFFF).to_bytes(3, "big" if forward else "little")
            out[end - 1] = 0xFF if address >> 24 & 1 else 0
    return bytes(out)


def arm64(data: bytes, origin: int, forward: bool) -> bytes:
    if _native:
        converted: bytes = _native.arm64(data, origin, forward)
        return converted
    out = bytearray(data)
    sign = 1 if forward else -1
    for index, (word,) in enumerate(struct.iter_unpack("<I", data[: len(data) & ~3])):
        here = origin + 4 * index
        if word >> 26 == 0x25:  # BL
            word = 0x94000000 | (word + sign * (here >> 2)) & 0x3FFFFFF
        elif word & 0x9F000000 == 0x90000000:  # ADRP
            page = ((word >> 3 & 0x1FFFFC | word >> 29 & 3) + sign * (here >> 12)) & 0x1FFFFF
            word = word & 0x9F00001F | (page & 3) << 29 | page >> 2 << 5
        else:
            continue
        struct.pack_into("<I", out, 4 * index, word)
    return bytes(out)


def matching_origin(data: bytes, base: bytes) -> int:
    """The origin that gives the code in `base` the addresses of its copy in `data`; 0 if none is found."""
    shifts: Counter[int] = Counter()
    for start in range(0, len(data) - _PROBE_SIZE, max(len(data) // _PROBES, _PROBE_SIZE)):
        probe = data[start : start + _PROBE_SIZE]
        # Padding and stock sequences occur all over, and would vote at random.
        if len(set(probe)) < _PROBE_SIZE // 2:
            continue
        known = (shift for shift in shifts if shift <= start and base.startswith(probe, start - shift))
        if (shift := next(known, None)) is not None:
            shifts[shift] += 1
        elif (found := base.find(probe)) >= 0:
            shifts[start - found] += 1
    shift, votes = shifts.most_common(1)[0] if shifts else (0, 0)
    return shift % ORIGIN_LIMIT if votes > 1 else 0
