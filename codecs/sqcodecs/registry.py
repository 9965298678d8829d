"""Every algorithm, under its permanent id.

An algorithm is a module in `sqcodecs.algorithms`, named as it is here, with two functions:

    encode(data: bytes, level: int = <its default>) -> bytes
    decode(payload: bytes, size: int) -> bytes

`level` trades time for size in the algorithm's own terms, and is never needed to decode. `decode` gets the size
of the original, never builds more than that, and raises CorruptDataError for a payload that it cannot follow.
Algorithms that take context have one more argument, `context`, last. Both functions are safe to call from
several threads. Modules load on first use, to keep start-up short.
"""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from .context import NO_CONTEXT, Context
from .errors import CorruptDataError, UnknownCodecError

MAX_BLOCK_SIZE = 64 << 20  # the most that one call encodes or decodes

_modules: dict[str, ModuleType] = {}


class Codec(NamedTuple):
    id: int
    name: str
    summary: str
    takes_context: bool = False
    chosen_level: int | None = None  # a user's, which overrides any that a profile asks for

    def at_level(self, level: int) -> "Codec":
        """Raises ValueError, with a message for the user, unless the algorithm has that level."""
        if self.name not in _LEVELS:
            raise ValueError(f"{self.name} has no levels; leave the level out")
        lowest, highest = _LEVELS[self.name]
        if not isinstance(level, int) or not lowest <= level <= highest:
            raise ValueError(f"{self.name} has no level {level!r}; give one from {lowest} to {highest}")
        return self._replace(chosen_level=level)

    @property
    def module(self) -> ModuleType:
        if self.name not in _modules:
            _modules[self.name] = import_module(f"sqcodecs.algorithms.{self.name}")
        return _modules[self.name]

    def encode(self, data: bytes, level: int | None = None, context: Context = NO_CONTEXT) -> bytes:
        if len(data) > MAX_BLOCK_SIZE:
            raise ValueError(f"a block holds at most {MAX_BLOCK_SIZE} bytes")
        level = level if self.chosen_level is None else self.chosen_level
        arguments = (data,) if level is None else (data, level)
        encode = self.module.encode
        payload: bytes = encode(*arguments, context=context) if self.takes_context else encode(*arguments)
        return payload

    def require_available(self) -> None:
        """Raise UnavailableCodecError now, rather than at the first block, if this installation cannot run it."""
        if check := getattr(self.module, "require_available", None):
            check()
        else:
            self.encode(b"can this installation run it?")

    def decode(self, payload: bytes, size: int, context: Context = NO_CONTEXT) -> bytes:
        """Return exactly `size` bytes, or raise CorruptDataError."""
        if not 0 <= size <= MAX_BLOCK_SIZE:
            raise CorruptDataError(f"a block declares {size} bytes; the limit is {MAX_BLOCK_SIZE}")
        decode = self.module.decode
        data: bytes = decode(payload, size, context) if self.takes_context else decode(payload, size)
        if len(data) != size:
            raise CorruptDataError(f"{self.name} data holds {len(data)} bytes where {size} were declared")
        return data


# Stored data names these ids: never change or reuse one.
CODECS = (
    Codec(0, "raw", "no compression"),
    Codec(1, "zstd", "Zstandard: LZ77 with entropy coding, quick to decode", takes_context=True),
    Codec(2, "lz4", "LZ77 without entropy coding, the quickest"),
    Codec(3, "brotli", "LZ77 with context modelling and a built-in text dictionary"),
    Codec(4, "lzma", "LZ77 with a range coder, as in xz"),
    Codec(5, "bzip2", "Burrows-Wheeler block sorting"),
    Codec(6, "deflate", "LZ77 with Huffman codes, as in gzip"),
    Codec(7, "ppmd", "prediction by partial matching, strong on text"),
    Codec(8, "fibonacci", "Zeckendorf codes of ranked bytes or of 4-byte words"),
    Codec(9, "golomb", "Golomb codes with a fitted divisor, for counters and samples"),
    Codec(10, "rice", "Golomb codes with a power of two as divisor"),
    Codec(11, "huffman", "an optimal prefix code over bytes"),
    Codec(12, "sequitur", "a grammar inferred in linear time, entropy-coded"),
    Codec(13, "lzw", "Lempel-Ziv-Welch with codes of 9 to 16 bits"),
    Codec(14, "arith", "a binary range coder with adaptive counts"),
    Codec(15, "cm", "context mixing: the smallest and the slowest", takes_context=True),
    Codec(16, "jpeg", "Lepton: JPEG files with their coefficients coded anew"),
)  # 17 is `encoded.RECIPE`, 20 `encoded.SLICE`, and 21 a store's patch
_LEVELS = {
    "zstd": (1, 22),
    "lz4": (1, 12),
    "brotli": (0, 11),
    "lzma": (0, 10),
    "bzip2": (1, 9),
    "deflate": (1, 9),
    "ppmd": (2, 64),
    "sequitur": (10, 22),
    "lzw": (9, 16),
    "arith": (0, 2),
    "cm": (1, 3),
}
_BY_ID = {codec.id: codec for codec in CODECS}
_BY_NAME = {codec.name: codec for codec in CODECS}


def by_id(codec_id: int) -> Codec:
    try:
        return _BY_ID[codec_id]
    except KeyError:
        raise UnknownCodecError(f"codec id {codec_id} is from a later release; upgrade squashfs-py") from None


def by_name(name: str) -> Codec:
    """Look up a name as a person typed it, in any case."""
    try:
        return _BY_NAME[name.strip().lower()]
    except KeyError:
        from .suggest import unknown

        raise UnknownCodecError(unknown("algorithm", name, _BY_NAME)) from None
