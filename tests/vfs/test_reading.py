"""Large files are decoded ahead and sent without copies; small ones take a shorter way to the same bytes."""

from random import Random

import pytest

from squashfs_py.vfs import contents, reading
from tests.support import wait_until
from tests.vfs.unmounted import CHUNK

DATA = Random(0).randbytes(16 * CHUNK)


@pytest.fixture
def number(fs):
    """A file of which nothing is cached, in a store whose cache could hold it all."""
    made = fs.file(content=DATA)
    fs.reopen()
    fs.store.decoder.cache.limit = 100 * len(DATA)
    return made


@pytest.mark.parametrize("cores, ahead", [(1, 0), (2, 8), (3, 12)])
def test_the_window_ahead_grows_with_the_cores(fs, number, monkeypatch, cores, ahead):
    for module in contents, reading:
        monkeypatch.setattr(module, "core_count", lambda: cores)
    assert fs.read(number, 0, CHUNK) + fs.read(number, CHUNK, CHUNK) == DATA[: 2 * CHUNK]
    wait_until(lambda: not len(fs.vfs._contents._quick))
    ids = [record_id for _, record_id in fs.store.tree.chunks(number, fs.vfs.inode(number))]
    assert [record_id for record_id in ids if record_id in fs.store.decoder.cache] == ids[: 2 + ahead]


def test_a_read_across_chunks_copies_none(fs, number):
    pieces = fs.vfs.reading.read_pieces(number, CHUNK - 1, CHUNK + 2)
    assert b"".join(pieces) == DATA[CHUNK - 1 : 2 * CHUNK + 1]
    for piece, (_, record_id) in zip(
        pieces, fs.store.tree.chunks(number, fs.vfs.inode(number), 0, 3), strict=True
    ):
        assert memoryview(piece).obj is fs.store.content(record_id)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("offset, size", [(0, 9), (0, 4), (0, 100), (CHUNK, CHUNK + 3)])
def test_the_shorter_ways_show_writes_cuts_and_holes(fs, saved, offset, size):
    small = fs.file(content=b"old bytes")
    fs.commit()
    fs.writing.write(small, offset, b"new")
    fs.attributes.change(small, size=size)
    if saved:
        fs.commit()
    whole = fs.read(small)
    assert len(whole) == size and whole[offset:].startswith(b"new")
    assert fs.vfs.reading.read_if_small(small, size) == whole
    assert fs.vfs.reading.read_if_small(small, size - 1) is None
    listed = dict(fs.vfs.reading.small_files(small, 1, size, lambda number: False))
    assert listed == ({small: whole} if saved and size <= 9 else {})
