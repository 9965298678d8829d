"""A disk that promises as little as POSIX allows: only a sync makes anything last.

A file's sync covers its content and size. Its name lasts once its folder is synced. What a failed sync was to
cover stays in doubt for ever, as on Linux. A write never harms bytes outside its range, and a rename is atomic.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path
from random import Random
from typing import NamedTuple

from .events import Event

SECTOR = 512
_STALE = b"bytes of someone else's file. "

Image = dict[str, bytes | None]  # by path, each folder (None) before what it holds


class Luck(NamedTuple):
    """How unsynced changes fare in one cut."""

    random: Random
    writes: float  # the chance of each to reach the disk
    names: float
    tears: float = 0  # the chance that a write does so only in part

    @classmethod
    def draw(cls, random: Random) -> "Luck":
        return cls(
            random, random.choice((0.3, 0.6, 0.9, 1)), random.choice((0, 0.5, 0.8, 1)), random.random()
        )


class File:
    def __init__(self) -> None:
        self.base = b""
        self.changes: list[tuple[Event, bool]] = []  # each with whether it is sure to last
        self.given_up = 0  # so many of the changes came before a failed sync

    def sync(self) -> None:
        self.changes[self.given_up :] = [(event, True) for event, _ in self.changes[self.given_up :]]
        if not self.given_up:
            self.base, self.changes = self.after(Luck(Random(), 1, 1)), []

    def after(self, luck: Luck) -> bytes:
        if not self.changes:
            return self.base
        random = luck.random
        filler = random.choice((b"\0", _STALE))  # what shows where the size got ahead of the data
        content = bytearray(self.base)
        for event, sure in self.changes:
            if not sure and random.random() >= luck.writes:
                continue
            if event.kind == "truncate":
                del content[event.offset :]
                content += bytes(event.offset - len(content))
                continue
            torn = not sure and random.random() < luck.tears
            end, parts = _tear(event, random) if torn else (event.offset + len(event.data), [event])
            missing = max(0, end - len(content))
            content += (filler * (missing // len(filler) + 1))[:missing]
            for part in parts:
                content[part.offset : part.offset + len(part.data)] = part.data
        return bytes(content)


class Folder:
    def __init__(self) -> None:
        self.names: dict[str, File | Folder] = {}  # as programs see them
        self.base: dict[str, File | Folder] = {}
        self.changes: list[dict[str, File | Folder | None]] = []

    def change(self, change: "dict[str, File | Folder | None]") -> None:
        self.changes.append(change)
        self.names = _merged(self.names, [change])

    def sync(self) -> None:
        self.base, self.changes = self.names, []

    def after(self, luck: Luck) -> "dict[str, File | Folder]":
        return _merged(self.base, [change for change in self.changes if luck.random.random() < luck.names])


class Medium:
    def __init__(self, events: Iterable[Event] = ()) -> None:
        self._top = Folder()
        for event in events:
            self.apply(event)

    def apply(self, event: Event) -> None:
        parent, _, name = event.path.rpartition("/")
        folder = self._folder(parent)
        if event.kind in ("create", "mkdir"):
            folder.change({name: File() if event.kind == "create" else Folder()})
            return
        node = folder.names[name] if name else folder
        if event.kind == "remove":
            folder.change({name: None})
        elif event.kind == "rename":
            new_parent, _, new_name = event.target.rpartition("/")
            assert new_parent == parent, "renames between folders are not modelled"
            folder.change({name: None, new_name: node})
        elif event.kind == "sync":
            node.sync()
        elif isinstance(node, File) and event.kind == "failed sync":
            node.given_up = len(node.changes)
        elif isinstance(node, File):
            node.changes.append((event, False))

    def cut(self, luck: Luck) -> Image:
        """What could be on the disk if the power went now."""
        image: Image = {}
        _gather(self._top, "", luck, image.__setitem__)
        return image

    def cached(self) -> Image:
        """What programs see."""
        return self.cut(Luck(Random(), 1, 1))

    def _folder(self, path: str) -> Folder:
        folder = self._top
        for name in filter(None, path.split("/")):
            found = folder.names[name]
            assert isinstance(found, Folder)
            folder = found
        return folder


def write_image(image: Image, top: Path) -> None:
    top.mkdir()
    for path, content in image.items():
        if content is None:
            (top / path).mkdir()
        else:
            (top / path).write_bytes(content)


def history_of(image: Image) -> list[Event]:
    """Events that leave this image, all of it synced."""
    events = []
    for path, content in image.items():
        if content is None:
            events.append(Event("mkdir", path))
        else:
            events += Event("create", path), Event("write", path, 0, content)
    return events + [Event("sync", path) for path in ("", *image)]


def _gather(folder: Folder, prefix: str, luck: Luck, put: Callable[[str, bytes | None], None]) -> None:
    for name, node in sorted(folder.after(luck).items()):
        if isinstance(node, File):
            put(prefix + name, node.after(luck))
        else:
            put(prefix + name, None)
            _gather(node, f"{prefix}{name}/", luck, put)


def _merged(
    names: dict[str, File | Folder], changes: list[dict[str, File | Folder | None]]
) -> dict[str, File | Folder]:
    merged: dict[str, File | Folder | None] = dict(names)
    for change in changes:
        merged.update(change)
    return {name: node for name, node in merged.items() if node is not None}


def _tear(write: Event, random: Random) -> tuple[int, list[Event]]:
    """How far the file reaches, and the parts that arrived: some of the sectors, or the bytes up to some point."""
    start, end = write.offset, write.offset + len(write.data)
    if random.random() < 0.5:
        length = random.randrange(len(write.data))
        return random.choice((start + length, end)), [write._replace(data=write.data[:length])]
    edges = [start, *range(start - start % SECTOR + SECTOR, end, SECTOR), end]
    chance = random.choice((0.5, 0.9))
    return end, [
        write._replace(offset=low, data=write.data[low - start : high - start])
        for low, high in pairwise(edges)
        if random.random() < chance
    ]
