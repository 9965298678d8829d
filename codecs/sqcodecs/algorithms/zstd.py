"""Zstandard. The payload is one RFC 8878 frame without its header, which follows from the size.

With bases, their concatenation is the frame's raw-content dictionary, and a trained dictionary is ignored.
"""

import sys
from _thread import _local
from types import ModuleType
from typing import Any, cast

from .. import native
from ..context import NO_CONTEXT, Context, Dictionary
from ..errors import CorruptDataError

if sys.version_info >= (3, 14):
    from compression import zstd as library
else:
    from backports import zstd as library

__all__ = ["decode", "encode", "library", "release"]

_HEADER = b"\x28\xb5\x2f\xfd\xa0"  # the magic number; one segment, whose size follows in four bytes
_WRITTEN_HEADER_SIZE = 6  # the magic number, the descriptor and the window, given _BARE
_MIN_CONTEXT = 8  # the library refuses less
_FAR = 1 << 19  # behind a longer prefix, the tables of most levels have forgotten its start
_KEPT_COMPRESSOR_BLOCK = 1 << 20  # a compressor holds on to tables in proportion to its largest block
_KEPT_COMPRESSORS = 4

_Parameter = library.CompressionParameter
_BARE: dict[int, int] = {_Parameter.content_size_flag: 0, _Parameter.dict_id_flag: 0}
_thread = _local()


def _bound() -> ModuleType | None:
    """Not every build of the binding lets others call its libzstd."""
    module, binding = native.load("zstd"), sys.modules.get(f"{library.__name__}._zstd")
    path = getattr(binding or sys.modules.get("_zstd"), "__file__", None)
    return module if module and module.bind(path) else None


_direct = _bound()


def encode(data: bytes, level: int = 9, context: Context = NO_CONTEXT) -> bytes:
    """Levels run from 1 to 22; negative ones are faster still."""
    if context.bases:
        compressor = _with_prefix(b"".join(context.bases), len(data), level)
    elif context.dictionary is not None and len(context.dictionary.content) >= _MIN_CONTEXT:
        compressor = _with_dictionary(context.dictionary, level)
    elif len(data) <= _KEPT_COMPRESSOR_BLOCK:
        compressor = _kept(level)
    else:
        compressor = _compressor(level, len(data))
    return compressor.compress(data, compressor.FLUSH_FRAME)[_WRITTEN_HEADER_SIZE:]


def decode(payload: bytes, size: int, context: Context = NO_CONTEXT) -> bytes:
    dictionary, bases = context
    prefix = b"".join(bases)
    if bases or (dictionary is not None and len(dictionary.content) < _MIN_CONTEXT):
        dictionary = None
    if _direct and dictionary is None:
        return cast(
            bytes, _direct.decode(payload, size, prefix if len(prefix) >= _MIN_CONTEXT else b"", None)
        )
    if _direct and dictionary is not None:
        if not (digested := dictionary.prepared.get("zstd-decoder")):
            digested = dictionary.prepared["zstd-decoder"] = _direct.digest(dictionary.content)
        if digested:  # or else the binding says what is wrong
            return cast(bytes, _direct.decode(payload, size, b"", digested))
    try:
        decoder = library.ZstdDecompressor(
            _as_prefix(prefix) if dictionary is None else _digested(dictionary)
        )
        data = decoder.decompress(_HEADER + size.to_bytes(4, "little") + payload, size + 1)
    except library.ZstdError as error:
        if "Allocation error" in str(error):  # the binding has no other way to tell
            raise MemoryError from None
        raise CorruptDataError(f"zstd data is damaged: {error}") from None
    if not decoder.eof or decoder.unused_data:
        raise CorruptDataError("zstd data does not end at its declared size")
    return data


def release(level: int, dictionary: Dictionary | None) -> None:
    """Free the compressors that this thread keeps for the level: the plain one, and that of the dictionary."""
    _compressors(None).pop(level, None)
    _compressors(dictionary).pop(level, None)


def _as_prefix(prefix: bytes) -> Any:
    return library.ZstdDict(prefix, is_raw=True).as_prefix if len(prefix) >= _MIN_CONTEXT else None


def _digested(dictionary: Dictionary) -> Any:
    digested = dictionary.prepared.get("zstd")
    if digested is None:
        digested = library.ZstdDict(dictionary.content, is_raw=True).as_digested_dict
        dictionary.prepared["zstd"] = digested
    return digested


def _options(level: int, reach: int) -> dict[int, int]:
    return {**_BARE, _Parameter.compression_level: level, _Parameter.window_log: max(reach.bit_length(), 10)}


def _compressor(level: int, reach: int) -> library.ZstdCompressor:
    return library.ZstdCompressor(options=_options(level, reach))


def _compressors(dictionary: Dictionary | None) -> dict[int, library.ZstdCompressor]:
    """This thread's, by level. Those with a dictionary hang on it, so that they go when it does."""
    local = _thread if dictionary is None else dictionary.prepared.setdefault("zstd-encoders", _local())
    kept: dict[Any, library.ZstdCompressor] = local.__dict__
    return kept


def _kept(level: int) -> library.ZstdCompressor:
    """This thread's compressor for the level: setting one up costs more than a small block does."""
    kept = _compressors(None)
    if level not in kept:
        if len(kept) >= _KEPT_COMPRESSORS:
            kept.clear()
        kept[level] = _compressor(level, _KEPT_COMPRESSOR_BLOCK)
    return kept[level]


def _with_dictionary(dictionary: Dictionary, level: int) -> library.ZstdCompressor:
    kept = _compressors(dictionary)
    if level not in kept:
        options = {**_BARE, _Parameter.compression_level: level}
        kept[level] = library.ZstdCompressor(options=options, zstd_dict=_digested(dictionary))
    return kept[level]


def _with_prefix(prefix: bytes, size: int, level: int) -> library.ZstdCompressor:
    options = _options(level, min(len(prefix) + size, (1 << 27) - 1))
    if len(prefix) > _FAR:
        options[_Parameter.enable_long_distance_matching] = 1
    return library.ZstdCompressor(options=options, zstd_dict=_as_prefix(prefix))
