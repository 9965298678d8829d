"""Blocks, each encoded on its own, and blobs, which are the blocks of one file."""

from collections.abc import Iterator
from typing import NamedTuple
from zlib import crc32

from ..context import NO_CONTEXT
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
    """A block that is only measured, not kept, goes without the chooser's check."""
    from ..choose.chooser import choose, is_sound, propose

    if policy.codec is None:
        encoded, _ = (choose if is_kept else propose)(content, policy)
    else:  # the user named it, so no other may stand in
        encoded, _ = propose(content, policy)
        if encoded.codec != policy.codec.id:  # it did not shrink
            encoded = Encoded(policy.codec.id, 0, policy.codec.encode(content))
        is_too_large = len(encoded.payload) > _payload_limit(len(content))
        if is_too_large or (is_kept and not is_sound((encoded, NO_CONTEXT), content, policy)):
            raise CodecError(f"{policy.codec.name} cannot hold this data; name another algorithm")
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


def _payload_limit(size: int) -> int:
    return 4 * size + 65536
