"""An inode's extended attributes as one byte string."""

import errno
from collections.abc import Mapping

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError

from ..errors import DamagedError
from .rows import MAX_NAME, MAX_XATTRS


def pack(attributes: Mapping[bytes, bytes]) -> bytes:
    """Raises OSError(ENOSPC) past the limit, as other filesystems do."""
    blob = b"".join(
        varint.pack(len(name), len(value)) + name + value for name, value in sorted(attributes.items())
    )
    if len(blob) > MAX_XATTRS:
        raise OSError(errno.ENOSPC, f"one file's extended attributes may take {MAX_XATTRS} bytes")
    return blob


def unpack(blob: bytes) -> dict[bytes, bytes]:
    attributes = {}
    offset = 0
    while offset < len(blob):
        try:
            (name_length, value_length), start = varint.unpack(blob, offset, 2)
        except CorruptDataError:
            raise DamagedError("extended attributes are cut short") from None
        name = blob[start : start + name_length]
        offset = start + name_length + value_length
        if offset > len(blob) or not 1 <= name_length <= MAX_NAME or b"\0" in name:
            raise DamagedError("an extended attribute is malformed")
        attributes[name] = blob[start + name_length : offset]
    return attributes
