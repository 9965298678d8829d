"""The numbers, bit vectors and optional values that a header is made of."""

from collections.abc import Iterator
from itertools import repeat

from ..member import ArchiveError

MAX_ENTRIES = 1 << 22

_BITS = [bytes(byte >> shift & 1 for shift in range(7, -1, -1)) for byte in range(256)]


class HeaderError(ArchiveError):
    def __init__(self) -> None:
        super().__init__("the 7z's list of files is damaged")


class Fields:
    def __init__(self, data: memoryview) -> None:
        self.data = data
        self.position = 0

    def take(self, size: int) -> memoryview:
        start, self.position = self.position, self.position + size
        if self.position > len(self.data):
            raise HeaderError
        return self.data[start : self.position]

    def byte(self) -> int:
        return self.take(1)[0]

    def number(self) -> int:
        """The leading ones of the first byte count the further bytes. Its other bits are the highest."""
        first = self.byte()
        if first < 0x80:
            return first
        more = 8 - (first ^ 0xFF).bit_length()
        return int.from_bytes(self.take(more), "little") | (first & 0x7F >> more) << 8 * more

    def count(self, limit: int = MAX_ENTRIES) -> int:
        if (count := self.number()) > limit:
            raise ArchiveError(f"it is damaged, or past the limit of {MAX_ENTRIES} files")
        return count

    def has(self, tag: int) -> bool:
        """Steps over the tag if it comes next."""
        found = self.position < len(self.data) and self.data[self.position] == tag
        self.position += found
        return found

    def expect(self, tag: int) -> None:
        if not self.has(tag):
            raise HeaderError

    def bits(self, count: int) -> bytes:
        """A byte for each."""
        return b"".join(map(_BITS.__getitem__, self.take((count + 7) // 8)))[:count]

    def values(self, count: int, width: int, *, may_be_external: bool = False) -> Iterator[int | None]:
        """Which are defined, and then those. They are checked now, and parsed as they are asked for."""
        defined = b"\1" * count if self.byte() else self.bits(count)
        if may_be_external:
            self.expect(0)  # 7-Zip has never written them anywhere else
        data = Fields(self.take(width * defined.count(1)))
        return (int.from_bytes(data.take(width), "little") if each else None for each in defined)

    def checksums(self, tag: int, count: int) -> Iterator[int | None]:
        return self.values(count, 4) if self.has(tag) else repeat(None, count)
