"""The records of an encrypted pack. Each pack has a key of its own, and a record's offset is its nonce."""

import os
import struct

from ...crypto.cipher import TAG_SIZE, MasterKey
from ...errors import DamagedError
from .header import MARKER, MAX_HEADER, Header, long_list_size, pack_header, unpack_header, with_long_list
from .policy_ids import PATCH

SALT_SIZE = 20  # the four bytes that any pack has, and sixteen more
_SECTOR = 4096
_CRC = bytes(4)  # a tag takes its place
_START = bytes([MARKER])
_SALTED = _START + b"\0"  # no header is that short
MAX_SEALED_HEADER = len(_SALTED) + SALT_SIZE + MAX_HEADER - len(_CRC) + TAG_SIZE
MAX_OVERHEAD = MAX_SEALED_HEADER - MAX_HEADER + TAG_SIZE  # without a long list

_nonce = struct.Struct("<QI").pack
_HEADER, _PAYLOAD, _LONG_LIST = range(3)


class Sealer:
    """Writes one new pack. Only it has seen this salt, and it never goes back, so no nonce is used twice."""

    def __init__(self, key: MasterKey, number: int, short_salt: int) -> None:
        self._salt = short_salt.to_bytes(4, "little") + os.urandom(SALT_SIZE - 4)
        self._seal = key.for_pack(number, self._salt).seal
        self._salted_sector = -1
        self.end = 0  # of all that it has sealed, whether or not that was written

    def pack_header(self, common: bytes) -> bytes:
        start = common + self._salt[4:]
        self._take(0, len(start) + TAG_SIZE)
        return start + self._seal(_nonce(0, _HEADER), b"", start)

    def record(self, header: Header, payload: bytes, offset: int) -> tuple[bytes, bytes]:
        """All that comes before the payload, and that."""
        plain = pack_header(header, 0)
        list_start = len(plain) - long_list_size(plain)
        fields, long_list = plain[1 : list_start - len(_CRC)], plain[list_start:]
        lead = _START
        # The salt is repeated in each sector, so that damage to the pack's header does not cost the pack.
        # Not in a patch, whose length is noted in the index and must stay the same when it is moved.
        if offset // _SECTOR != self._salted_sector and header.codec != PATCH:
            lead, self._salted_sector = _SALTED + self._salt, offset // _SECTOR
        lead += bytes([len(fields)])
        tags = (3 if long_list else 2) * TAG_SIZE
        self._take(offset, len(lead) + len(fields) + len(long_list) + len(payload) + tags)
        head = lead + self._seal(_nonce(offset, _HEADER), fields, lead)
        if long_list:
            head += self._seal(_nonce(offset, _LONG_LIST), long_list, b"")
        return head, self._seal(_nonce(offset, _PAYLOAD), payload, b"")

    def _take(self, offset: int, length: int) -> None:
        if offset < self.end:
            raise RuntimeError("a place in a pack was about to be sealed twice")
        self.end = offset + length


class Opener:
    """Reads one pack. Safe to call from several threads."""

    def __init__(self, key: MasterKey, number: int, salt: bytes) -> None:
        self.short_salt = int.from_bytes(salt[:4], "little")
        self._open = key.for_pack(number, salt).open

    def is_authentic(self, pack_header: bytes) -> bool:
        return self._open(_nonce(0, _HEADER), pack_header[-TAG_SIZE:], pack_header[:-TAG_SIZE]) is not None

    def header(self, data: bytes, start: int, offset: int) -> tuple[bytes, int]:
        """The header at `start` in its plain form, and the bytes that it takes. It lies at `offset` in the pack."""
        at = start + (len(_SALTED) + SALT_SIZE if data.startswith(_SALTED, start) else 1)
        if len(data) <= at or data[start] != MARKER:
            raise DamagedError("no record starts there")
        end = at + 1 + data[at] + TAG_SIZE
        fields = self._open(_nonce(offset, _HEADER), data[at + 1 : end], data[start : at + 1])
        if fields is None:
            raise DamagedError("a header is not authentic")
        return _START + fields + _CRC, end - start

    def long_list(self, plain: bytes, sealed: bytes, offset: int) -> Header:
        if (listed := self._open(_nonce(offset, _LONG_LIST), sealed, b"")) is None:
            raise DamagedError("a list of bases is not authentic")
        return with_long_list(unpack_header(plain)[0], plain + listed)

    def payload(self, sealed: bytes, offset: int) -> bytes | None:
        return self._open(_nonce(offset, _PAYLOAD), sealed, b"")


def repeated_salt(data: bytes, start: int) -> bytes:
    """Empty unless a record that starts there has one."""
    at = start + len(_SALTED)
    return data[at : at + SALT_SIZE] if data.startswith(_SALTED, start) else b""
