"""The cache of blocks: right bytes, bounded memory, and reading ahead only where it pays."""

import threading
from random import Random

from squashfs_py.host.remote.blocks import BLOCK, Blocks

DATA = Random(0).randbytes(200 * BLOCK + 5)


def counting(limit):
    asked = []

    def fetch(name, offset, length):
        asked.append(length)
        return DATA[offset : offset + length]

    return Blocks(fetch, limit), asked


def test_any_range_is_right_and_memory_is_bounded():
    (blocks, _), random = counting(40 * BLOCK), Random(1)
    for _ in range(200):
        offset, length = random.randrange(len(DATA) + BLOCK), random.choice([0, 1, 5000, BLOCK, 50 * BLOCK])
        assert blocks.read("x", len(DATA), offset, length) == DATA[offset : offset + length]
        assert len(blocks._blocks) <= 40


def test_scattered_reads_fetch_one_block_each():
    blocks, asked = counting(1 << 30)
    for number in 2 * [*range(0, 200, 9)]:
        blocks.read("x", len(DATA), number * BLOCK, 100)
    assert asked == [BLOCK] * 23


def test_a_reader_in_order_fetches_each_byte_once_in_few_requests():
    blocks, asked = counting(64 * BLOCK)
    for offset in range(0, len(DATA), 50_000):
        blocks.read("x", len(DATA), offset, 50_000)
    assert sum(asked) == len(DATA) and len(asked) < 45


def test_the_parts_of_a_long_read_are_fetched_at_once():
    together = threading.Barrier(3, timeout=20)
    blocks = Blocks(lambda name, offset, length: bytes(together.wait() * 0 + length), 1 << 30)
    assert blocks.read("x", 24 * BLOCK, 0, 24 * BLOCK) == bytes(24 * BLOCK)
