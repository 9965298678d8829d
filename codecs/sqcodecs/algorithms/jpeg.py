"""JPEG files, through Lepton, which codes their coefficients anew and gives back the same bytes.

The payload is a byte 1 and a Lepton file; or, for what Lepton does not take, a byte 0 and the data.
"""

from functools import cache
from importlib.util import find_spec

from ..errors import CorruptDataError, UnavailableCodecError
from . import _lepton_workers

MAGIC = b"\xff\xd8\xff"
MAX_SIZE = 16 << 20
_AS_IT_IS, _LEPTON = b"\0", b"\1"


def require_available() -> None:
    if not _is_installed():
        raise UnavailableCodecError(
            "the jpeg algorithm needs the package lepton_jpeg_python; install squashfs-py[jpeg]"
        )


def encode(data: bytes, level: int = 0) -> bytes:
    require_available()
    if data.startswith(MAGIC) and len(data) <= MAX_SIZE:
        packed = _lepton_workers.call(False, data, len(data))
        if packed:
            return _LEPTON + packed
    return _AS_IT_IS + data


def decode(payload: bytes, size: int) -> bytes:
    if payload.startswith(_AS_IT_IS):
        data = payload[1:]
    elif payload.startswith(_LEPTON) and size <= MAX_SIZE:
        require_available()
        data = _lepton_workers.call(True, payload[1:], size)
    else:
        raise CorruptDataError("jpeg data is damaged")
    if len(data) != size:
        raise CorruptDataError("jpeg data is damaged")
    return data


@cache
def _is_installed() -> bool:
    return find_spec("lepton_jpeg_python") is not None
