"""The kinds of container, and how their first bytes give them away. Every file passes here, so it is quick."""

import re

from ..algorithms.jpeg_file import JPEG_START
from ..errors import UnknownCodecError

# Stored data names these ids: never change or reuse one. Each has its scanner in `formats`.
NAMES = {1: "gzip", 2: "zlib", 3: "zip", 4: "png", 5: "pdf", 6: "tar", 7: "jpeg"}
GZIP, ZLIB, ZIP, PNG, PDF, TAR, JPEG = NAMES

HEAD_SIZE = 1 << 14  # as much as `kind_of` looks at
ZLIB_HEADERS = frozenset(
    bytes((method, flags))
    for method in range(0x08, 0x80, 0x10)
    for flags in range(256)
    if (method << 8 | flags) % 31 == 0 and not flags & 0x20  # that bit asks for a preset dictionary
)
_SIGNATURES = re.compile(
    rb"(\x1f\x8b\x08)|((?:JM\x01\x00)?PK\x03\x04)|(\x89PNG\r\n\x1a\n)|(%%PDF-)|(%b)" % JPEG_START
)
_SIGNED = (GZIP, ZIP, PNG, PDF, JPEG)


def kind_of(start: bytes) -> int:
    """0 if this is the start of no container."""
    if signature := _SIGNATURES.match(start):
        return _SIGNED[(signature.lastindex or 0) - 1]
    if start.startswith(b"ustar", 257):
        return TAR
    if start[:2] in ZLIB_HEADERS:
        return ZLIB
    return ZIP if start.startswith(b"#!") and start.find(b"PK\3\4", 0, HEAD_SIZE) > 0 else 0


def container_method(kind: int, inner: str) -> str:
    """The name that users see, given that of the method under most of what it wraps: `zip+zstd`."""
    if kind not in NAMES:
        raise UnknownCodecError(f"container id {kind} is from a later release; upgrade squashfs-py")
    return inner if kind == JPEG else f"{NAMES[kind]}+{inner}"
