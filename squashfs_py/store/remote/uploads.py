"""The objects of a remote store as a copy sees them: those that count, those that were left, and its own."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from ...errors import DamagedError
from ...host.objects import UNFINISHED, InMemory, Ranges
from ...host.remote.blocks import Blocks
from ...host.remote.bucket import Bucket
from ...host.threads import thread_pool
from .bundling import sidecar_for
from .contents import FOLDERS, PACK, Contents, Part, parse_object
from .files import Range, Span
from .manifest import Place

_AT_ONCE = 4
_CACHE = 32 << 20


class Uploads:
    """Call from one thread. A failure shows in a later call, in `wait` at the latest."""

    def __init__(self, bucket: Bucket, held: Contents, percent: int, check: Callable[[], None]) -> None:
        self.sent = 0
        self.listed: dict[tuple[Part, int], int] = {}  # sizes, by part and tag
        self.scraps: list[str] = []  # of uploads that were cut off
        self.parts: dict[Part, Place] = {}
        self._bucket = bucket
        self._percent = percent
        self._check = check
        self._pool = thread_pool("upload", _AT_ONCE)
        self._under_way: deque[Future[None]] = deque()
        self._blocks = Blocks(lambda *wanted: bucket.read(*wanted).data, _CACHE)
        self._list()
        # What is retired may be removed at any moment, by the copy that retired it.
        # Below the last pack, a stranger is from a copy that had lost its claim, and would pass for one that counts.
        last = max((part.number for part in held.parts if part.kind == PACK), default=0)
        for (part, tag), size in self.listed.items():
            if part == Part(PACK, part.number) and part.number > last and (part, tag) not in held.retired:
                self.parts[part] = Place(tag, size)
        for part, (tag, _) in list(self.parts.items()):
            if (size := self.listed.get((part.parity, tag), 0)) and (part.parity, tag) not in held.retired:
                self.parts[part.parity] = Place(tag, size)
        for part in sorted(held.parts):
            self.forget(part)
            if self.listed.get((part, held.parts[part].where)):
                self.parts[part] = Place(tag := held.parts[part].where, self.listed[part, tag])

    def file(self, part: Part) -> Ranges:
        if part not in self.parts:
            raise DamagedError(f"{part.name} is missing")
        if (part, self.parts[part].where) not in self.listed:
            self.wait()
        tag, size = self.parts[part]
        return Range(self._blocks.read, Span(part.object(tag), size, 0, size))

    def save(self, part: Part, data: bytes) -> None:
        """With its parity."""
        self.forget(part)
        tag = self.send(part, data)
        self.send(part.parity, sidecar_for(InMemory(data), self._percent), tag)

    def send(self, part: Part, data: bytes, tag: int | None = None) -> int:
        """Returns its tag."""
        self._check()
        self.parts.pop(part, None)
        tag = int.from_bytes(os.urandom(6)) if tag is None else tag
        if data:
            while len(self._under_way) >= _AT_ONCE:
                self._under_way.popleft().result()
            self.parts[part] = Place(tag, len(data))
            self._under_way.append(self._pool.submit(self._bucket.write, part.object(tag), [data], len(data)))
            self.sent += len(data)
        return tag

    def forget(self, part: Part) -> None:
        for each in part, part.parity:
            self.parts.pop(each, None)

    def wait(self) -> None:
        while self._under_way:
            self._under_way.popleft().result()

    def remove(self, names: list[str]) -> None:
        list(self._pool.map(self._bucket.remove, names))

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _list(self) -> None:
        for folder, sizes in zip(FOLDERS, self._pool.map(self._bucket.sizes, FOLDERS), strict=True):
            for name, size in sizes.items():
                path = f"{folder}/{name}"
                if found := parse_object(path):
                    self.listed[found] = size
                elif name.endswith(UNFINISHED) and parse_object(path.rsplit(".", 2)[0]):
                    self.scraps.append(path)


class UploadedPacks:
    """A `Backend`. A pack is held in memory until it is sealed, since an object cannot grow."""

    def __init__(self, uploads: Uploads) -> None:
        self._uploads = uploads
        self._open: dict[int, bytearray] = {}

    def numbers(self) -> list[int]:
        return sorted(
            {*self._open, *(part.number for part in self._uploads.parts if part == Part(PACK, part.number))}
        )

    def size(self, number: int) -> int:
        if place := self._uploads.parts.get(Part(PACK, number)):
            return place.size
        return (
            len(self._open[number]) if number in self._open else self._uploads.file(Part(PACK, number)).size
        )

    def read(self, number: int, offset: int, length: int) -> bytes:
        if number in self._open:
            return bytes(self._open[number][offset : offset + length])
        return self._uploads.file(Part(PACK, number)).read(offset, length)

    def skip_hole(self, number: int, offset: int) -> int:
        return offset

    def heal(self, number: int, offset: int = 0, length: int | None = None) -> bool:
        return False

    def create(self, number: int, header: bytes) -> None:
        self.remove(number)
        self._open[number] = bytearray(header)

    def append(self, number: int, offset: int, parts: Sequence[bytes]) -> None:
        self._open[number][offset:] = b"".join(parts)

    def sync(self, number: int) -> None:
        """Nothing counts before the manifest does."""

    def seal(self, number: int, size: int) -> None:
        if (data := self._open.pop(number, None)) is not None:
            del data[size:]
            self._uploads.save(Part(PACK, number), bytes(data))

    def remove(self, number: int) -> None:
        self._open.pop(number, None)
        self._uploads.forget(Part(PACK, number))

    def seal_all(self, numbers: set[int]) -> None:
        for number in self._open.keys() & numbers:
            self.seal(number, len(self._open[number]))
