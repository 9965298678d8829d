"""The part of a header that says where the blocks lie, how they are coded, and how they divide into files.

7-Zip's own documents call a block a folder.
"""

from array import array
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from .fields import MAX_ENTRIES, Fields, HeaderError

END = 0
_PACKED, _UNPACKED, _PARTS, _SIZES, _CHECKSUMS, _BLOCKS, _OUTPUT_SIZES, _PART_COUNTS = range(6, 14)
_MAX_STREAMS = 64  # in one block, as in 7-Zip
_NO_CHECKSUM = -1


class Coder(NamedTuple):
    method: bytes
    settings: bytes
    inputs: range  # numbered through the whole block


class Graph(NamedTuple):
    """A tree of coders. Each has one output."""

    coders: list[Coder]
    fed_by: dict[int, int]  # inputs, and the coders whose output they are
    packed: list[int]  # the other inputs, in the order of their data in the archive
    last: int  # the coder that gives the block's content


class Block(NamedTuple):
    graph: Graph
    sizes: list[int]  # of each coder's output
    spans: list[tuple[int, int]]  # position and size of the data of each packed input

    @property
    def size(self) -> int:
        return self.sizes[self.graph.last]


class Part(NamedTuple):
    """The content of one file."""

    block: Block
    offset: int
    size: int
    checksum: int | None


class Blocks:
    """Holds numbers only, as an archive that is not solid has a block for each file."""

    def __init__(self, fields: Fields, span: range, check: Callable[[Block], None]) -> None:
        """`span` is where in the file the data may lie. `check` sees each block now."""
        self._data = fields.data
        self._start = span.start
        self._packed_sizes = array("Q")
        self._count = self._graphs_at = self._sizes_at = 0
        self.sizes, self._checksums = array("Q"), array("q")  # of the parts
        if fields.has(_PACKED):
            self._start += fields.number()
            count = fields.count()
            fields.expect(_SIZES)
            self._packed_sizes.extend(fields.number() for _ in range(count))
            fields.checksums(_CHECKSUMS, count)
            fields.expect(END)
        if self._start + sum(self._packed_sizes) > span.stop:
            raise HeaderError
        totals, checksums = array("Q"), array("q")
        if fields.has(_UNPACKED):
            self._skip_blocks(fields)
            for block in self._blocks():
                check(block)
                totals.append(block.size)
            checksums = _as_array(fields.checksums(_CHECKSUMS, self._count))
            fields.expect(END)
        self._part_counts = array("L", [1]) * self._count
        self._read_parts(fields, totals, checksums)
        fields.expect(END)

    def parts(self) -> Iterator[Part]:
        parts = zip(self.sizes, self._checksums, strict=True)
        for block, count in zip(self._blocks(), self._part_counts, strict=True):
            offset = 0
            for size, checksum in islice(parts, count):
                yield Part(block, offset, size, None if checksum == _NO_CHECKSUM else checksum)
                offset += size

    def _skip_blocks(self, fields: Fields) -> None:
        fields.expect(_BLOCKS)
        self._count = fields.count()
        fields.expect(0)  # they follow here, not in a stream of their own
        self._graphs_at = fields.position
        outputs = 0
        for _ in range(self._count):
            outputs += len(_read_graph(fields).coders)
            if self._count > len(self._packed_sizes) or outputs > 4 * MAX_ENTRIES:
                raise HeaderError
        fields.expect(_OUTPUT_SIZES)
        self._sizes_at = fields.position
        for _ in range(outputs):
            fields.number()

    def _blocks(self) -> Iterator[Block]:
        graphs, sizes = Fields(self._data[self._graphs_at :]), Fields(self._data[self._sizes_at :])
        packed_sizes, position = iter(self._packed_sizes), self._start
        for _ in range(self._count):
            graph = _read_graph(graphs)
            spans = []
            for size in islice(packed_sizes, len(graph.packed)):
                spans.append((position, size))
                position += size
            if len(spans) < len(graph.packed):
                raise HeaderError
            yield Block(graph, [sizes.number() for _ in graph.coders], spans)

    def _read_parts(self, fields: Fields, totals: "array[int]", checksums: "array[int]") -> None:
        if not fields.has(_PARTS):
            self.sizes, self._checksums = totals, checksums
            return
        room = MAX_ENTRIES
        if fields.has(_PART_COUNTS):
            for number in range(self._count):
                self._part_counts[number] = fields.count(room)
                room -= self._part_counts[number]
        if not fields.has(_SIZES) and max(self._part_counts, default=0) > 1:
            raise HeaderError
        for count, total in zip(self._part_counts, totals, strict=True):
            for number in range(1, count + 1):
                size = fields.number() if number < count else total
                if (total := total - size) < 0:
                    raise HeaderError
                self.sizes.append(size)
        # The only part of a block does not repeat the block's checksum.
        known = sum(
            count == 1 and checksum != _NO_CHECKSUM
            for count, checksum in zip(self._part_counts, checksums, strict=True)
        )
        listed = fields.checksums(_CHECKSUMS, len(self.sizes) - known)
        for count, checksum in zip(self._part_counts, checksums, strict=True):
            is_known = count == 1 and checksum != _NO_CHECKSUM
            self._checksums += _as_array(iter([checksum]) if is_known else islice(listed, count))
        fields.expect(END)


def _as_array(checksums: Iterator[int | None]) -> "array[int]":
    return array("q", (_NO_CHECKSUM if each is None else each for each in checksums))


def _read_graph(fields: Fields) -> Graph:
    coders = []
    inputs = 0
    for _ in range(fields.count(_MAX_STREAMS)):
        flags = fields.byte()
        method = bytes(fields.take(flags & 0x0F))
        own_inputs, outputs = (fields.number(), fields.number()) if flags & 0x10 else (1, 1)
        if flags & 0xC0 or outputs != 1 or not 0 < own_inputs <= _MAX_STREAMS - inputs:
            raise HeaderError
        settings = bytes(fields.take(fields.count(255))) if flags & 0x20 else b""
        coders.append(Coder(method, settings, range(inputs, inputs := inputs + own_inputs)))
    fed_by = {fields.number(): fields.number() for _ in coders[1:]}
    free = [number for number in range(inputs) if number not in fed_by]
    packed = [fields.number() for _ in free] if len(free) > 1 else free
    reached = [number for number in range(len(coders)) if number not in fed_by.values()]
    if len(reached) != 1 or sorted(packed) != free or len(free) + len(coders) - 1 != inputs:
        raise HeaderError
    for number in reached:  # no output is used twice, so this ends; coders in a ring are never reached
        reached += [fed_by[each] for each in coders[number].inputs if each in fed_by]
    if len(reached) != len(coders):
        raise HeaderError
    return Graph(coders, fed_by, packed, reached[0])
