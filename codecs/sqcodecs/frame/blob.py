"""Streams one file into a blob and out of it, on all cores."""

from collections.abc import Callable, Iterator

from ..errors import CodecError
from ..parallel import ordered_map
from ..policy import Policy
from .blocks import END_OF_BLOB, Block, cut, decode_block, encode_block, read_blob, write_block
from .tally import Tally
from .wire import Reader, Source, Writer

Advance = Callable[[int], None]


def unwatched(size: int) -> None:
    """The `Advance` for work that nobody watches."""


def write_blob(
    writer: Writer, source: Source, policy: Policy, jobs: int | None, advance: Advance = unwatched
) -> Tally:
    tally = Tally()
    contents = cut(source, policy)
    for block in ordered_map(lambda each: encode_block(each, policy, writer.is_kept), contents, len, jobs):
        write_block(writer, block)
        tally.add(block)
        advance(block.size)
    writer.numbers(END_OF_BLOB)
    return tally


def decode_blob(reader: Reader, jobs: int | None, tally: Tally, limit: int | None = None) -> Iterator[bytes]:
    """Yield checked content. A block that would pass `limit` bytes is refused before it is decoded."""

    def blocks() -> Iterator[Block]:
        for block in read_blob(reader):
            tally.add(block)
            check_limit(tally.size, limit)
            yield block

    return ordered_map(decode_block, blocks(), lambda block: block.memory, jobs)


def tally_blob(reader: Reader, tally: Tally) -> None:
    for block in read_blob(reader):
        tally.add(block)


def check_limit(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise CodecError(f"it holds more than the limit of {limit} bytes")
