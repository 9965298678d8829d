"""What holds for all seven classic algorithms: round trips, and C that agrees with the Python."""

import hashlib
import random
from contextlib import contextmanager

import pytest

from sqcodecs.algorithms import _golomb, _prefix, arith, fibonacci, lzw, sequitur
from sqcodecs.errors import CorruptDataError
from sqcodecs.registry import MAX_BLOCK_SIZE, by_name
from tools.fuzz_codecs import LEVELS, damage, sample

CLASSICS = ("fibonacci", "golomb", "rice", "huffman", "sequitur", "lzw", "arith")
EDGES = (b"", b"\0", b"\xff", b"ab", b"aaa", b"\xff" * 8, b"a" * 700, bytes(range(256)), b"abcababc")

each_classic = pytest.mark.parametrize("codec", [by_name(name) for name in CLASSICS], ids=CLASSICS)


@contextmanager
def in_python():
    with pytest.MonkeyPatch.context() as patch:
        for module in _golomb, _prefix, arith, fibonacci, lzw, sequitur:
            assert module._native, "build the C modules first: pip install -e ."
            patch.setattr(module, "_native", None)
        yield


def outcome(codec, payload, size):
    try:
        return codec.decode(payload, size)
    except CorruptDataError:
        return None


@each_classic
def test_c_and_python_write_the_same_bytes_and_read_them_back(codec):
    rng = random.Random(codec.name)
    most = 700 if codec.name in ("golomb", "rice") else 5000  # these try every layout
    for data in (*EDGES, *(sample(rng, most) for _ in range(25))):
        level = rng.choice(LEVELS.get(codec.name, (None,)))
        payload = codec.encode(data, level)
        assert codec.decode(payload, len(data)) == data
        with in_python():
            assert codec.encode(data, level) == payload
            assert codec.decode(payload, len(data)) == data


@each_classic
def test_c_and_python_agree_on_damaged_input(codec):
    rng = random.Random(codec.name)
    refused = 0
    for _ in range(60):
        data = sample(rng, 400)
        payload = codec.encode(data, rng.choice(LEVELS.get(codec.name, (None,))))
        for _ in range(8):
            damaged = damage(rng, payload, len(data))
            from_c = outcome(codec, *damaged)
            with in_python():
                assert outcome(codec, *damaged) == from_c
            refused += from_c is None
    assert refused > 200


@each_classic
def test_large_input_round_trips(codec):
    rng = random.Random(1)
    data = b"".join(sample(rng, 30_000) for _ in range(20)) * 8 + bytes(100_000)
    assert len(data) > 1 << 20
    assert codec.decode(codec.encode(data), len(data)) == data


@each_classic
def test_a_wrong_length_is_refused(codec):
    data = b"to be, or not to be: that is the question" * 5
    payload = codec.encode(data)
    for damaged, size in (
        (b"", 1),
        (payload[:-9], len(data)),
        (payload + b"\0", len(data)),
        (payload, MAX_BLOCK_SIZE),
    ):
        with pytest.raises(CorruptDataError):
            codec.decode(damaged, size)


@pytest.mark.parametrize(("name", "level"), [("lzw", 8), ("lzw", 17), ("arith", 3), ("sequitur", 23)])
def test_a_level_out_of_range_is_refused(name, level):
    with pytest.raises(ValueError, match=f"level of {name}"):
        by_name(name).encode(b"data", level)


# Stored data depends on these. If an encoder improves, its old payloads must still decode.
FROZEN = {
    "fibonacci": "b16f7ea8b8a94d0c",
    "golomb": "3da758c5cf83a320",
    "rice": "75bbaf1276597d77",
    "huffman": "aaf6034c03703b9f",
    "sequitur": "e3511c64dae2e14d",
    "lzw": "0185020e465ea8a6",
    "arith": "73323c9123e3ce90",
}


@each_classic
def test_the_format_has_not_changed(codec):
    squares = b"".join((number * number // 7).to_bytes(4, "little") for number in range(3000))
    text = b" ".join(b"%d" % (number**3 % 1009) for number in range(3000))
    level = LEVELS.get(codec.name, (None, None))[1]
    payloads = codec.encode(squares, level) + codec.encode(text, level)
    assert hashlib.sha256(payloads).hexdigest()[:16] == FROZEN[codec.name]
