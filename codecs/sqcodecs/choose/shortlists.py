"""Which algorithms may challenge zstd on which content, and what they must gain. See docs/compression.md."""

from typing import NamedTuple

from ..registry import MAX_BLOCK_SIZE, Codec, by_name
from .probe import BINARY, DENSE, FOREIGN, SAMPLES, TABLE, TEXT, TINY

SMALL_BLOCK = 128 << 10  # up to here a block may use a dictionary, and is promised a quick cold read
SHORT_BLOCK = 1024  # up to here a dictionary's entropy tables may be worth more than any base
TINY_BLOCK = 128

QUICK_DECODERS = frozenset(
    by_name(name).id for name in ("raw", "zstd", "lz4", "brotli", "deflate", "huffman")
)


class Challenger(NamedTuple):
    codec: Codec
    level: int | None
    margin: float  # the part of zstd's size that it must save, to pay for its slower decoder
    smallest: int  # the sizes of block that it is tried on
    largest: int


def _try(
    name: str, level: int | None = None, margin: float = 0.0, smallest: int = 0, largest: int = MAX_BLOCK_SIZE
) -> Challenger:
    return Challenger(by_name(name), level, margin, smallest, largest)


_SMALL_BROTLI = _try("brotli", 5, 0.01, largest=16 << 10)
_LARGE_BROTLI = _try("brotli", 5, 0.04, smallest=(16 << 10) + 1)
_LZMA = _try("lzma", 6, 0.15, smallest=32 << 10)

_DEFAULT = {
    TINY: (_try("brotli", 5, smallest=32), _try("lz4")),
    TEXT: (_SMALL_BROTLI,),
    FOREIGN: (_SMALL_BROTLI,),
    TABLE: (
        _SMALL_BROTLI,
        _try("bzip2", 9, 0.15, 8 << 10, SMALL_BLOCK),
        _try("ppmd", 6, 0.25, 4 << 10, 32 << 10),
    ),
    BINARY: (_SMALL_BROTLI, _LARGE_BROTLI, _LZMA),
    SAMPLES: (_try("brotli", 5, 0.03), _try("rice", None, 0.05), _LZMA),
    DENSE: (),
}

_EAGER_LZMA = _try(
    "lzma", 6, 0.1, smallest=8 << 10
)  # beside a low level of zstd, so about a tie with a high one
_SMALL = _DEFAULT | {
    BINARY: (_SMALL_BROTLI, _EAGER_LZMA),
    SAMPLES: (*_DEFAULT[SAMPLES][:2], _EAGER_LZMA),
}

# These run where cm, which the study finds smallest on every kind, is missing or has no clear win.
_BEST_BROTLI = _try("brotli", 11, largest=SMALL_BLOCK)
_BEST_LZMA = _try("lzma", 10)
_MAX_TEXT = (_try("ppmd", 12), _BEST_BROTLI, _BEST_LZMA)
_CLASSICS = ("lz4", "deflate", "huffman", "fibonacci", "lzw", "sequitur", "arith", "golomb", "rice")
_MAX = {
    TINY: (*_MAX_TEXT[:2], *map(_try, _CLASSICS)),
    TEXT: _MAX_TEXT,
    FOREIGN: _MAX_TEXT,
    TABLE: (*_MAX_TEXT, _try("bzip2")),
    BINARY: (_BEST_LZMA, _BEST_BROTLI),
    SAMPLES: (_BEST_LZMA, _BEST_BROTLI, _try("ppmd", 6), _try("golomb"), _try("rice")),
    DENSE: (_try("deflate", 9), _try("golomb")),
}

SHORTLISTS = {"default": _DEFAULT, "small": _SMALL, "max": _MAX}
