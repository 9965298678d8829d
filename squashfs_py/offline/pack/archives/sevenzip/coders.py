"""Decodes a block as a stream, by whichever methods it names."""

import bz2
import lzma
from collections.abc import Callable, Iterator
from functools import partial
from typing import BinaryIO

from ..inflating import Decompressor, Deflate, Deflate64, inflated, new_zstd
from ..member import ArchiveError
from ..pieces import Slice
from ..stream import PIECE, Stream
from . import bcj2, filters
from .blocks import Block, Coder
from .fields import HeaderError

Decode = Callable[..., Iterator[bytes]]  # is given a Stream for each input

_BUFFERS = 1 << 25  # the most that a method without settings holds
_HEAD_START = 1 << 26  # how far the inner coders of a block may get ahead of its content
_MAX_MEMORY = (1 << 30) + (1 << 26)  # of a block's coders together: 1 GiB, and the side streams of BCJ2

_ZSTD = b"\4\xf7\x11\1"  # libarchive and forks of 7-Zip write it
_LZMA2, _LZMA, _PPMD, _DELTA, _BCJ2, _AES = map(
    bytes.fromhex, ("21", "030101", "030401", "03", "0303011b", "06f10701")
)
_WITHOUT_SETTINGS: dict[bytes, Decode] = {
    b"\0": lambda source: iter(source.some, b""),
    b"\4\1\x08": lambda source: inflated(source, Deflate(-15)),
    b"\4\1\x09": lambda source: inflated(source, Deflate64()),
    b"\4\2\2": lambda source: _in_a_row(bz2.BZ2Decompressor, source),
}
_LIBLZMA_FILTERS = {
    b"\3\3\1\3": lzma.FILTER_X86,
    b"\3\3\2\5": lzma.FILTER_POWERPC,
    b"\3\3\4\1": lzma.FILTER_IA64,
    b"\3\3\5\1": lzma.FILTER_ARM,
    b"\3\3\7\1": lzma.FILTER_ARMTHUMB,
    b"\3\3\x08\5": lzma.FILTER_SPARC,
}
_OWN_FILTERS: dict[bytes, filters.Convert] = {
    b"\x0a": filters.arm64,
    b"\x0b": filters.riscv,
    b"\2\3\2": partial(filters.swap, "H"),
    b"\2\3\4": partial(filters.swap, "I"),
}


def check(block: Block) -> None:
    """Refuse what `open_block` cannot decode, or not within the limit on memory."""
    plans = [_plan(coder, size) for coder, size in zip(block.graph.coders, block.sizes, strict=True)]
    if sum(memory for _, memory in plans) > _MAX_MEMORY:
        raise ArchiveError("its dictionary is past the limit of 1 GiB")


def open_block(file: BinaryIO, block: Block) -> Stream:
    """Damage shows as an ArchiveError, or as an early end."""
    graph = block.graph
    spans = dict(zip(graph.packed, block.spans, strict=True))
    allowance = _HEAD_START

    def metered(pieces: Iterator[bytes], is_last: bool) -> Iterator[bytes]:
        """Or one coder could feed the next for hours, with nothing coming out."""
        nonlocal allowance
        for piece in pieces:
            allowance += len(piece) * (2 * len(graph.coders) if is_last else -1)
            if allowance < 0:
                raise ArchiveError
            yield piece

    def output_of(number: int) -> Stream:
        coder, size = graph.coders[number], block.sizes[number]
        inputs = [
            Stream(Slice(file, *spans[each])) if each in spans else output_of(graph.fed_by[each])
            for each in coder.inputs
        ]
        return Stream(metered(_first(size, _plan(coder, size)[0](*inputs)), number == graph.last))

    return output_of(graph.last)


def _first(size: int, pieces: Iterator[bytes]) -> Iterator[bytes]:
    try:
        while size > 0 and (piece := next(pieces, None)) is not None:
            yield piece[:size]
            size -= len(piece)
    except (ValueError, lzma.LZMAError):
        raise ArchiveError from None


def _plan(coder: Coder, size: int) -> tuple[Decode, int]:
    """How to decode `size` bytes, and the memory that it takes."""
    method, settings = coder.method, coder.settings
    number = int.from_bytes(settings, "little")
    if method == _AES:
        raise ArchiveError("is encrypted, so it needs 7-Zip to unpack it first")
    if len(coder.inputs) != (4 if method == _BCJ2 else 1):
        raise HeaderError
    if method == _BCJ2:
        return partial(bcj2.decode, size), 0
    if method in (_LZMA, _LZMA2):
        options = _lzma_options(settings) if method == _LZMA else _lzma2_options(settings)
        memory = options["dict_size"] = max(min(options["dict_size"], size), 4096)
        return partial(_lzma, options, size), memory
    if method in _WITHOUT_SETTINGS:
        return _WITHOUT_SETTINGS[method], _BUFFERS
    if method == _ZSTD:
        return partial(_in_a_row, new_zstd), min(size, 1 << 30)
    if method == _PPMD:
        order, memory = number & 0xFF, number >> 8 & 0xFFFFFFFF
        if not 2 <= order <= 64 or memory < 1 << 11:
            raise HeaderError
        return partial(_ppmd, order, memory, size), memory
    if method == _DELTA:
        return partial(filters.by_liblzma, options={"id": lzma.FILTER_DELTA, "dist": number % 256 + 1}), 0
    if method in _LIBLZMA_FILTERS:
        options = {"id": _LIBLZMA_FILTERS[method], "start_offset": number & 0xFFFFFFFF}
        return partial(filters.by_liblzma, options=options), 0
    if method in _OWN_FILTERS:
        return partial(filters.converted, convert=_OWN_FILTERS[method], position=number & 0xFFFFFFFF), 0
    raise ArchiveError(f"its method {method.hex()} is unknown, so it needs 7-Zip to unpack it first")


def _lzma_options(settings: bytes) -> dict[str, int]:
    if len(settings) < 5 or settings[0] >= 9 * 5 * 5:
        raise HeaderError
    lc, lp, pb = settings[0] % 9, settings[0] // 9 % 5, settings[0] // 45
    if lc + lp > 4:
        raise ArchiveError("its LZMA has lc + lp above 4, which only 7-Zip itself decodes")
    dictionary = int.from_bytes(settings[1:5], "little")
    return {"id": lzma.FILTER_LZMA1, "lc": lc, "lp": lp, "pb": pb, "dict_size": dictionary}


def _lzma2_options(settings: bytes) -> dict[str, int]:
    if len(settings) != 1 or settings[0] > 40:
        raise HeaderError
    return {"id": lzma.FILTER_LZMA2, "dict_size": (2 | settings[0] & 1) << settings[0] // 2 + 11}


def _in_a_row(new: Callable[[], Decompressor], source: Stream) -> Iterator[bytes]:
    while source.peek(1):
        yield from inflated(source, new())


def _lzma(options: dict[str, int], size: int, source: Stream) -> Iterator[bytes]:
    yield from inflated(source, lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[options]), most=size)


def _ppmd(order: int, memory: int, size: int, source: Stream) -> Iterator[bytes]:
    """The decoder's `needs_input` is not to be trusted, but a short piece says the same."""
    import pyppmd  # slow to load

    decoder = pyppmd.Ppmd7Decoder(order, memory)
    data = source.read(PIECE)
    while size:
        wanted = min(size, PIECE)
        try:
            piece = decoder.decode(data, wanted)
        except pyppmd.PpmdError:
            raise ArchiveError from None
        yield piece
        size -= len(piece)
        data = source.some() if len(piece) < wanted else b""
        if len(piece) < wanted and (decoder.eof or not data):
            return
