"""What a sample must hold, as lines of JSON. Names are bytes, shown as Latin-1."""

import json
from collections.abc import Iterable, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

Line = dict[str, Any]
Extents = Iterable[tuple[int, bytes]]

_NUMBERS = ("mode", "uid", "gid", "links", "size", "atime", "mtime", "ctime", "device")


def digest(data: bytes) -> str:
    return sha256(data).hexdigest()


def stretches(extents: Extents) -> list[list[Any]]:
    """The offset, length and hash of each stretch of data between holes."""
    joined: list[tuple[int, bytearray]] = []
    for offset, data in extents:
        if not joined or joined[-1][0] + len(joined[-1][1]) != offset:
            joined.append((offset, bytearray()))
        joined[-1][1].extend(data)
    return [[offset, len(data), digest(bytes(data))] for offset, data in joined if data]


def describe(nodes: Iterable[tuple[bytes, int, Any, Mapping[bytes, bytes], Extents]]) -> list[Line]:
    """A line for each inode, from every name's path, inode number, inode, extended attributes and data."""
    lines: dict[int, Line] = {}
    for path, number, inode, attributes, extents in sorted(nodes, key=lambda node: node[0]):
        if number not in lines:
            lines[number] = {"names": [], "inode": number} | {name: getattr(inode, name) for name in _NUMBERS}
            lines[number] |= {
                "target": digest(inode.target) if inode.target else None,
                "xattrs": {name.decode("latin-1"): digest(value) for name, value in attributes.items()},
                "data": stretches(extents),
            }
        lines[number]["names"].append(path.decode("latin-1"))
    return list(lines.values())


def save(path: Path, lines: Iterable[Line]) -> None:
    path.write_text("".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines))


def load(path: Path) -> list[Line]:
    return list(map(json.loads, path.read_text().splitlines()))
