import math
import random

import pytest

from sqcodecs.algorithms import _golomb, golomb, rice
from sqcodecs.algorithms._samples import LAYOUTS, Layout

both = pytest.mark.parametrize("codec", [golomb, rice])


@both
@pytest.mark.parametrize("width", [2, 4, 8])
def test_a_counter_takes_almost_nothing(codec, width):
    data = b"".join((30_000 + 7 * step).to_bytes(width, "little") for step in range(5000))
    assert len(codec.encode(data)) < len(data) / 50


@both
@pytest.mark.parametrize("width", [2, 3])
def test_stereo_sound_behind_a_header_is_recognised(codec, width):
    rng = random.Random(0)
    waves = (
        round(9000 * math.sin(time / period) + rng.gauss(0, 3)) for time in range(8000) for period in (30, 47)
    )
    data = rng.randbytes(44) + b"".join(value.to_bytes(width, "little", signed=True) for value in waves)
    payload = codec.encode(data)
    assert Layout.from_byte(payload[0]) == Layout(44 % width, width, channels=2, order=2)
    assert len(payload) < 16_000 * 6.5 / 8
    assert codec.decode(payload, len(data)) == data


def test_golomb_comes_close_to_the_entropy_and_beats_rice_between_powers_of_two():
    rng = random.Random(0)
    data = b"".join(int(rng.expovariate(1 / 1100)).to_bytes(2, "little") for _ in range(20_000))
    entropy = 20_000 * math.log2(math.e * 1100) / 8
    assert len(golomb.encode(data)) < min(1.01 * entropy, len(rice.encode(data)))


@pytest.mark.parametrize("precision", [0, 3])
def test_every_layout_is_the_same_in_c_and_python(precision, monkeypatch):
    rng = random.Random(0)
    data = rng.randbytes(300) + b"\xff" * 600 + bytes(1100) + bytes(rng.choices(b"\0\1\x80", k=301))
    payloads = [_golomb._encode_as(data, layout, precision) for layout in LAYOUTS]
    assert all(_golomb.decode(payload, len(data), precision) == data for payload in payloads)
    monkeypatch.setattr(_golomb, "_native", None)
    assert [_golomb._encode_as(data, layout, precision) for layout in LAYOUTS] == payloads
    assert all(_golomb.decode(payload, len(data), precision) == data for payload in payloads)
