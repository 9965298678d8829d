"""Compression algorithms, and a super-compressor that picks among them.

>>> import sqcodecs
>>> packed = sqcodecs.compress(b"to be or not to be " * 100, algorithm="lzma")
>>> sqcodecs.which_alg(packed), len(sqcodecs.decompress(packed))
('lzma', 1900)
"""

from .errors import CodecError, CorruptDataError, UnavailableCodecError, UnknownCodecError
from .version import VERSION as __version__

TYPE_CHECKING = False  # importing `typing` would cost more than all the rest
if TYPE_CHECKING:
    from .api import ALGORITHMS, best_alg, compress, decompress, which_alg

__all__ = [
    "ALGORITHMS",
    "CodecError",
    "CorruptDataError",
    "UnavailableCodecError",
    "UnknownCodecError",
    "__version__",
    "best_alg",
    "compress",
    "decompress",
    "which_alg",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
