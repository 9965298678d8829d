"""The primitives: AES-256-GCM, HKDF and Argon2id. No other file imports `cryptography`."""

import os
import threading
from functools import cached_property
from typing import NamedTuple

from ..errors import UnsupportedError

KEY_SIZE = 32
NONCE_SIZE = 12
TAG_SIZE = 16

# OpenSSL counts its busy threads. A child that was forked amid Argon2id would wait for ever for those to end.
_stretching = threading.RLock()
os.register_at_fork(
    before=_stretching.acquire, after_in_parent=_stretching.release, after_in_child=_stretching.release
)


class Cipher:
    """Safe to call from several threads."""

    def __init__(self, key: bytes) -> None:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        aead = AESGCM(key)
        self.seal = aead.encrypt  # takes a nonce that is never used twice, the data, and what it is bound to
        self._decrypt = aead.decrypt
        self._refusal = InvalidTag

    @classmethod
    def ephemeral(cls) -> "Cipher":
        """What it seals is lost with this process."""
        return cls(os.urandom(KEY_SIZE))

    def open(self, nonce: bytes, sealed: bytes | memoryview, bound_to: bytes) -> bytes | None:
        """None unless it is authentic."""
        try:
            return self._decrypt(nonce, sealed, bound_to)
        except self._refusal:
            return None

    def box(self, data: bytes, bound_to: bytes) -> bytes:
        """Seal under a random nonce, which leads the result."""
        nonce = os.urandom(NONCE_SIZE)
        return nonce + self.seal(nonce, data, bound_to)

    def unbox(self, box: bytes, bound_to: bytes) -> bytes | None:
        if len(box) < NONCE_SIZE + TAG_SIZE:
            return None
        return self.open(box[:NONCE_SIZE], memoryview(box)[NONCE_SIZE:], bound_to)


class MasterKey:
    """A store's one secret. It seals nothing itself: each use has a key derived from it."""

    def __init__(self, secret: bytes) -> None:
        self.secret = secret

    @classmethod
    def generate(cls) -> "MasterKey":
        return cls(os.urandom(KEY_SIZE))

    @cached_property
    def fingerprint(self) -> bytes:
        return self._derive(b"fingerprint")[:16]

    @cached_property
    def for_index(self) -> Cipher:
        return Cipher(self._derive(b"index"))

    @cached_property
    def for_notes(self) -> Cipher:
        return Cipher(self._derive(b"notes"))

    def for_pack(self, number: int, salt: bytes) -> Cipher:
        return Cipher(self._derive(b"pack %d" % number, salt))

    def _derive(self, purpose: bytes, salt: bytes | None = None) -> bytes:
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        return HKDF(SHA256(), KEY_SIZE, salt, b"squashfs-py " + purpose).derive(self.secret)


class Cost(NamedTuple):
    """What Argon2id spends on one guess."""

    memory: int  # in KiB
    passes: int
    lanes: int


def stretch(password: bytes, salt: bytes, cost: Cost) -> bytes:
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    try:
        with _stretching:
            return Argon2id(
                salt=salt, length=KEY_SIZE, iterations=cost.passes, lanes=cost.lanes, memory_cost=cost.memory
            ).derive(password)
    except UnsupportedAlgorithm:
        raise UnsupportedError(
            "this build of `cryptography` lacks Argon2id; install its wheel, or build it on OpenSSL 3.2 or later"
        ) from None
