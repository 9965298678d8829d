import io
import os
import random
import subprocess
import sys
import zlib

import pytest

import sqcodecs
from sqcodecs import CodecError, CorruptDataError
from sqcodecs.frame import blocks
from sqcodecs.parallel import ordered_map
from sqcodecs.registry import by_name

TEXT = b"".join(b"line %d of the notes\n" % n for n in range(300))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "block_size", lambda policy: 1000)


def sealed(*parts):
    """A file built from the words of the specification alone."""
    result, checksum = b"", 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
        result += part + checksum.to_bytes(4, "little")
    return result


def test_the_bytes_are_those_of_the_specification():
    block = b"\x03\0\0\x02hi" + zlib.crc32(b"hi").to_bytes(4, "little")
    expected = sealed(b"\x89SQZ\1\0\5a.txt", block, b"\0")
    assert sqcodecs.compress(b"hi", algorithm="raw", name="a.txt") == expected


@pytest.mark.parametrize("algorithm", sqcodecs.ALGORITHMS)
def test_a_named_algorithm_is_used_even_where_it_does_not_shrink(algorithm):
    for data in (b"", b"x", random.Random(0).randbytes(500), TEXT[:1500]):
        packed = sqcodecs.compress(data, algorithm=algorithm.upper())
        assert (sqcodecs.which_alg(packed), sqcodecs.decompress(packed)) == (algorithm, data)


@pytest.mark.parametrize("algorithm", ["huffman", "cm"])
def test_a_faulty_algorithm_writes_nothing(algorithm, monkeypatch, tmp_path):
    monkeypatch.setattr(by_name(algorithm).module, "decode", lambda payload, size, *context: bytes(size))
    with pytest.raises(CodecError, match="cannot hold this data"):
        sqcodecs.compress(TEXT, tmp_path / "out.sq", algorithm=algorithm)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("profile", ["fast", "default", "max"])
def test_best_alg_is_what_compress_picks(profile):
    packed = sqcodecs.compress(TEXT, profile=profile)
    assert sqcodecs.best_alg(TEXT, profile=profile) == sqcodecs.which_alg(packed) != "raw"
    assert sqcodecs.decompress(packed) == TEXT


@pytest.mark.parametrize("size", [999, 1000, 1001, 5000])
def test_the_number_of_threads_changes_nothing(small_blocks, size):
    packed = sqcodecs.compress(TEXT[:size], jobs=1)
    assert sqcodecs.compress(TEXT[:size], jobs=3) == packed
    assert sqcodecs.decompress(packed, jobs=3) == TEXT[:size]


def test_streams_may_give_and_take_little_at_a_time():
    class Trickle(io.BytesIO):
        def read(self, size):
            return super().read(min(size, 7))

        def write(self, data):
            return super().write(data[:7])

    packed = Trickle()
    sqcodecs.compress(Trickle(TEXT), packed)
    assert sqcodecs.decompress(Trickle(packed.getvalue())) == TEXT


def test_reading_ahead_is_bounded():
    taken = []
    items = (taken.append(n) or n for n in range(200))
    for done in ordered_map(abs, items, lambda item: 8 << 20, 2):
        assert len(taken) - done <= 3
    assert done == 199


def test_every_cut_and_every_altered_byte_is_refused(small_blocks):
    packed = sqcodecs.compress(TEXT[:2100], name="notes.txt")
    for position in range(len(packed)):
        altered = bytearray(packed)
        altered[position] ^= 1 << position % 8
        for damaged in (packed[:position], altered):
            with pytest.raises(CodecError):
                sqcodecs.decompress(damaged, jobs=1)
            with pytest.raises(CodecError):
                sqcodecs.which_alg(damaged)


def test_moved_blocks_and_trailing_data_are_refused(small_blocks):
    packed = sqcodecs.compress(TEXT[:2000], algorithm="raw")
    head, first, second, end = packed[:11], packed[11:1025], packed[1025:2039], packed[2039:]
    assert len(end) == 5
    for damaged in (head + second + first + end, head + first + end, packed + b"\0x", packed + packed[:-1]):
        with pytest.raises(CorruptDataError):
            sqcodecs.decompress(damaged)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (b"\x03\0\0\x02hi\0\0\0\0", "content does not match"),
        (b"\xff\xff\xff\xff\x7f\0\0\0\0\0\0\0", "larger than allowed"),
        (b"\x03\0\0\xff\xff\xff\x7f", "larger than allowed"),
        (b"\x03\x70\0\x02hi\0\0\0\0", "later release"),
    ],
)
def test_false_blocks_under_true_seals_are_refused(block, message):
    with pytest.raises(CodecError, match=message):
        sqcodecs.decompress(sealed(b"\x89SQZ\1\0\0", block, b"\0"))


def test_a_foreign_file_names_its_tool():
    with pytest.raises(CorruptDataError, match=r"not a \.sq file; try gzip"):
        sqcodecs.decompress(zlib.compress(TEXT, wbits=31))


def test_max_size():
    packed = sqcodecs.compress(TEXT)
    assert sqcodecs.decompress(packed, max_size=len(TEXT)) == TEXT
    with pytest.raises(CodecError, match="limit"):
        sqcodecs.decompress(packed, max_size=len(TEXT) - 1)


def test_files_keep_their_name_mode_and_time(tmp_path):
    source = tmp_path / "notes.tar.txt"
    source.write_bytes(TEXT)
    source.chmod(0o640)
    os.utime(source, ns=(5, 123456789))
    os.rename(sqcodecs.compress(source), tmp_path / "other")
    with pytest.raises(FileExistsError):
        sqcodecs.decompress(tmp_path / "other")
    source.unlink()
    assert sqcodecs.decompress(tmp_path / "other") == str(source)
    assert (source.read_bytes(), source.stat().st_mode & 0o777) == (TEXT, 0o640)
    assert source.stat().st_mtime_ns == 123456789


@pytest.mark.parametrize("name", ["../out", "/abs", "..", "", "a\0b", ".profile", "-rf", "\x1b[2J", "got.sq"])
def test_a_harmful_stored_name_is_ignored(tmp_path, name):
    sqcodecs.compress(TEXT, tmp_path / "got.sq", name=name)
    sqcodecs.decompress(tmp_path / "got.sq", force=True)
    assert sorted(os.listdir(tmp_path)) == ["got", "got.sq"]


def test_force_replaces_a_link_and_never_the_input(tmp_path):
    (tmp_path / "precious").write_bytes(b"keep")
    (tmp_path / "a").symlink_to("precious")
    sqcodecs.decompress(sqcodecs.compress(TEXT, tmp_path / "a.sq", name="a"), force=True)
    with pytest.raises(OSError, match="is the input"):
        sqcodecs.compress(tmp_path / "precious", tmp_path / "precious", force=True)
    assert ((tmp_path / "a").read_bytes(), (tmp_path / "precious").read_bytes()) == (TEXT, b"keep")


def test_a_failure_keeps_the_old_output_and_adds_nothing(tmp_path, small_blocks):
    (tmp_path / "out").write_bytes(b"old")
    with pytest.raises(CorruptDataError):
        sqcodecs.decompress(sqcodecs.compress(TEXT)[:-1], tmp_path / "out", force=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_importing_the_package_loads_next_to_nothing():
    code = "import sys; before = set(sys.modules); import sqcodecs; print(*sorted(set(sys.modules) - before))"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert loaded == ["sqcodecs", "sqcodecs.errors", "sqcodecs.version"]
