"""Reading packs: append-only files of records."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import DamagedError, UnsupportedError
from ...host.backend import Source, pack_name
from ...index.database import FIRST_VERSION, FORMAT_VERSION
from .header import MARKER, MAX_HEADER, Header, has_long_list, unpack_header, with_long_list

# A pack's lane says what is appended to it.
JOURNAL = 1  # commits, and the drafts that they name, so that one sync covers both
DATA_LANE = 2
SPARE = 3  # second copies of dictionaries, apart from the first

MAGIC = b"sqpypack"
_PACK_HEADER = struct.Struct("<8sHHI")
PACK_HEADER_SIZE = _PACK_HEADER.size + 4
_SCAN_WINDOW = 1 << 16
_MAX_SALTS = 1 << 16


class Found(NamedTuple):
    """A record met in a scan."""

    pack: int
    offset: int
    length: int  # header and payload
    header: Header


def pack_file_header(lane: int, salt: int, version: int = FIRST_VERSION) -> bytes:
    body = _PACK_HEADER.pack(MAGIC, version, lane, salt)
    return body + zlib.crc32(body).to_bytes(4, "little")


def seed_for(number: int, offset: int, salt: int) -> int:
    return (number * 0x9E3779B1 + offset) & 0xFFFFFFFF ^ salt


class PackFile:
    """The records of one pack."""

    def __init__(self, source: Source, number: int) -> None:
        self.number = number
        self.name = f"packs/{pack_name(number)}"
        self._source = source
        start = self.read(0, PACK_HEADER_SIZE)
        self.lane = self.version = 0  # unknown: the pack's header is damaged
        if len(start) == PACK_HEADER_SIZE and zlib.crc32(start[:-4]) == int.from_bytes(start[-4:], "little"):
            magic, version, lane, self.salt = _PACK_HEADER.unpack_from(start)
            if version > FORMAT_VERSION:
                raise UnsupportedError(f"{self.name} has format version {version}; upgrade squashfs-py")
            self.lane, self.version = (lane, version) if magic == MAGIC else (0, 0)
        else:
            self.salt = self._infer_salt()

    @property
    def size(self) -> int:
        return self._source.size(self.number)

    @property
    def may_hold_commits(self) -> bool:
        return self.lane in (JOURNAL, 0)

    def read(self, offset: int, length: int) -> bytes:
        return self._source.read(self.number, offset, length)

    def header(self, offset: int) -> Header:
        return self._check(self.read(offset, MAX_HEADER), offset)[0]

    def record(self, offset: int, length: int) -> tuple[Header, bytes]:
        """The header and payload of the record there. Only decoding checks the payload."""
        start = self.read(offset, length if length <= _SCAN_WINDOW else MAX_HEADER)
        header, header_length = self._check(start, offset)
        if length <= _SCAN_WINDOW:
            payload = start[header_length:]
        else:
            payload = self.read(offset + header_length, header.stored)  # reading again beats copying
        if header_length + header.stored != length or len(payload) != header.stored:
            raise DamagedError(f"{self.name} ends inside the record at byte {offset}")
        return header, payload

    def scan(self, offset: int = 0) -> Iterator[Found]:
        """Every record with a sound header and its full length, searching on past damage."""
        size = self.size
        for position, header, length, salt in self._candidates(max(offset, PACK_HEADER_SIZE), self.salt):
            if salt == self.salt and position + length <= size:
                yield Found(self.number, position, length, header)

    def _check(self, data: bytes, offset: int) -> tuple[Header, int]:
        try:
            header, length, seed = unpack_header(data)
            if seed != seed_for(self.number, offset, self.salt):
                raise DamagedError("a header fails its checksum")
            if has_long_list(data):
                header = with_long_list(header, self.read(offset, length))
        except DamagedError as error:
            raise DamagedError(f"{self.name} is damaged at byte {offset}: {error}") from None
        return header, length

    def _candidates(self, offset: int, salt: int | None) -> Iterator[tuple[int, Header, int, int]]:
        """Whatever parses as a header, with the salt that it implies. Skips the payloads of those under `salt`."""
        while True:
            window = self.read(offset, _SCAN_WINDOW + MAX_HEADER)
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
                    header, length, seed = unpack_header(window, start)
                    implied = seed ^ seed_for(self.number, offset + start, 0)
                    if implied == salt and has_long_list(window, start):
                        header = with_long_list(header, self.read(offset + start, length))
                except DamagedError:
                    start += 1
                    continue
                yield offset + start, header, length + header.stored, implied
                start += length + header.stored if implied == salt else 1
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


class Packs:
    """The packs of a store, by number. Safe to call from several threads."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._known: dict[int, PackFile] = {}

    def __getitem__(self, number: int) -> PackFile:
        pack = self._known.get(number)
        if pack is None:
            pack = PackFile(self._source, number)
            if pack.lane or pack.size > 2 * PACK_HEADER_SIZE:  # else it may be about to get its header
                self._known[number] = pack
        return pack

    def numbers(self) -> list[int]:
        return self._source.numbers()

    def forget(self, number: int) -> None:
        self._known.pop(number, None)
