"""JPEG files, through Lepton, which codes their coefficients anew and gives back the same bytes.

The payload is a byte 1, a checksum and a Lepton file; or, for what Lepton does not take, a byte 0 and the data.
The checksum alone tells damage: the library fails in the same ways on bad data and on a machine in trouble.
"""

from functools import cache
from importlib.util import find_spec
from zlib import crc32

from ..errors import CorruptDataError, UnavailableCodecError
from . import _lepton_workers
from .jpeg_file import JPEG_START, LARGEST_JPEG

_AS_IT_IS, _LEPTON = b"\0", b"\1"
_HEAD_SIZE = 5

cpu_seconds = _lepton_workers.cpu_seconds


def require_available() -> None:
    if not _is_installed():
        raise UnavailableCodecError(
            "the jpeg algorithm needs the package lepton_jpeg_python; install squashfs-py[jpeg]"
        )


def encode(data: bytes, level: int = 0) -> bytes:
    require_available()
    if data.startswith(JPEG_START) and len(data) <= LARGEST_JPEG:
        packed = _lepton_workers.call(False, data, len(data))
        if packed:
            return _head(packed, len(data)) + packed
    return _AS_IT_IS + data


def decode(payload: bytes, size: int) -> bytes:
    if payload.startswith(_AS_IT_IS) and len(payload) == 1 + size:
        return payload[1:]
    head, packed = payload[:_HEAD_SIZE], payload[_HEAD_SIZE:]
    if not 0 < size <= LARGEST_JPEG or head != _head(packed, size):
        raise CorruptDataError("jpeg data is damaged")
    require_available()
    data = _lepton_workers.call(True, packed, size)
    if len(data) != size:
        raise UnavailableCodecError(
            "the JPEG library lepton_jpeg_python refuses an intact picture; try again, or another version of it"
        )
    return data


def _head(packed: bytes, size: int) -> bytes:
    return _LEPTON + crc32(packed, size).to_bytes(4, "little")


@cache
def _is_installed() -> bool:
    return find_spec("lepton_jpeg_python") is not None
