from contextlib import suppress
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError
from squashfs_py.errors import DamagedError
from squashfs_py.index import columns, schemas
from squashfs_py.index.columns import BYTES, DELTA, PLAIN, SPARSE, Column
from squashfs_py.index.rows import MAX_TIME, Inode

LAYOUT = (
    Column(PLAIN, 1 << 50, sorts=True),
    Column(DELTA, MAX_TIME, -MAX_TIME, pooled=True),
    Column(SPARSE, 1 << 48),
    Column(BYTES, 9),
)
ROW = st.tuples(
    st.integers(0, 1 << 50),
    st.integers(-MAX_TIME, MAX_TIME),
    st.just(0) | st.integers(0, 1 << 48),
    st.binary(max_size=9),
)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(ROW, min_size=1, max_size=40), st.booleans())
def test_columns_come_back_as_they_went_in(rows, dense):
    cells = [list(column) for column in zip(*rows, strict=True)]
    blob = columns.pack(LAYOUT, cells, 1, dense=dense)
    for form in blob, columns.uncompressed(blob):
        assert list(map(list, columns.unpack(LAYOUT, form, 512))) == cells


def test_a_value_out_of_range_is_refused():
    blob = columns.pack([Column(PLAIN, 999)], [[1, 256]], 1)
    with pytest.raises(DamagedError, match="256 where 0 to 255"):
        columns.unpack([Column(PLAIN, 255)], blob, 512)


@pytest.mark.parametrize(
    ("plain", "complaint"),
    [
        ("01 01 D00F 0000 0000", "1000 where 0 to 255"),  # a pool of that one value
        ("01 01 02 0000 0200", "1 where 0 to 0"),  # a place past its end
        ("01 02 02 0000 0000", "pool of 2 values"),  # for one row
        ("01 01 02 0100 0000", "-1 where 0 to 255"),  # a pool that falls
    ],
)
def test_a_strange_pool_is_refused(plain, complaint):
    body = bytes.fromhex(plain)
    with pytest.raises(DamagedError, match=complaint):
        columns.unpack([Column(DELTA, 255, pooled=True)], bytes([2, len(body)]) + body, 512)


@pytest.mark.parametrize("dense", [False, True])
def test_every_truncation_is_refused(dense):
    blob = columns.pack(LAYOUT, [[1, 2], [-5, 7], [0, 3], [b"a", b"bc"]], 1, dense=dense)
    for length in range(len(blob)):
        with pytest.raises(DamagedError):
            columns.unpack(LAYOUT, blob[:length], 512)


def test_inodes_keep_every_field():
    inodes = [
        Inode(0o100644, 1, 2, 3, 1 << 40, -MAX_TIME, MAX_TIME, 0, 5, 77, 9, 22, 258, 0, 0, b"", b"\x01\x00x"),
        Inode(0o120777, 2**32 - 1, 0, 1, 3, 1, 2, 3, 3, target=b"a/b"),
    ]
    keys, values = schemas.INODES.unpack_rows(schemas.INODES.pack_rows([4, 9], inodes, 1))
    assert (keys, list(values)) == ([4, 9], inodes)


@pytest.mark.parametrize("name", [b"..", b".", b"a/b", b"a\0"])
def test_a_name_that_could_escape_is_refused(name):
    with pytest.raises(DamagedError, match="file name"):
        schemas.ENTRIES.unpack_rows(schemas.ENTRIES.pack_rows([(1, name)], [2], 1))


SMALL_ROW = st.tuples(
    st.integers(0, 300), st.integers(-(2**62), 2**62), st.integers(0, 2), st.binary(max_size=1)
)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(ROW, min_size=1, max_size=4) | st.lists(SMALL_ROW, min_size=1, max_size=9))
def test_c_packs_what_python_packs_or_leaves_it_to_python(rows):
    cells = list(zip(*rows, strict=True))
    fits = all(abs(time) < 2**62 for time in cells[1])
    assert columns._native.planes(LAYOUT, cells, len(rows)) == (
        columns._planes(LAYOUT, cells) if fits else None
    )


@pytest.mark.parametrize(
    "cells", [[], [[1]], [[1], [2], [3, 4], [b""]], [[1], [2], [b""], [b""]], [[1], [2], [3], [4]]]
)
def test_c_leaves_columns_that_do_not_fit_their_layout_to_python(cells):
    assert columns._native.planes(LAYOUT, cells, 1) is None


def read_by(reader, layout, plain, count, dense):
    with suppress(DamagedError, CorruptDataError):
        found = reader(layout, plain, len(varint.pack(count)), count, dense)
        return found and list(map(list, found))
    return None


def plain_of(layout, cells, dense):
    return columns._decompress(columns.pack(layout, cells, 1, dense=dense))[0]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(ROW, min_size=1, max_size=4) | st.lists(SMALL_ROW, min_size=1, max_size=20), st.booleans())
def test_c_reads_all_that_fits_64_bits(rows, dense):
    layout = (*LAYOUT, LAYOUT[1])  # a second user of the pool
    cells = [list(column) for column in zip(*rows, strict=True)]
    cells.append(cells[1][::-1])
    found = read_by(columns._native.columns, layout, plain_of(layout, cells, dense), len(rows), dense)
    assert found == cells or (found is None and max(map(abs, cells[1])) >= 2**62)


@pytest.mark.parametrize("dense", [False, True])
def test_c_takes_no_damage_that_python_refuses_or_reads_otherwise(dense):
    cells = [[2, 1, 2, 1 << 50], [-5, 7, 1 << 61, 7], [0, 3, 0, 1 << 48], [b"a", b"", b"bc", b"123456789"]]
    sound, taken = plain_of(LAYOUT, cells, dense), 0
    for at, byte, kept in product(range(1, len(sound) + 1), (0, 1, 2, 9, 127, 128, 255), (0, 1)):
        plain = sound[:at] + bytes([byte]) + sound[at + kept :]
        if found := read_by(columns._native.columns, LAYOUT, plain, 4, dense):
            assert found == read_by(columns._columns, LAYOUT, plain, 4, dense)
            taken += 1
    assert taken > 100
