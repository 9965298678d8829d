"""A record's header: enough to find, check and decode it without the index."""

import zlib
from typing import NamedTuple

from blake3 import blake3

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError

from ...errors import DamagedError
from ...index.rows import MAX_NUMBER, Record

MARKER = 0xD5
# TWIN is the second copy of a dictionary. IMAGE ends a full copy of the tree.
DATA, DICTIONARY, TWIN, PART, COMMIT, IMAGE = range(1, 7)

DIGEST_SIZE = 16
MAX_BASES = 8
MAX_CONTENT = 80 << 20  # of any record; a chunk is further bound by its file's chunk size
MAX_HEADER = 128
MIN_HEADER = 8 + DIGEST_SIZE + 4
_HAS_DICTIONARY = 0x10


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
    shape = kind << 5 | (_HAS_DICTIONARY if dictionary else 0) | len(bases)
    numbers = [
        record_id,
        size,
        stored,
        *([dictionary] if dictionary else ()),
        *[record_id - base for base in bases],
    ]
    body = bytes((MARKER, shape, policy_id, codec, filter_id)) + varint.pack(*numbers) + digest
    return body + (zlib.crc32(body) ^ seed).to_bytes(4, "little")


def shows_digest(start: bytes, record_id: int, record: Record, digest: bytes) -> bool:
    """Whether the header that `start` begins with has this hash, even if it is damaged elsewhere.

    The hash must end where the header's own `stored` says that it does. A payload can hold any bytes.
    """
    at = start.find(digest)
    stored = record.length - at - DIGEST_SIZE - 4
    return (
        at > 0
        and stored >= 0
        and start.startswith(varint.pack(stored), 5 + len(varint.pack(record_id, record.size)))
    )


def unpack_header(data: bytes, start: int = 0) -> tuple[Header, int, int]:
    """Return the header at `start`, its length, and the seed under which its checksum holds."""
    if len(data) < start + MIN_HEADER or data[start] != MARKER:
        raise DamagedError("no record starts there")
    shape, policy_id, codec, filter_id = data[start + 1 : start + 5]
    kind, has_dictionary, base_count = shape >> 5, shape >> 4 & 1, shape & 15
    try:
        numbers, offset = varint.unpack(data, start + 5, 3 + has_dictionary + base_count)
    except CorruptDataError:
        raise DamagedError("a record's header is cut short") from None
    record_id, size, stored = numbers[:3]
    end = offset + DIGEST_SIZE + 4
    if (
        end > min(len(data), start + MAX_HEADER)
        or not DATA <= kind <= IMAGE
        or base_count > MAX_BASES
        or record_id > MAX_NUMBER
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
    return header, end - start, seed
