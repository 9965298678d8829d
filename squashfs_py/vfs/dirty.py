"""Writes that are not yet in a pack, kept as extents over the stored chunk so that a write never waits to decode."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

UNCUT = 1 << 62
_EXTENT_COST = 128

Key = tuple[int, int]  # an inode and a chunk's position


class Overlay(NamedTuple):
    """Cut what lies below at `cut`, then write the extents over it."""

    cut: int
    extents: list[tuple[int, bytes | bytearray]]


class Layer:
    """Written parts in order of offset. None overlaps another."""

    __slots__ = ("cut", "memory", "parts", "starts", "touched")

    def __init__(self) -> None:
        self.cut = UNCUT
        self.starts: list[int] = []
        self.parts: list[bytes | bytearray] = []
        self.memory = 0
        self.touched = False

    def write(self, offset: int, data: bytes) -> None:
        starts, parts = self.starts, self.parts
        self.touched = True
        end = offset + len(data)
        first = bisect_right(starts, offset) - 1
        if first < 0 or starts[first] + len(parts[first]) < offset:
            first += 1
        last = bisect_left(starts, end, first)
        if first >= last:
            starts.insert(first, offset)
            parts.insert(first, data)
            self.memory += len(data) + _EXTENT_COST
            return
        self.memory -= sum([len(part) + _EXTENT_COST for part in parts[first:last]])
        start = min(offset, starts[first])
        merged = parts[first] if starts[first] == start else bytearray()
        tail = parts[last - 1][end - starts[last - 1] :] if starts[last - 1] != start else b""
        if not isinstance(merged, bytearray):
            merged = bytearray(merged)
        merged[offset - start : end - start] = data
        merged += tail
        starts[first:last] = [start]
        parts[first:last] = [merged]
        self.memory += len(merged) + _EXTENT_COST

    def truncate(self, length: int) -> None:
        self.touched = True
        self.cut = min(self.cut, length)
        kept = bisect_left(self.starts, length)
        del self.starts[kept:], self.parts[kept:]
        if kept:
            self.parts[-1] = self.parts[-1][: length - self.starts[-1]]
        self.memory = sum([len(part) + _EXTENT_COST for part in self.parts])

    def covers(self, low: int, high: int) -> bool:
        """Whether nothing below shows through in that range."""
        at = bisect_right(self.starts, low) - 1
        return self.cut <= low or (at >= 0 and self.starts[at] + len(self.parts[at]) >= min(high, self.cut))

    def extents(self) -> list[tuple[int, bytes | bytearray]]:
        return list(zip(self.starts, self.parts, strict=True))

    def copy_of(self, low: int, high: int) -> Overlay:
        """The range alone, with offsets from `low`. Later writes do not change it."""
        extents = []
        for at in range(max(bisect_right(self.starts, low) - 1, 0), bisect_left(self.starts, high)):
            start = self.starts[at]
            if part := self.parts[at][max(low - start, 0) : high - start]:
                extents.append((max(start - low, 0), part))
        return Overlay(max(self.cut - low, 0), extents)


class DirtyChunk:
    """New writes go to `active`. `frozen` is on its way to a pack, and lies between that and the stored chunk."""

    __slots__ = ("active", "below", "frozen", "frozen_length", "length", "unreadable_since")

    def __init__(self, length: int, below: bytes = b"") -> None:
        self.below = below  # the stored chunk, if a commit should not have to wait for its decoder
        self.length = length  # of the chunk's data; a hole follows
        self.active = Layer()
        self.frozen: Layer | None = None
        self.frozen_length = 0
        self.unreadable_since = 0.0  # of the stored chunk

    @property
    def layers(self) -> tuple[Layer, ...]:
        return (self.frozen, self.active) if self.frozen else (self.active,)

    def freeze(self) -> Layer:
        if self.frozen is None:
            self.frozen, self.frozen_length, self.active = self.active, self.length, Layer()
        return self.frozen


def compose(below: bytes | memoryview, overlays: list[Overlay], length: int) -> bytes:
    """`length` bytes: what lies below with the overlays applied in turn, and zeros where there is nothing."""
    top = overlays[-1].extents if overlays else []
    if len(top) == 1 and len(top[0][1]) == length and top[0][0] == 0:
        return bytes(top[0][1])
    result = bytearray(length)
    result[: min(len(below), length)] = below[:length]
    for cut, extents in overlays:
        if cut < length:
            result[cut:] = bytes(length - cut)
        for start, part in extents:
            result[start : start + len(part)] = part
    return bytes(result[:length] if len(result) > length else result)
