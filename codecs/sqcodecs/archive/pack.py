"""Writes a scanned tree."""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from hashlib import sha256
from io import BytesIO
from itertools import chain
from typing import BinaryIO

from ..frame.blob import Advance, write_blob
from ..frame.blocks import END_OF_BLOB, Block, block_size, cut, encode_block, write_block
from ..frame.bundle import Bundle
from ..frame.tally import Tally
from ..frame.wire import Writer
from ..parallel import ordered_map
from ..policy import Policy
from .description import Entry, pack_entries
from .members import BLOB, FIRST_COPY, UNREAD
from .scan import Skip


def pack_tree(
    writer: Writer,
    root: bytes,
    entries: Sequence[Entry],
    policy: Policy,
    jobs: int | None,
    advance: Advance,
    skip: Skip,
) -> tuple[Tally, int]:
    """Return the tally of the files' blocks, and the bytes of all files, copies included."""
    description_tally = write_blob(writer, BytesIO(pack_entries(entries)), policy, jobs)
    tally = Tally()
    copied = 0

    def count_copy(size: int) -> None:
        nonlocal copied
        copied += size
        advance(size)

    def encode(piece: bytes | Bundle | int) -> Block | int:
        return piece if isinstance(piece, int) else encode_block(piece, policy, writer.is_kept)

    pieces = _pieces(root, entries, policy, count_copy, skip)
    for done in ordered_map(encode, pieces, lambda piece: 0 if isinstance(piece, int) else len(piece), jobs):
        if isinstance(done, int):
            writer.numbers(done)
        else:
            write_block(writer, done)
            tally.add(done)
            advance(done.size)
    return tally if tally.size else description_tally, tally.size + copied


def _pieces(
    root: bytes, entries: Sequence[Entry], policy: Policy, count_copy: Advance, skip: Skip
) -> Iterator[bytes | Bundle | int]:
    """Yield the content of each block, and the numbers that stand between blocks."""
    originals: dict[bytes, int] = {}
    for position, entry in enumerate(entry for entry in entries if entry.has_content):
        try:
            file = _open_regular(os.path.join(root, entry.path))
        except OSError as error:
            skip(error)
            yield UNREAD
            continue
        with file:
            contents = cut(file, policy)
            first = next(contents)
            whole = first.content() if isinstance(first, Bundle) else first
            if 0 < len(whole) < block_size(policy) and len(whole) == file.tell():
                digest = sha256(whole).digest()
                if digest in originals:
                    count_copy(len(whole))
                    yield FIRST_COPY + originals[digest]
                    continue
                if entry.attributes.mode & stat.S_IRUSR:  # unpacking reads the original back
                    originals[digest] = position
            yield BLOB
            yield from filter(None, chain([first], contents))
            yield END_OF_BLOB


def _open_regular(path: bytes) -> BinaryIO:
    """Since the scan, the name may have become a link, or a pipe that would never answer."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "no longer a regular file", path)
    return open(descriptor, "rb")
