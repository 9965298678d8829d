"""Removes from a compiled gettext catalogue (.mo) the three tables that follow from its strings."""

import struct
from itertools import accumulate
from typing import NamedTuple

from .. import native

MAGIC = b"\xde\x12\x04\x95\0\0\0\0"  # little-endian, revision 0

_HEADER = struct.Struct("<8s5I")
_PLURAL_MARK = b"\x01"  # stands for a NUL inside a string
_MOST_STRINGS = 1 << 18
_MOST_PROBES = 64

_native = native.load("filters")


class _Layout(NamedTuple):
    entries: int
    slots: int  # of the hash table
    hash_start: int
    strings_start: int


def strip(data: bytes) -> bytes:
    """Return `data` itself unless it is a whole catalogue in the usual layout."""
    layout = _layout(data)
    if layout and _native:
        return _native.strip_catalogue(data, layout.entries, layout.slots) or data
    if not layout or _PLURAL_MARK in data[layout.strings_start :]:
        return data
    table = data[_HEADER.size : layout.hash_start]
    lengths = struct.unpack(f"<{4 * layout.entries}I", table)[::2]
    if layout.strings_start + sum(lengths) + len(lengths) != len(data):
        return data
    starts = accumulate((length + 1 for length in lengths), initial=layout.strings_start)
    strings = [data[start : start + length] for start, length in zip(starts, lengths, strict=False)]
    if table != _string_table(strings, layout) or not data.endswith(b"\0".join(strings) + b"\0"):
        return data
    marked = [string.replace(b"\0", _PLURAL_MARK) for string in strings]
    hashes = _toggle_hash_table(data, strings, layout)
    return b"".join((data[: _HEADER.size], bytes(len(table)), hashes, b"\0".join(marked), b"\0"))


def restore(data: bytes) -> bytes:
    layout = _layout(data)
    if layout and _native:
        return _native.restore_catalogue(data, layout.entries, layout.slots) or data
    if not layout or data.count(0, _HEADER.size, layout.hash_start) != 16 * layout.entries:
        return data
    *marked, rest = data[layout.strings_start :].split(b"\0", 2 * layout.entries)
    if rest or len(marked) != 2 * layout.entries:
        return data
    strings = [string.replace(_PLURAL_MARK, b"\0") for string in marked]
    tables = _string_table(strings, layout) + _toggle_hash_table(data, strings, layout)
    return b"".join((data[: _HEADER.size], tables, b"\0".join(strings), b"\0"))


def _layout(data: bytes) -> _Layout | None:
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        return None
    _, entries, originals, translations, slots, _ = _HEADER.unpack_from(data)
    hash_start = _HEADER.size + 16 * entries
    usual = originals == _HEADER.size and translations == originals + 8 * entries
    if not usual or not 0 < entries <= _MOST_STRINGS or hash_start + 4 * slots >= len(data):
        return None
    return tuple.__new__(_Layout, (entries, slots, hash_start, hash_start + 4 * slots))


def _string_table(strings: list[bytes], layout: _Layout) -> bytes:
    numbers: list[int] = []
    start = layout.strings_start
    for length in map(len, strings):
        numbers += (length, start)
        start += length + 1
    return struct.pack(f"<{len(numbers)}I", *numbers)


def _toggle_hash_table(data: bytes, strings: list[bytes], layout: _Layout) -> bytes:
    """The hash table in `data`, XORed with the one that msgfmt would write. This undoes itself."""
    present = data[layout.hash_start : layout.strings_start]
    if not max(layout.entries, 2) < layout.slots <= 4 * _MOST_STRINGS:
        return present
    keys = b"".join(string.partition(b"\0")[0] + b"\0" for string in strings[: layout.entries])
    expected = _hash_table(keys, layout.slots)
    return (int.from_bytes(present) ^ int.from_bytes(expected)).to_bytes(len(present))


def _hash_table(keys: bytes, slots: int) -> bytes:
    table = [0] * slots
    for number, key in enumerate(keys.split(b"\0")[:-1], 1):
        code = 0
        for byte in key:
            code = (code << 4) + byte
            code = (code ^ code >> 24 & 0xF0) & 0xFFFFFFF
        for probe in range(_MOST_PROBES):
            slot = (code + probe * (1 + code % (slots - 2))) % slots
            if not table[slot]:
                table[slot] = number
                break
    return struct.pack(f"<{slots}I", *table)
