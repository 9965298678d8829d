"""The sample .sq files."""

import os
import stat
import tempfile
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

from sqcodecs import compress
from sqcodecs.archive.description import Entry
from sqcodecs.archive.pack import pack_tree
from sqcodecs.archive.restore import Attributes
from sqcodecs.encoded import Encoded
from sqcodecs.frame.blob import unwatched
from sqcodecs.frame.blocks import END_OF_BLOB, Block, write_block
from sqcodecs.frame.header import Header, write_header
from sqcodecs.frame.wire import Writer
from sqcodecs.policy import Policy

from . import content
from .containers import of_every_kind
from .expected import Line, digest, stretches
from .methods import without_context


def files(folder: Path) -> Iterator[Line]:
    """One for each codec and filter, with a small block for each kind of content; and a few as `sqz` makes them."""
    methods: dict[str, list[tuple[bytes, Encoded]]] = {}
    for method, _, data, encoded in without_context():
        methods.setdefault(method, []).append((data, encoded))
    for method, blocks in methods.items():
        with (folder / f"{method}.sq").open("xb") as file:
            writer = Writer(file)
            write_header(writer, Header(method.encode()))
            for data, encoded in blocks:
                write_block(writer, Block(len(data), zlib.crc32(data), encoded))
            writer.numbers(END_OF_BLOB)
            writer.seal()
        yield _line(method, b"".join(data for data, _ in blocks))
    for name, stored_name, data in (
        ("empty", "empty.txt", b""),
        ("nameless", None, content.prose(500)),
        ("two-blocks", "caf\xe9 \udcff.txt", content.prose(3000) * 700),
    ):
        (folder / f"{name}.sq").write_bytes(compress(BytesIO(data), profile="fast", name=stored_name))
        yield _line(name, data)


def containers(folder: Path) -> Iterator[Line]:
    for name, data in of_every_kind().items():
        name = "a-" + name.replace(" ", "-")
        (folder / f"{name}.sq").write_bytes(compress(BytesIO(data)))
        yield _line(name, data)


def archive(path: Path) -> list[Line]:
    """A directory with every kind of entry and of member."""
    contents = {
        b"a/text": content.prose(1500),
        b"copy": content.prose(1500),
        b"empty": b"",
        b"\xff\n": b"odd",
    }
    kinds = [
        (b"", stat.S_IFDIR | 0o755, b""),
        (b"a", stat.S_IFDIR | 0o750, b""),
        (b"a/empty folder", stat.S_IFDIR | 0o700, b""),
        (b"a/unread", stat.S_IFREG | 0o644, b""),
        *((name, stat.S_IFREG | 0o640, b"") for name in contents),
        (b"hard link", stat.S_IFREG | 0o640, b"a/text"),
        (b"link", stat.S_IFLNK | 0o777, b"a/text"),
        (b"pipe", stat.S_IFIFO | 0o600, b""),
    ]
    entries = [
        Entry(name, Attributes(mode, 10**18 + 1 if name else -(10**17) - 1, 1000, 100), target)
        for name, mode, target in kinds
    ]
    with tempfile.TemporaryDirectory() as source, path.open("xb") as file:
        os.mkdir(f"{source}/a")
        for name, data in contents.items():
            Path(source, os.fsdecode(name)).write_bytes(data)
        writer = Writer(file)
        write_header(writer, Header(b"archive", is_directory=True))
        pack_tree(writer, os.fsencode(source), entries, Policy(), 1, unwatched, skip=lambda error: None)
        writer.seal()
    return [
        {
            "names": [other.path.decode("latin-1") for other in entries if _first_name(other) == entry.path],
            "mode": entry.attributes.mode,
            "mtime": entry.attributes.mtime_ns,
            "size": len(entry.target or contents.get(entry.path, b"")),
            "target": digest(entry.target) if entry.target else None,
            "data": stretches([(0, contents.get(entry.path, b""))]),
        }
        for entry in entries
        if not entry.is_hard_link and entry.path != b"a/unread"
    ]


def _first_name(entry: Entry) -> bytes:
    return entry.target if entry.is_hard_link else entry.path


def _line(name: str, data: bytes) -> Line:
    return {"file": f"{name}.sq", "size": len(data), "sha256": digest(data)}
