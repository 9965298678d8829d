"""Undoes the filters that keep the length of the data."""

import lzma
import re
import struct
from array import array
from collections.abc import Callable, Iterator

from ..stream import Stream

_PIECE = 1 << 16  # the most that a plain chunk of LZMA2 holds
_WORD = struct.Struct("<I")
_MASK = 0xFFFFFFFF
_ARM64_OPCODE = re.compile(rb"[\x94-\x97\x90\xb0\xd0\xf0]")  # the highest byte of BL or ADRP
_RISCV_OPCODE = re.compile(rb"[\xef\x17\x97]")  # the lowest byte of JAL or AUIPC

# Converts in place, given the position of the first byte. Returns how many bytes are final.
Convert = Callable[[bytearray, int], int]


def by_liblzma(source: Stream, options: dict[str, int]) -> Iterator[bytes]:
    """liblzma runs a filter only behind LZMA2, so the data is dressed as its plain chunks."""
    chain = [options, {"id": lzma.FILTER_LZMA2, "dict_size": _PIECE}]
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=chain)
    while data := source.some(_PIECE):
        yield decompressor.decompress(b"\1" + (len(data) - 1).to_bytes(2, "big") + data)
    yield decompressor.decompress(b"\0")


def converted(source: Stream, convert: Convert, position: int = 0) -> Iterator[bytes]:
    data = bytearray()
    while more := source.some(_PIECE):
        data += more
        done = convert(data, position)
        yield bytes(data[:done])
        del data[:done]
        position += done
    yield bytes(data)


def swap(type_code: str, data: bytearray, position: int) -> int:
    words = array(type_code)
    done = len(data) - len(data) % words.itemsize
    words.frombytes(data[:done])
    words.byteswap()
    data[:done] = words.tobytes()
    return done


def arm64(data: bytearray, position: int) -> int:
    """Here, as Python's lzma module refuses this filter and the next, whatever its library can do."""
    for found in _ARM64_OPCODE.finditer(data[3::4]):
        at = 4 * found.start()
        (word,) = _WORD.unpack_from(data, at)
        if word >> 26 == 0x25:
            word = 0x94000000 | (word - (position + at >> 2)) & 0x3FFFFFF
        else:
            page = word >> 3 & 0x1FFFFC | word >> 29 & 3
            if 0x20000 <= page < 0x1E0000:  # only those within 512 MiB were converted
                continue
            page = (page - (position + at >> 12) + 0x20000) % 0x40000 - 0x20000
            word = word & 0x9F00001F | (page & 3) << 29 | (page & 0x1FFFFC) << 3
        _WORD.pack_into(data, at, word)
    return len(data) & ~3


def riscv(data: bytearray, position: int) -> int:
    end = max(len(data) - 6 & ~1, 0)  # a pair of instructions must fit
    done = 0
    for found in _RISCV_OPCODE.finditer(data[:end:2]):
        if (at := 2 * found.start()) >= done:
            done = at + (_riscv_jump if data[at] == 0xEF else _riscv_pair)(data, at, position + at)
    return max(done, end)


def _riscv_jump(data: bytearray, at: int, here: int) -> int:
    """Returns how far to go on, as does the next."""
    if data[at + 1] & 0x0D:  # it links to neither ra nor t0, so it is no call
        return 2
    offset = (data[at + 1] >> 4 << 17 | data[at + 2] << 9 | data[at + 3] << 1) - here
    scattered = offset & 0xFF000 | (offset & 0x800) << 9 | (offset & 0x7FE) << 20 | (offset & 0x100000) << 11
    _WORD.pack_into(data, at, 0xEF | (data[at + 1] & 0x0F) << 8 | scattered)
    return 4


def _riscv_pair(data: bytearray, at: int, here: int) -> int:
    """A converted pair is marked by register 2. What bore that mark by chance was made to look like a pair."""
    first, second = struct.unpack_from("<II", data, at)
    register = first >> 7 & 31
    if register not in (0, 2):
        if second & 3 != 3 or second >> 15 & 31 != register:
            return 6
        first, second = 0x117 | second << 12, first & 0xFFFFF000 | second >> 20
    else:
        if first & 0x3FFF != 0x3117 or first >> 27 in (0, 2):
            return 4
        offset = int.from_bytes(data[at + 4 : at + 8], "big") - here
        first, second = 0x17 | first >> 27 << 7 | offset + 0x800 & 0xFFFFF000, first >> 12 | offset << 20
    struct.pack_into("<II", data, at, first & _MASK, second & _MASK)
    return 8
