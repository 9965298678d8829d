import random

import pytest

from sqcodecs.algorithms import lzw


def test_a_phrase_may_be_used_while_it_is_being_defined():
    codes = "".join(f"{code:09b}" for code in (97, 257, 258))
    payload = b"\x10" + int(codes + "00000", 2).to_bytes(4)
    assert lzw.encode(b"aaaaaa") == payload
    assert lzw.decode(payload, 6) == b"aaaaaa"


@pytest.mark.parametrize("width", lzw.WIDTHS)
def test_each_width_fills_and_clears_its_table_as_python_does(width):
    rng = random.Random(width)
    data = bytes(rng.choices(range(64), k=2 << width)) + rng.randbytes(1 << width)
    payload = lzw.encode(data, width)
    assert payload == bytes([width]) + lzw._pack(data, width)
    assert lzw.decode(payload, len(data)) == lzw._unpack(payload[1:], width, len(data)) == data


def test_a_stale_table_is_dropped():
    noise = random.Random(0).randbytes(20_000)
    assert len(lzw.encode(noise + b"abc" * 30_000, 12)) < len(lzw.encode(noise, 12)) + 4000
