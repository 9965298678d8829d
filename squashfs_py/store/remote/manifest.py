"""The manifest of a remote store, which also starts and ends an image."""

import struct
import zlib
from typing import NamedTuple

from ...crypto.keyring import SECTOR, Keyring, newest
from ...errors import DamagedError, UnsupportedError
from ...index.database import FIRST_VERSION, FORMAT_VERSION
from ..media import MAGIC

MAX_SIZE = 2 * SECTOR

_FIELDS = struct.Struct("<8sHHQ5QI8s8sIQH")


class Place(NamedTuple):
    """Of an object. One without a size does not exist."""

    where: int = 0  # its offset in an image, or the tag in its name
    size: int = 0


class Claim(NamedTuple):
    """The copy that is writing to a remote store."""

    token: bytes = bytes(8)
    machine: bytes = bytes(8)  # tells whether `process` is one of ours
    process: int = 0
    renewed: int = 0  # in seconds since 1970


class Manifest(NamedTuple):
    version: int = FIRST_VERSION  # of the store's format
    image_size: int = 0  # 0 in a remote store
    generation: int = 0  # of the contents; 0 until the first copy is complete
    contents: Place = Place()
    parity: Place = Place()  # of the contents
    checksum: int = 0  # likewise
    claim: Claim = Claim()
    keyring: Keyring | None = None

    def once(self) -> bytes:
        keys = self.keyring.to_file()[SECTOR:] if self.keyring else b""
        places = *self.contents, *self.parity
        counters = self.version, self.image_size, self.generation
        body = _FIELDS.pack(MAGIC, 1, *counters, *places, self.checksum, *self.claim, len(keys)) + keys
        return body + zlib.crc32(body).to_bytes(4, "little")

    def twice(self) -> bytes:
        """Each copy in a sector of its own."""
        return self.once().ljust(SECTOR, b"\0") + self.once()


def first_in(data: bytes) -> Manifest | None:
    """None unless a sound one starts there."""
    if len(data) < _FIELDS.size or not data.startswith(MAGIC):
        return None
    _, layout, version, image_size, generation, *fields, key_size = _FIELDS.unpack_from(data)
    end = _FIELDS.size + key_size
    if zlib.crc32(data[:end]).to_bytes(4, "little") != data[end : end + 4]:
        return None
    if layout > 1 or version > FORMAT_VERSION:
        raise UnsupportedError("it is from a later release; upgrade squashfs-py")
    if version < FIRST_VERSION:
        raise DamagedError("its manifest names no format")
    keyring = newest([data[_FIELDS.size : end]]) if key_size else None
    contents, parity, claim = Place(*fields[:2]), Place(*fields[2:4]), Claim(*fields[5:])
    return Manifest(version, image_size, generation, contents, parity, fields[4], claim, keyring)


def either_in(data: bytes) -> Manifest:
    """From the object of that name."""
    if not (found := first_in(data) or first_in(data[SECTOR:])) or found.image_size:
        raise DamagedError("both copies of its manifest are damaged")
    return found


def last_in(data: bytes) -> Manifest | None:
    """None unless a sound one ends there."""
    start = len(data)
    while (start := data.rfind(MAGIC, 0, start)) >= 0:
        if (found := first_in(data[start:])) and start + len(found.once()) == len(data):
            return found
    return None
