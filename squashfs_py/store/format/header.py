"""A record's header: enough to find, check and decode it without the index."""

import zlib
from contextlib import suppress
from typing import NamedTuple

from blake3 import blake3

from sqcodecs import native, varint
from sqcodecs.encoded import RECIPE
from sqcodecs.errors import CorruptDataError

from ...errors import DamagedError
from ...index.rows import MAX_NUMBER, Record

MARKER = 0xD5
# TWIN is the second copy of a dictionary. IMAGE ends a full copy of the tree.
DATA, DICTIONARY, TWIN, PART, COMMIT, IMAGE = range(1, 7)

DIGEST_SIZE = 16
MAX_BASES = 8
MAX_CONTENT = 80 << 20  # of any record; a chunk is further bound by its file's chunk size
MAX_HEADER = 128  # without a long list of bases
MAX_LONG_LIST = 1 << 16  # in bytes
MIN_HEADER = 8 + DIGEST_SIZE + 4
_HAS_DICTIONARY = 0x10
_LONG_LIST = 15  # in place of the count of bases. Only a recipe has one, after the header's checksum.

_native = native.load("header")


class Header(NamedTuple):
    kind: int
    id: int  # for PART, COMMIT and IMAGE, the commit's sequence number
    policy_id: int
    codec: int
    filter: int
    size: int  # of the content
    stored: int  # of the payload
    digest: bytes
    dictionary: int = 0
    bases: tuple[int, ...] = ()

    @property
    def context(self) -> tuple[int, ...]:
        """Every record that this one leans on."""
        return (self.dictionary, *self.bases) if self.dictionary else self.bases


def digest_of(content: bytes) -> bytes:
    return blake3(content).digest(DIGEST_SIZE)


def pack_header(header: Header, seed: int) -> bytes:
    """`seed` ties the checksum to one place in one pack, so that a header inside a stored file is not one."""
    kind, record_id, policy_id, codec, filter_id, size, stored, digest, dictionary, bases = header
    long_list = _pack_long_list(header) if len(bases) > MAX_BASES and codec == RECIPE else b""
    shape = kind << 5 | (_HAS_DICTIONARY if dictionary else 0) | (_LONG_LIST if long_list else len(bases))
    numbers = [
        record_id,
        size,
        stored,
        *([dictionary] if dictionary else ()),
        *([len(long_list)] if long_list else [record_id - base for base in bases]),
    ]
    body = bytes((MARKER, shape, policy_id, codec, filter_id)) + varint.pack(*numbers) + digest
    return body + (zlib.crc32(body) ^ seed).to_bytes(4, "little") + long_list


def _pack_long_list(header: Header) -> bytes:
    body = varint.pack(len(header.bases), *varint.to_steps(header.bases, header.id))
    return body + zlib.crc32(header.digest + body).to_bytes(4, "little")


def has_long_list(data: bytes, start: int = 0) -> bool:
    return data[start + 1] & 15 == _LONG_LIST


def with_long_list(header: Header, data: bytes) -> Header:
    """Complete what `unpack_header` made of `data`, which has the whole length that it gave."""
    try:
        listed = data[-long_list_size(data) :]
        if zlib.crc32(header.digest + listed[:-4]) != int.from_bytes(listed[-4:], "little"):
            raise DamagedError("a list of bases fails its checksum")
        (count,), offset = varint.unpack(listed, 0, 1)
        codes, offset = varint.unpack(listed, offset, count)
    except CorruptDataError:
        raise DamagedError("a list of bases is cut short") from None
    bases = tuple(varint.from_steps(codes, header.id))
    if offset != len(listed) - 4 or not bases or min(bases) < 1 or max(bases) >= header.id:
        raise DamagedError("a list of bases is malformed")
    return header._replace(bases=bases)


def long_list_size(data: bytes) -> int:
    return varint.unpack(data, 5, 4)[0][3] if has_long_list(data) else 0


def shows_digest(start: bytes, record_id: int, record: Record, digest: bytes) -> bool:
    """Whether the header that `start` begins with has this hash, even if it is damaged elsewhere.

    The hash must end where the header's own `stored` says that it does. A payload can hold any bytes.
    """
    at = start.find(digest)
    stored = record.length - at - DIGEST_SIZE - 4
    if at > 5 and has_long_list(start) and start[3] == RECIPE:
        with suppress(CorruptDataError):
            stored -= long_list_size(start)
    return (
        at > 0
        and stored >= 0
        and start.startswith(varint.pack(stored), 5 + len(varint.pack(record_id, record.size)))
    )


def unpack_header(data: bytes, start: int = 0) -> tuple[Header, int, int]:
    """Return the header at `start`, its length, and the seed under which its checksum holds.

    A long list of bases counts in the length, but is left to `with_long_list`: a scan meets many false headers.
    """
    if _native and (usual := _native.data_header(data, start)):
        return tuple.__new__(Header, usual[0]), usual[1], usual[2]
    if len(data) < start + MIN_HEADER or data[start] != MARKER:
        raise DamagedError("no record starts there")
    shape, policy_id, codec, filter_id = data[start + 1 : start + 5]
    kind, has_dictionary, base_count = shape >> 5, shape >> 4 & 1, shape & 15
    if is_long := base_count == _LONG_LIST and (kind, has_dictionary, codec) == (DATA, 0, RECIPE):
        base_count = 1  # the list's size is in its place
    try:
        numbers, offset = varint.unpack(data, start + 5, 3 + has_dictionary + base_count)
    except CorruptDataError:
        raise DamagedError("a record's header is cut short") from None
    record_id, size, stored = numbers[:3]
    list_size = numbers.pop() if is_long else 0
    end = offset + DIGEST_SIZE + 4
    if (
        end > min(len(data), start + MAX_HEADER)
        or not DATA <= kind <= IMAGE
        or base_count > MAX_BASES
        or record_id > MAX_NUMBER
        or (is_long and not 4 < list_size <= MAX_LONG_LIST)
    ):
        raise DamagedError("a record's header is malformed")
    if size > MAX_CONTENT or stored > MAX_CONTENT:
        raise DamagedError(f"a record declares {max(size, stored)} bytes; the limit is {MAX_CONTENT}")
    dictionary = 0
    bases: tuple[int, ...] = ()
    if context := numbers[3:]:
        # Context always has a lower id than what leans on it, so there are no cycles.
        if kind != DATA or min(context) < 1 or max(context) >= record_id:
            raise DamagedError("a record leans on itself, or on a later record")
        dictionary = context[0] if has_dictionary else 0
        bases = tuple([record_id - distance for distance in context[has_dictionary:]])
    seed = zlib.crc32(data[start : end - 4]) ^ int.from_bytes(data[end - 4 : end], "little")
    digest = data[offset : end - 4]
    header = Header(kind, record_id, policy_id, codec, filter_id, size, stored, digest, dictionary, bases)
    return header, end - start + list_size, seed
