"""Reading packs: append-only files of records."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ...crypto.cipher import TAG_SIZE, MasterKey
from ...errors import DamagedError, UnsupportedError
from ...host.backend import Source, pack_name
from ...index.database import FIRST_VERSION, FORMAT_VERSION, KEYLESS
from ...index.rows import Record
from .header import (
    MARKER,
    MAX_HEADER,
    Header,
    has_long_list,
    long_list_size,
    shows_digest,
    unpack_header,
    with_long_list,
)
from .sealing import MAX_SEALED_HEADER, SALT_SIZE, Opener, repeated_salt

# A pack's lane says what is appended to it.
JOURNAL = 1  # commits, and the drafts that they name, so that one sync covers both
DATA_LANE = 2
SPARE = 3  # second copies of dictionaries, apart from the first

MAGIC = b"sqpypack"
SEALED_MAGIC = b"sqpyseal"
_PACK_HEADER = struct.Struct("<8sHHI")
PACK_HEADER_SIZE = _PACK_HEADER.size + 4
_SEALED_PACK_HEADER_SIZE = PACK_HEADER_SIZE + SALT_SIZE - 4 + TAG_SIZE
_SCAN_WINDOW = 1 << 16
_MAX_SALTS = 1 << 16


class Found(NamedTuple):
    """A record met in a scan."""

    pack: int
    offset: int
    length: int  # header and payload
    header: Header


def pack_file_header(lane: int, salt: int, version: int = FIRST_VERSION, magic: bytes = MAGIC) -> bytes:
    body = _PACK_HEADER.pack(magic, version, lane, salt)
    return body + zlib.crc32(body).to_bytes(4, "little")


def seed_for(number: int, offset: int, salt: int) -> int:
    return (number * 0x9E3779B1 + offset) & 0xFFFFFFFF ^ salt


class PackFile:
    """The records of one pack."""

    start = PACK_HEADER_SIZE  # of the first record
    is_foreign = False  # only a key can tell
    _longest_header = MAX_HEADER
    _trailer = 0  # bytes after each payload

    def __init__(self, source: Source, number: int) -> None:
        self.number = number
        self.name = f"packs/{pack_name(number)}"
        self._source = source
        self.lane = self.version = self.salt = 0  # unknown: the pack's header is damaged
        if not self._take_pack_header(self.read(0, self.start)):
            self.salt = self._infer_salt()

    @property
    def size(self) -> int:
        return self._source.size(self.number)

    @property
    def may_hold_commits(self) -> bool:
        return self.lane in (JOURNAL, 0)

    def read(self, offset: int, length: int) -> bytes:
        return self._source.read(self.number, offset, length)

    def heal(self, offset: int = 0, length: int | None = None) -> bool:
        """Returns whether reading those bytes again may give others."""
        return self._source.heal(self.number, offset, length)

    def header(self, offset: int) -> Header:
        return self._check(self.read(offset, self._longest_header), offset)[0]

    def record(self, offset: int, length: int) -> tuple[Header, bytes]:
        """The header and payload of the record there. Only decoding checks a plain payload."""
        start = self.read(offset, length if length <= _SCAN_WINDOW else self._longest_header)
        header, header_length = self._check(start, offset)
        stored = header.stored + self._trailer
        if length <= _SCAN_WINDOW:
            payload = start[header_length:]
        else:
            payload = self.read(offset + header_length, stored)  # reading again beats copying
        if header_length + stored != length or len(payload) != stored:
            raise DamagedError(f"{self.name} ends inside the record at byte {offset}")
        return header, self._opened(payload, offset)

    def header_length(self, found: Found) -> int:
        return found.length - found.header.stored - self._trailer

    def has_digest(self, record_id: int, record: Record, digest: bytes) -> bool:
        """Whether the record's header shows this hash. A plain one may be damaged elsewhere."""
        return shows_digest(
            self.read(record.offset, min(record.length, MAX_HEADER)), record_id, record, digest
        )

    def looks_like_ours(self) -> bool:
        """A power cut can tear any record, but not the header before them, nor give one another pack's checksum."""
        if not self.lane:
            return self.size <= self.start
        try:
            return unpack_header(self.read(self.start, MAX_HEADER))[2] == seed_for(
                self.number, self.start, self.salt
            )
        except DamagedError:
            return True

    def scan(self, offset: int = 0) -> Iterator[Found]:
        """Every record with a sound header and its full length, searching on past damage.

        It heals first: a lost end would not show, and the caller may copy payloads without decoding them.
        """
        self.heal(offset)
        size = self.size
        for position, header, length, salt in self._candidates(max(offset, self.start), self.salt):
            if salt == self.salt and position + length <= size:
                yield Found(self.number, position, length, header)

    def _take_pack_header(self, data: bytes) -> bool:
        """Returns whether it is sound."""
        if data.startswith(SEALED_MAGIC):  # which a repair must not take for rubbish
            raise UnsupportedError(f"{self.name} {KEYLESS}")
        if not (fields := self._common_fields(data)):
            return False
        magic, version, lane, self.salt = fields
        self.lane, self.version = (lane, version) if magic == MAGIC else (0, 0)
        return True

    def _common_fields(self, data: bytes) -> tuple[bytes, int, int, int] | None:
        body = data[: _PACK_HEADER.size]
        if zlib.crc32(body).to_bytes(4, "little") != data[_PACK_HEADER.size : PACK_HEADER_SIZE]:
            return None
        magic, version, lane, salt = _PACK_HEADER.unpack(body)
        if version > FORMAT_VERSION:
            raise UnsupportedError(f"{self.name} has format version {version}; upgrade squashfs-py")
        return magic, version, lane, salt

    def _parse(self, data: bytes, start: int, offset: int, salt: int | None) -> tuple[Header, int, int]:
        """The header at `start`, which is `offset` in the pack; its length; and the salt that it implies."""
        header, length, seed = unpack_header(data, start)
        implied = seed ^ seed_for(self.number, offset, 0)
        if implied == salt and has_long_list(data, start):
            header = with_long_list(header, self.read(offset, length))
        return header, length, implied

    def _opened(self, payload: bytes, offset: int) -> bytes:
        return payload

    def _check(self, data: bytes, offset: int) -> tuple[Header, int]:
        try:
            header, length, implied = self._parse(data, 0, offset, self.salt)
            if implied != self.salt:
                raise DamagedError("a header fails its checksum")
        except DamagedError as error:
            raise DamagedError(f"{self.name} is damaged at byte {offset}: {error}") from None
        return header, length

    def _candidates(self, offset: int, salt: int | None) -> Iterator[tuple[int, Header, int, int]]:
        """Whatever parses as a header, with the salt that it implies. Skips the payloads of those under `salt`."""
        while True:
            window = self.read(offset, _SCAN_WINDOW + self._longest_header)
            if not window:
                return
            if MARKER not in window:
                # A stranger's pack may be a terabyte of nothing.
                offset = self._source.skip_hole(self.number, offset + len(window))
                continue
            start = 0
            while start < _SCAN_WINDOW:
                start = window.find(MARKER, start, _SCAN_WINDOW)
                if start < 0:
                    start = _SCAN_WINDOW
                    break
                try:
                    header, length, implied = self._parse(window, start, offset + start, salt)
                except DamagedError:
                    start += 1
                    continue
                length += header.stored + self._trailer
                yield offset + start, header, length, implied
                start += length if implied == salt else 1
            offset += start

    def _infer_salt(self) -> int:
        """With the pack's header lost, take the salt that two records agree on, or else the first record's."""
        seen: set[int] = set()
        first = 0
        for position, _, _, salt in self._candidates(PACK_HEADER_SIZE, None):
            if salt == 0 or salt in seen:
                return salt
            if len(seen) < _MAX_SALTS:
                seen.add(salt)
            first = salt if position == PACK_HEADER_SIZE else first
        return first


