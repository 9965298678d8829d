"""Blocks, each encoded on its own, and blobs, which are the blocks of one file."""

from collections.abc import Iterator
from typing import NamedTuple
from zlib import crc32

from ..containers.kinds import JPEG, kind_of
from ..containers.opening import as_pieces, opens_containers
from ..context import NO_CONTEXT
from ..encoded import RECIPE, Encoded, decode
from ..errors import CodecError, CorruptDataError
from ..policy import Policy
from ..registry import MAX_BLOCK_SIZE, by_id
from .bundle import Bundle, bundles, decode_bundle, encode_bundle
from .wire import Reader, Source, Writer, read_up_to

END_OF_BLOB = 0
_CHUNK_SIZE, _PIECE_SIZE = 1 << 20, 1 << 18  # of a container, and of what it wraps
_USUAL_EXPANSION = 8


class Block(NamedTuple):
    size: int
    checksum: int  # of the content
    encoded: Encoded

    @property
    def memory(self) -> int:
        return self.size * (_USUAL_EXPANSION if self.encoded.codec == RECIPE else 1) + len(
            self.encoded.payload
        )


def block_size(policy: Policy) -> int:
    return 2 << 20 if policy.profile == "fast" else 8 << 20


def cut(source: Source, policy: Policy) -> Iterator[bytes | Bundle]:
    """Yield the content of each block. An empty source has one too, which carries its algorithm."""
    size = block_size(policy)
    content = read_up_to(source, size)
    kind = kind_of(content) if opens_containers(policy) else 0
    if kind == JPEG and len(content) == size:  # its codec needs all of it
        size *= 2
        content += read_up_to(source, size - len(content))
    elif kind and kind != JPEG:
        yield from bundles(piece for _, piece in as_pieces(_chunks(content, source), policy, _PIECE_SIZE))
        return
    yield content
    while len(content) == size and (content := read_up_to(source, size)):
        yield content


def _chunks(start: bytes, source: Source) -> Iterator[tuple[None, bytes]]:
    yield from ((None, start[at : at + _CHUNK_SIZE]) for at in range(0, len(start), _CHUNK_SIZE))
    while len(start) % _CHUNK_SIZE == 0 and (start := read_up_to(source, _CHUNK_SIZE)):
        yield None, start


def encode_block(content: bytes | Bundle, policy: Policy, is_kept: bool) -> Block:
    """A block that is only measured, not kept, goes without the chooser's check."""
    from ..choose.chooser import choose, is_sound, propose, quick

    if isinstance(content, Bundle):
        bundle, content = content, content.content()
        while (opened := encode_bundle(bundle, policy)) and len(opened.payload) < len(quick(content).payload):
            block = Block(len(content), crc32(content), opened)
            if not is_kept or _gives_back(block, content):
                return block
            if not bundle.drop_false_recipes():
                break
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


def _gives_back(block: Block, content: bytes) -> bool:
    try:
        return decode_block(block) == content
    except CodecError:
        return False


def decode_block(block: Block) -> bytes:
    size, _, encoded = block
    content = decode_bundle(encoded.payload, size) if encoded.codec == RECIPE else decode(encoded, size)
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
        yield Block(
            size, checksum, Encoded(codec if codec == RECIPE else by_id(codec).id, filter_id, payload)
        )


def _payload_limit(size: int) -> int:
    return 4 * size + 65536
