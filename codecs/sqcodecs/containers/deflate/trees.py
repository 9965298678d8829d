"""Predicts a block's Huffman codes and header, and corrects them where the notes say so."""

from collections.abc import Sequence

from .notes import Notes, require
from .writer import FIXED_LENGTHS, HEADER_ORDER, LITERAL_CODES, RUN_BITS, RUN_LEAST, Header

_Entry = tuple[tuple[int, int], int]  # a weight and a depth, which order the heap; and a node


def _sink(heap: list[_Entry], at: int) -> None:
    entry = heap[at]
    while (child := 2 * at + 1) < len(heap):
        child += child + 1 < len(heap) and heap[child + 1][0] <= heap[child][0]
        if entry[0] <= heap[child][0]:
            break
        heap[at], at = heap[child], child
    heap[at] = entry


def predict_lengths(counts: Sequence[int], limit: int) -> list[int]:
    """Huffman's code lengths, with ties broken and long codes shortened as by zlib and gzip."""
    heap: list[_Entry] = [((count, 0), code) for code, count in enumerate(counts) if count]
    while len(heap) < 2:
        highest = heap[-1][1] if heap else -1
        heap.append(((1, 0), highest + 1 if highest < 2 else 0))
    for at in reversed(range(len(heap) // 2)):
        _sink(heap, at)
    parents: dict[int, int] = {}  # in the order in which the nodes left the heap
    node = len(counts) - 1
    while len(heap) > 1:
        node += 1
        (weight, depth), first = heap[0]
        heap[0] = heap.pop()
        _sink(heap, 0)
        (other_weight, other_depth), second = heap[0]
        parents[first] = parents[second] = node
        heap[0] = (weight + other_weight, max(depth, other_depth) + 1), node
        _sink(heap, 0)

    depths = {node: 0}
    for child, parent in reversed(parents.items()):
        depths[child] = depths[parent] + 1
    leaves = [code for code in parents if code < len(counts)]
    bits = [min(depths[code], limit) for code in leaves]
    for _ in range(0, sum(depth > limit for depth in depths.values()), 2):
        bits.sort(reverse=True)
        at = bits.count(limit)  # the longest code below the limit makes room for one at it
        bits[0] = bits[at] = bits[at] + 1
        bits.sort(reverse=True)
    lengths = dict(zip(leaves, bits, strict=True))
    return [lengths.get(code, 0) for code in range(len(counts))]


def _used(lengths: Sequence[int], least: int) -> int:
    return max(least, len(bytes(lengths).rstrip(b"\0")))


def _read_runs(notes: Notes, lengths: list[int]) -> list[tuple[int, int]]:
    """`lengths` are those of both alphabets, with -1 after each."""
    listed = [at for at, length in enumerate(lengths) if length >= 0]
    runs, index = [], 0
    while index < len(listed):
        at = listed[index]
        length, same, kind = lengths[at], 1, 0
        while lengths[at + same] == length:
            same += 1
        if same >= 3:
            kind = int(lengths[at - 1] == length) if length else 3 if same >= RUN_LEAST[3] else 2
        kind = notes.near(kind, 2, "run kind", kind)
        least, bits = RUN_LEAST[kind], RUN_BITS[kind]
        extra = min(max(same - least, 0), (1 << bits) - 1)
        extra = notes.expected(extra, bits, "run count", kind) if kind else 0
        runs.append((15 + kind if kind else length, extra))
        index += least + extra
    require(index == len(listed))
    return runs


def read_header(notes: Notes, counts: list[int]) -> Header | None:
    """The header of a block whose codes occur so often; None if it has the fixed codes."""
    expected = predict_lengths(counts[:LITERAL_CODES], 15) + predict_lengths(counts[LITERAL_CODES:], 15)
    saved = sum(
        count * (fixed - length) - 3
        for count, fixed, length in zip(counts, FIXED_LENGTHS, expected, strict=True)
        if count
    )
    pays = saved > 128
    if pays == notes.flag("other kind", pays):
        return None

    literal_count = 257 + notes.expected(_used(expected[:LITERAL_CODES], 257) - 257, 5, "literal count")
    distance_count = 1 + notes.expected(_used(expected[LITERAL_CODES:], 1) - 1, 5, "distance count")
    lengths, differed = [0] * len(counts), False
    for code in (*range(literal_count), *range(LITERAL_CODES, LITERAL_CODES + distance_count)):
        how_common = sum(counts[code] > bound for bound in (0, 2, 15))
        lengths[code] = notes.near(expected[code], 4, "length", differed, how_common)
        differed = lengths[code] != expected[code]

    runs = _read_runs(notes, [*lengths[:literal_count], -1, *lengths[LITERAL_CODES:][:distance_count], -1])
    run_codes = [code for code, _ in runs]
    run_lengths = predict_lengths([run_codes.count(code) for code in range(len(HEADER_ORDER))], 7)
    for code in HEADER_ORDER:
        run_lengths[code] = notes.near(run_lengths[code], 3, "header length", run_lengths[code] > 0)
    listed = _used([run_lengths[code] for code in HEADER_ORDER], 4)
    header_count = 4 + notes.near(listed - 4, 4, "header count")
    return Header(literal_count, distance_count, header_count, lengths, run_lengths, runs)