class SealedPackFile(PackFile):
    """The records of one pack of an encrypted store. In a plain pack, or another store's, it finds none."""

    start = _SEALED_PACK_HEADER_SIZE
    _longest_header = MAX_SEALED_HEADER
    _trailer = TAG_SIZE

    def __init__(self, source: Source, number: int, key: MasterKey) -> None:
        self._key = key
        self._opener: Opener | None = None
        self._salts_to_try = _MAX_SALTS
        super().__init__(source, number)
        if not self.fits_key and self.size > self.start:  # damage does not make a header's checksum hold
            self.is_foreign = self._common_fields(self.read(0, self.start)) is not None

    @property
    def fits_key(self) -> bool:
        return self._opener is not None

    def has_digest(self, record_id: int, record: Record, digest: bytes) -> bool:
        header = self.header(record.offset)
        return (header.id, header.digest) == (record_id, digest)

    def looks_like_ours(self) -> bool:
        return bool(self.lane) or self.size <= self.start

    def _take_pack_header(self, data: bytes) -> bool:
        if not (fields := self._common_fields(data)) or len(data) < self.start:
            return False
        _, version, lane, salt = fields
        opener = Opener(self._key, self.number, salt.to_bytes(4, "little") + data[PACK_HEADER_SIZE:-TAG_SIZE])
        if opener.is_authentic(data):
            self._opener, self.version, self.lane, self.salt = opener, version, lane, salt
        return self.fits_key

    def _parse(self, data: bytes, start: int, offset: int, salt: int | None) -> tuple[Header, int, int]:
        opener = self._opener
        if salt is None and self._salts_to_try and (repeated := repeated_salt(data, start)):
            self._salts_to_try -= 1
            opener = Opener(self._key, self.number, repeated)
        if opener is None:
            raise DamagedError("nothing in it is sealed under this store's key")
        plain, length = opener.header(data, start, offset)
        self._opener = opener
        header = unpack_header(plain)[0]
        if listed := long_list_size(plain):
            header = opener.long_list(plain, self.read(offset + length, listed + TAG_SIZE), offset)
            length += listed + TAG_SIZE
        return header, length, opener.short_salt

    def _opened(self, payload: bytes, offset: int) -> bytes:
        if self._opener is None or (plain := self._opener.payload(payload, offset)) is None:
            raise DamagedError(f"{self.name} is damaged at byte {offset}: a payload is not authentic")
        return plain

    def _candidates(self, offset: int, salt: int | None) -> Iterator[tuple[int, Header, int, int]]:
        return super()._candidates(offset, salt) if self.fits_key or salt is None else iter(())

    def _infer_salt(self) -> int:
        """With the pack's header lost, take the first salt under which the record that repeats it is authentic."""
        next(self._candidates(self.start, None), None)
        return self._opener.short_salt if self._opener else 0


