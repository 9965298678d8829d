"""What a zip says about one file: in its list, and in the header before the data."""

import struct
from typing import BinaryIO, NamedTuple

LOCAL = struct.Struct("<4sxBHHIIIIHH")
LOCAL_MAGIC = b"PK\3\4"
SPLIT_MAGIC = b"PK\7\x08"  # starts a split zip, and the sizes that follow a file's data
ENCRYPTED, SIZES_FOLLOW, UTF8 = 1, 8, 0x800  # flags
ZIP64 = 1  # an extra field
WRAP = 1 << 32

_MAX_FIELDS = 64


class Entry(NamedTuple):
    name: bytes
    flags: int
    method: int
    dos_time: int
    crc: int
    stored: int
    size: int
    extras: dict[int, bytes]
    offset: int  # of its header
    system: int  # that made it
    attributes: int


def read_at(file: BinaryIO, offset: int, size: int) -> bytes:
    if offset < 0:
        return b""
    file.seek(offset)
    return file.read(size)


def read_header(file: BinaryIO, offset: int) -> tuple[Entry, int] | None:
    """Also where the data starts."""
    header = read_at(file, offset, LOCAL.size)
    if len(header) < LOCAL.size or not header.startswith(LOCAL_MAGIC):
        return None
    _, system, flags, method, time, crc, stored, size, name_length, extra_length = LOCAL.unpack(header)
    name, extras = file.read(name_length), extra_fields(file.read(extra_length))
    size, stored = widened(extras, size, stored)
    entry = Entry(name, flags, method, time, crc, stored, size, extras, offset, system, 0)
    return entry, offset + LOCAL.size + name_length + extra_length


def extra_fields(extra: bytes) -> dict[int, bytes]:
    fields = {}
    start = 0
    for _ in range(_MAX_FIELDS):
        if start + 4 > len(extra):
            break
        kind, length = struct.unpack_from("<HH", extra, start)
        fields[kind] = extra[start + 4 : start + 4 + length]
        start += 4 + length
    return fields


def widened(extras: dict[int, bytes], *numbers: int) -> list[int]:
    """Those that are all ones have 64 bits in an extra field."""
    if not (field := extras.get(ZIP64)):
        return list(numbers)
    wide = (int.from_bytes(field[at : at + 8], "little") for at in range(0, len(field) - 7, 8))
    return [next(wide, number) if number == 0xFFFFFFFF else number for number in numbers]
