"""Files in our own format, damaged below their checksums."""

import io
import stat
from functools import partial
from pathlib import Path
from zlib import crc32

from sqcodecs import varint
from sqcodecs.archive.description import Entry, pack_entries
from sqcodecs.archive.members import BLOB, FIRST_COPY, UNREAD
from sqcodecs.archive.restore import Attributes
from sqcodecs.encoded import Encoded
from sqcodecs.frame.blocks import END_OF_BLOB, Block, write_block
from sqcodecs.frame.header import Header, write_header
from sqcodecs.frame.wire import Writer

from . import Maker, Seed, output_of


def sq_of(header: Header, *parts: bytes | int) -> bytes:
    """Each part is a blob's content, or the number that opens a member."""
    sink = io.BytesIO()
    writer = Writer(sink)
    write_header(writer, header)
    for part in parts:
        if isinstance(part, bytes):
            write_block(writer, Block(len(part), crc32(part), Encoded(0, 0, part)))
        writer.write(varint.pack(END_OF_BLOB if isinstance(part, bytes) else part))
    writer.seal()
    return sink.getvalue()


def entry(path: bytes, kind: int = stat.S_IFREG, target: bytes = b"") -> Entry:
    return Entry(path, Attributes(kind | 0o755, 10**18, 1, 2), target)


def _with_members(description: bytes) -> bytes:
    return sq_of(Header(b"tree", True), description, BLOB, b"one", FIRST_COPY, UNREAD, BLOB, b"other")


def _description(folder: Path) -> Seed:
    entries = [entry(b"", stat.S_IFDIR), entry(b"d", stat.S_IFDIR), entry(b"d/link", stat.S_IFLNK, b"a")]
    entries += [*map(entry, (b"a", b"b", b"c", b"d/e")), entry(b"f", target=b"b"), entry(b"g", stat.S_IFIFO)]
    return Seed(pack_entries(entries), _with_members)


SEEDS: dict[str, Maker] = {
    "sq-description": _description,
    "sq-frame": lambda folder: Seed(_with_members(_description(folder).data)),
    "sq-tar": lambda folder: Seed(
        output_of("tar -c -b1 --sort=name .", folder), partial(sq_of, Header(b"a.tar"))
    ),
}