class Packs:
    """The packs of a store, by number. Safe to call from several threads."""

    def __init__(self, source: Source, key: MasterKey | None = None) -> None:
        self.start = SealedPackFile.start if key else PackFile.start  # of the first record in each
        self._source = source
        self._key = key
        self._known: dict[int, PackFile] = {}

    def __getitem__(self, number: int) -> PackFile:
        pack = self._known.get(number)
        if pack is None:
            pack = self._open(number)
            if not pack.lane and pack.heal(0, self.start):
                pack = self._open(number)
            if (
                pack.lane or pack.size > self.start + PACK_HEADER_SIZE
            ):  # else it may be about to get its header
                self._known[number] = pack
        return pack

    def numbers(self) -> list[int]:
        return self._source.numbers()

    def is_foreign(self, number: int) -> bool:
        """Whether it is known to be another store's."""
        with suppress(DamagedError, OSError):
            return self._key is not None and self[number].is_foreign
        return False

    def any_fits_key(self) -> bool:
        for number in reversed(self.numbers()):
            with suppress(DamagedError, OSError):
                if isinstance(pack := self[number], SealedPackFile) and pack.fits_key:
                    return True
        return False

    def are_foreign(self) -> bool:
        """Whether the key is another store's, as after that one's key files and index were copied here."""
        return self._key is not None and not self.any_fits_key() and any(map(self.is_foreign, self.numbers()))

    def forget(self, number: int) -> None:
        self._known.pop(number, None)

    def _open(self, number: int) -> PackFile:
        return (
            SealedPackFile(self._source, number, self._key) if self._key else PackFile(self._source, number)
        )
