"""The master key, wrapped under each password, as the bytes of a key file. Where those lie is for others to know."""

import os
import struct
import time
import zlib
from typing import NamedTuple

from ..errors import DamagedError, PasswordError, UnsupportedError
from .cipher import KEY_SIZE, NONCE_SIZE, TAG_SIZE, Cipher, Cost, MasterKey
from .password import Password

COST = Cost(64 << 10, 3, 4)  # RFC 9106's choice where memory is limited
MAX_SLOTS = 32
MAX_MEMORY = 1 << 20  # in KiB
MAX_LANES = 16
MAX_PASSES = 64  # each starts four threads a lane, however little memory it has
MAX_WORK = 16 << 20  # memory times passes, over all slots: a wrong password tries each
SECTOR = 4096
MAX_FILE_SIZE = 2 * SECTOR

_MAGIC = b"sqpykeys"
_VERSION = 1
_HEAD = struct.Struct("<8sHHQ16s")
_SLOT = struct.Struct("<IHHI16s")
_SLOT_SIZE = _SLOT.size + KEY_SIZE + TAG_SIZE
_NONCE = bytes(NONCE_SIZE)  # each salt gives a key of its own, which seals once


class Slot(NamedTuple):
    cost: Cost
    added: int  # in seconds since 1970
    salt: bytes
    wrapped: bytes = b""

    @property
    def name(self) -> str:
        return self.salt[:4].hex()

    @property
    def public_part(self) -> bytes:
        return _SLOT.pack(*self.cost, self.added, self.salt)


class Keyring(NamedTuple):
    fingerprint: bytes  # of the master key
    generation: int = 0  # rises with each change
    slots: tuple[Slot, ...] = ()

    @property
    def is_full(self) -> bool:
        return len(self.slots) >= MAX_SLOTS or _work(self.slots) + COST.memory * COST.passes > MAX_WORK

    def key_for(self, password: Password, store: str) -> MasterKey:
        return password.keys.get(self.fingerprint) or self.unlock(password, store)[0]

    @property
    def reads_back(self) -> bool:
        return _parse(self.to_file()[:SECTOR]) == self

    def unlock(self, password: Password, store: str) -> tuple[MasterKey, Slot]:
        """`store` is for the prompt and the messages."""
        if found := self.find(password, store):
            return found
        raise PasswordError(f"{store}: wrong password{password.origin}{password.oddity}")

    def find(self, password: Password, store: str) -> tuple[MasterKey, Slot] | None:
        password.read(store)
        for slot in sorted(self.slots, key=lambda slot: not password.has_stretched(slot.salt, slot.cost)):
            cipher = Cipher(password.stretched(slot.salt, slot.cost))
            if secret := cipher.open(_NONCE, slot.wrapped, self.fingerprint + slot.public_part):
                return MasterKey(secret), slot
        return None

    def with_slot(self, key: MasterKey, password: Password) -> "Keyring":
        """The password must have been read."""
        slot = Slot(COST, int(time.time()) & 0xFFFFFFFF, os.urandom(16))
        cipher = Cipher(password.stretched(slot.salt, slot.cost))
        slot = slot._replace(wrapped=cipher.seal(_NONCE, key.secret, self.fingerprint + slot.public_part))
        return self._changed((*self.slots, slot))

    def without_slot(self, slot: Slot) -> "Keyring":
        return self._changed(tuple(each for each in self.slots if each != slot))

    def to_file(self) -> bytes:
        """Two copies, each in a sector of its own."""
        body = _HEAD.pack(_MAGIC, _VERSION, len(self.slots), self.generation, self.fingerprint)
        body += b"".join(slot.public_part + slot.wrapped for slot in self.slots)
        body += zlib.crc32(body).to_bytes(4, "little")
        return body.ljust(SECTOR, b"\0") + body

    def _changed(self, slots: tuple[Slot, ...]) -> "Keyring":
        return Keyring(self.fingerprint, self.generation + 1, slots)


def new_keyring(password: Password, store: str) -> tuple[MasterKey, Keyring]:
    password.read(store, is_new=True)
    key = MasterKey.generate()
    return key, Keyring(key.fingerprint).with_slot(key, password)


def newest(files: list[bytes]) -> Keyring:
    """From the contents of a store's key files, of which any part may be damaged."""
    found = [ring for file in files for at in (0, SECTOR) if (ring := _parse(file[at : at + SECTOR]))]
    if not found:
        raise DamagedError("every copy of its key is damaged; put back sq.key from a backup of the store")
    if len({ring.fingerprint for ring in found}) > 1:
        raise DamagedError(
            "its two key files belong to different stores; move out the one that is not its own"
        )
    return max(found, key=lambda ring: ring.generation)


def _parse(data: bytes) -> Keyring | None:
    if len(data) < _HEAD.size:
        return None
    magic, version, count, generation, fingerprint = _HEAD.unpack_from(data)
    end = _HEAD.size + count * _SLOT_SIZE
    if magic != _MAGIC or zlib.crc32(data[:end]).to_bytes(4, "little") != data[end : end + 4]:
        return None
    if version > _VERSION:
        raise UnsupportedError("its key file is from a later release; upgrade squashfs-py")
    slots = []
    for at in range(_HEAD.size, end, _SLOT_SIZE):
        memory, passes, lanes, added, salt = _SLOT.unpack_from(data, at)
        slots.append(Slot(Cost(memory, passes, lanes), added, salt, data[at + _SLOT.size : at + _SLOT_SIZE]))
    is_valid = all(lanes and passes and memory >= 8 * lanes for (memory, passes, lanes), *_ in slots)
    if not (is_valid and 0 < count <= MAX_SLOTS and generation < 1 << 63):
        return None
    ring = Keyring(fingerprint, generation, tuple(slots))
    if _work(ring.slots) > MAX_WORK or any(
        memory > MAX_MEMORY or passes > MAX_PASSES or lanes > MAX_LANES
        for (memory, passes, lanes), *_ in slots
    ):
        raise UnsupportedError(
            f"its key file asks too much of Argon2id: the limits are {MAX_MEMORY >> 20} GiB, {MAX_PASSES} passes, "
            f"{MAX_LANES} lanes, and {MAX_WORK >> 20} GiB over all passes and passwords"
        )
    return ring


def _work(slots: tuple[Slot, ...]) -> int:
    return sum(slot.cost.memory * slot.cost.passes for slot in slots)
