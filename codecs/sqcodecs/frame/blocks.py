"""Blocks, each encoded on its own, and blobs, which are the blocks of one file."""

from collections.abc import Iterator
from typing import NamedTuple
from zlib import crc32

from ..encoded import Encoded, decode
from ..errors import CodecError, CorruptDataError
from ..policy import Policy
from ..registry import MAX_BLOCK_SIZE, by_id
from .wire import Reader, Source, Writer, read_up_to

END_OF_BLOB = 0


class Block(NamedTuple):
    size: int
    checksum: int  # of the content
    encoded: Encoded

    @property
    def memory(self) -> int:
        return self.size + len(self.encoded.payload)


def block_size(policy: Policy) -> int:
    return 2 << 20 if policy.profile == "fast" else 8 << 20


def cut(source: Source, policy: Policy) -> Iterator[bytes]:
    """Yield the content of each block. An empty source has one too, which carries its algorithm."""
    size = block_size(policy)
    content = read_up_to(source, size)
    yield content
    while len(content) == size and (content := read_up_to(source, size)):
        yield content


def encode_block(content: bytes, policy: Policy, is_kept: bool) -> Block:
    """A block that is kept, not only measured, is decoded once if the chooser does not vouch for it."""
    from ..choose.chooser import choose

    encoded, _ = choose(content, policy)
    is_unproven = by_id(encoded.codec).name == "cm"
    if policy.codec and encoded.codec != policy.codec.id:  # it did not shrink, but the user named it
        encoded, is_unproven = Encoded(policy.codec.id, 0, policy.codec.encode(content)), True
    is_too_large = len(encoded.payload) > _payload_limit(len(content))
    if is_too_large or (is_kept and is_unproven and not _gives_back(encoded, content)):
        raise CodecError(f"{by_id(encoded.codec).name} cannot hold this data; name another algorithm")
    return Block(len(content), crc32(content), encoded)


def decode_block(block: Block) -> bytes:
    content = decode(block.encoded, block.size)
    if crc32(content) != block.checksum:
        raise CorruptDataError("damaged: a block's content does not match its checksum")
    return content


def write_block(writer: Writer, block: Block) -> None:
    codec, filter_id, payload = block.encoded
    writer.numbers(block.size + 1, codec, filter_id, len(payload))
    writer.write(payload)
    writer.write(block.checksum.to_bytes(4, "little"))
    writer.seal()


def read_blob(reader: Reader) -> Iterator[Block]:
    """Yield blocks whose stored bytes have been checked, so that mere damage never reaches a decoder."""
    while (lead := reader.number()) != END_OF_BLOB:
        size = lead - 1
        codec, filter_id, payload_size = reader.number(), reader.number(), reader.number()
        if size > MAX_BLOCK_SIZE or payload_size > _payload_limit(size):
            raise CorruptDataError(f"damaged: the block at byte {reader.position} is larger than allowed")
        payload = reader.read(payload_size)
        checksum = int.from_bytes(reader.read(4), "little")
        reader.check_seal()
        yield Block(size, checksum, Encoded(by_id(codec).id, filter_id, payload))


def _gives_back(encoded: Encoded, content: bytes) -> bool:
    try:
        return decode(encoded, len(content)) == content
    except CorruptDataError:
        return False


def _payload_limit(size: int) -> int:
    return 4 * size + 65536
