"""LZMA. The payload is one bare LZMA2 stream. No header: the dictionary is as large as the block."""

import lzma

from ..errors import CorruptDataError

_MIN_DICTIONARY = 4096
_PRESET_DICTIONARY_BITS = (18, 20, 21, 22, 22, 23, 23, 24, 25, 26)
_EXTREME_LEVEL = 10
_SAMPLE = 1 << 15
_BYTEWISE = {"lc": 3, "lp": 0, "pb": 0}
_LAYOUTS = (_BYTEWISE, {"lc": 3, "lp": 0, "pb": 2}, {"lc": 0, "lp": 2, "pb": 2})


def encode(data: bytes, level: int = 6) -> bytes:
    """Levels 0 to 9 are xz's presets, and 10 is its `-9e`."""
    if not 0 <= level <= _EXTREME_LEVEL:
        raise ValueError(f"lzma has levels 0 to {_EXTREME_LEVEL}, not {level}")
    return _compress(data, level, _fitting_layout(data))


def decode(payload: bytes, size: int) -> bytes:
    chain = [{"id": lzma.FILTER_LZMA2, "dict_size": max(size, _MIN_DICTIONARY)}]
    decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=chain)
    try:
        data = decoder.decompress(payload, size + 1)
    except lzma.LZMAError:
        raise CorruptDataError("lzma data is damaged") from None
    if len(data) != size or not decoder.eof or decoder.unused_data:
        raise CorruptDataError("lzma data does not end at its declared size")
    return data


def _fitting_layout(data: bytes) -> dict[str, int]:
    """Whether the model should heed a byte's place in a 4-byte word: good for arrays, a loss for text."""
    middle = len(data) // 8 * 4
    sample = data[middle : middle + min(_SAMPLE, len(data) // 4)]
    if sample.isascii() and b"\0" not in sample:
        return _BYTEWISE
    return min(_LAYOUTS, key=lambda layout: len(_compress(sample, 0, layout)))


def _compress(data: bytes, level: int, layout: dict[str, int]) -> bytes:
    preset = min(level, 9)
    options = {
        "id": lzma.FILTER_LZMA2,
        "preset": preset | (lzma.PRESET_EXTREME if level == _EXTREME_LEVEL else 0),
        "dict_size": min(max(len(data), _MIN_DICTIONARY), 1 << _PRESET_DICTIONARY_BITS[preset]),
    }
    return lzma.compress(data, lzma.FORMAT_RAW, filters=[options | layout])
