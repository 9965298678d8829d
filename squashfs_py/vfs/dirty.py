"""Writes that are not yet in a pack, kept as patches over the stored chunk so that a write never waits to decode."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

UNCUT = 1 << 62
_PATCH_COST = 128


class Overlay(NamedTuple):
    """Cut what lies below at `cut`, then write the patches over it."""

    cut: int
    patches: list[tuple[int, bytes | bytearray]]


class Layer:
    """Patches in order of offset. None overlaps another."""

    __slots__ = ("cut", "memory", "patches", "starts", "touched")

    def __init__(self) -> None:
        self.cut = UNCUT
        self.starts: list[int] = []
        self.patches: list[bytes | bytearray] = []
        self.memory = 0
        self.touched = False

    def write(self, offset: int, data: bytes) -> None:
        starts, patches = self.starts, self.patches
        self.touched = True
        end = offset + len(data)
        first = bisect_right(starts, offset) - 1
        if first < 0 or starts[first] + len(patches[first]) < offset:
            first += 1
        last = bisect_left(starts, end, first)
        if first >= last:
            starts.insert(first, offset)
            patches.insert(first, data)
            self.memory += len(data) + _PATCH_COST
            return
        self.memory -= sum([len(patch) + _PATCH_COST for patch in patches[first:last]])
        start = min(offset, starts[first])
        merged = patches[first] if starts[first] == start else bytearray()
        tail = patches[last - 1][end - starts[last - 1] :] if merged is not patches[last - 1] else b""
        if not isinstance(merged, bytearray):
            merged = bytearray(merged)
        merged[offset - start : end - start] = data
        merged += tail
        starts[first:last] = [start]
        patches[first:last] = [merged]
        self.memory += len(merged) + _PATCH_COST

    def truncate(self, length: int) -> None:
        self.touched = True
        self.cut = min(self.cut, length)
        kept = bisect_left(self.starts, length)
        del self.starts[kept:], self.patches[kept:]
        if kept:
            self.patches[-1] = self.patches[-1][: length - self.starts[-1]]
        self.memory = sum([len(patch) + _PATCH_COST for patch in self.patches])

    def covers(self, low: int, high: int) -> bool:
        """Whether nothing below shows through in that range."""
        at = bisect_right(self.starts, low) - 1
        return self.cut <= low or (at >= 0 and self.starts[at] + len(self.patches[at]) >= min(high, self.cut))

    def copy_of(self, low: int, high: int) -> Overlay:
        """The range alone, with offsets from `low`. Later writes do not change it."""
        patches = []
        for at in range(max(bisect_right(self.starts, low) - 1, 0), bisect_left(self.starts, high)):
            start = self.starts[at]
            if part := self.patches[at][max(low - start, 0) : high - start]:
                patches.append((max(start - low, 0), part))
        return Overlay(max(self.cut - low, 0), patches)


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
    top = overlays[-1].patches if overlays else []
    if len(top) == 1 and len(top[0][1]) == length and top[0][0] == 0:
        return bytes(top[0][1])
    result = bytearray(length)
    result[: min(len(below), length)] = below[:length]
    for cut, patches in overlays:
        if cut < length:
            result[cut:] = bytes(length - cut)
        for start, patch in patches:
            result[start : start + len(patch)] = patch
    return bytes(result[:length] if len(result) > length else result)
