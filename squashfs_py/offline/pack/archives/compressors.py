"""The compressed files that may hold an archive, and how their first bytes tell them apart."""

import bz2
import re
import struct
import zlib
from collections.abc import Callable, Iterator

import lz4.block
import lz4.frame

from . import lzop, unix_compress
from .inflating import UNKNOWN_LZMA_SIZE, Decompressor, Deflate, damaged, inflated, new_lzma, new_xz, new_zstd
from .member import ArchiveError, TruncatedError, exactly
from .stream import Stream

Decoder = Callable[[Stream], Iterator[bytes]]  # of one stream; leaves what follows it

MAX_PADDING = 256 << 20
_COST_OF_A_STREAM = 16 << 10  # as padding; a byte of output makes up for it
_MAGIC_SIZE = 14
_OLD_LZ4_BLOCK = 8 << 20
_OLD_LZ4_STORED = _OLD_LZ4_BLOCK + _OLD_LZ4_BLOCK // 255 + 16


def _by(new: Callable[[], Decompressor]) -> Decoder:
    return lambda source: inflated(source, new())


def _lzip(source: Stream) -> Iterator[bytes]:
    version, coded = exactly(source.read, 6)[4:]
    window = 1 << (coded & 31)
    settings = struct.pack("<BI", 0x5D, window - window // 16 * (coded >> 5))
    checksum = size = 0
    for piece in inflated(source, new_lzma(), settings + UNKNOWN_LZMA_SIZE):
        checksum, size = zlib.crc32(piece, checksum), size + len(piece)
        yield piece
    if struct.unpack_from("<IQ", exactly(source.read, 20 if version else 12)) != (checksum, size):
        raise damaged("wrong checksum")


def _old_lz4(source: Stream) -> Iterator[bytes]:
    """`lz4 -l`, which Linux boots from. It has no end mark: it ends at what cannot be a block's size."""
    source.skip(4)
    while 0 < (size := int.from_bytes(source.peek(4), "little")) <= _OLD_LZ4_STORED:
        try:
            yield lz4.block.decompress(exactly(source.read, 4 + size)[4:], _OLD_LZ4_BLOCK)
        except lz4.block.LZ4BlockError:
            raise damaged("a block cannot be decoded") from None


def _skippable(source: Stream) -> Iterator[bytes]:
    """A frame of zstd or lz4 that holds no data. pzstd starts with one."""
    if source.skip(int.from_bytes(exactly(source.read, 8)[4:], "little")):
        raise TruncatedError
    yield b""


_DECODERS: dict[bytes, Decoder] = {
    rb"\x1f\x8b\x08": _by(lambda: Deflate(31)),
    rb"BZh[1-9]": _by(bz2.BZ2Decompressor),
    rb"\xfd7zXZ\0": _by(new_xz),
    rb"\x28\xb5\x2f\xfd": _by(new_zstd),
    rb"\x04\x22\x4d\x18": _by(lz4.frame.LZ4FrameDecompressor),
    rb"[\x50-\x5f]\x2a\x4d\x18": _skippable,
    rb"\x02\x21\x4c\x18": _old_lz4,
    rb"LZIP[\0\1]": _lzip,
    re.escape(lzop.MAGIC): lzop.decode,
    re.escape(unix_compress.MAGIC): unix_compress.decode,
    # .lzma has no magic: its settings, a window of whole pages, a size that is unknown or sane, and a zero.
    rb"[\0-\xe0](?!\0{4})\0[\0\x10\x20\x30\x40\x60\x80\xc0]..(?:\xff{8}|(?!\0{5}).{5}\0{3})\0": _by(new_lzma),
}
_PATTERNS = [(re.compile(magic, re.DOTALL), decoder) for magic, decoder in _DECODERS.items()]


def decoder_for(source: Stream) -> Decoder | None:
    start = source.peek(_MAGIC_SIZE)
    return next((decoder for magic, decoder in _PATTERNS if magic.match(start)), None)


def decompressed(source: Stream) -> Iterator[bytes]:
    """Several streams in a row count as one. What is not compressed stays in `source`."""
    room = MAX_PADDING
    while decoder := decoder_for(source):
        room -= _COST_OF_A_STREAM
        for piece in decoder(source):
            room = min(room + _COST_OF_A_STREAM * len(piece), MAX_PADDING)
            yield piece
        room -= source.skip_zeros(MAX_PADDING)  # tapes and xz pad with them
        if room <= 0:
            raise ArchiveError(f"its padding and empty streams are past the limit of {MAX_PADDING >> 20} MiB")
