import bz2
import contextlib
import lzma
import os
import random
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from sqcodecs.errors import CorruptDataError, UnavailableCodecError
from sqcodecs.registry import by_name

LEVELS = {
    "lz4": (1, 3, 12),
    "brotli": (0, 5, 11),
    "lzma": (0, 6, 10),
    "bzip2": (1, 9),
    "deflate": (1, 9),
    "ppmd": (2, 16, 64),
}
PROSE = " ".join(random.Random(1).choices(["pack", "block", "the", "of", "store\n", "a"], k=4000)).encode()


@pytest.fixture(params=LEVELS)
def codec(request):
    return by_name(request.param)


def test_every_level_round_trips(codec):
    counters = b"".join((n * 7).to_bytes(4, "little") for n in range(3000))
    for level in LEVELS[codec.name]:
        for data in (b"", b"x", bytes(5000), PROSE, counters, random.Random(2).randbytes(3000)):
            assert codec.decode(codec.encode(data, level), len(data)) == data


def test_noise_that_outgrows_the_libraries_buffers_round_trips(codec):
    data = random.Random(3).randbytes(110_000)
    assert codec.decode(codec.encode(data), len(data)) == data


def test_truncation_is_refused(codec):
    payload = codec.encode(PROSE)
    for length in (0, 1, 4, 5, len(payload) // 2, len(payload) - 1):
        with pytest.raises(CorruptDataError):
            codec.decode(payload[:length], len(PROSE))


def test_a_size_beyond_the_data_is_refused(codec):
    with pytest.raises(CorruptDataError):
        codec.decode(codec.encode(PROSE), 10 * len(PROSE))


def test_a_bomb_stops_at_its_declared_size(codec):
    payload = codec.encode(bytes(8 << 20), LEVELS[codec.name][0])
    tracemalloc.start()
    try:
        with contextlib.suppress(CorruptDataError):
            codec.decode(payload, 100)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 << 20


def test_threads_survive_damage_and_leave_nothing_running(codec):
    def trial(seed):
        chance = random.Random(seed)
        data = chance.choice([PROSE[seed:], chance.randbytes(2000), bytes(2000)])[: chance.randrange(2000)]
        payload = codec.encode(data)
        assert codec.decode(payload, len(data)) == data
        flipped = bytearray(payload)
        flipped[chance.randrange(len(payload))] ^= 1 << chance.randrange(8)
        for damaged in (bytes(flipped), payload[: len(payload) // 2], payload[:1] + chance.randbytes(50)):
            size = chance.choice([0, len(data) // 2, len(data), 40_000])
            with contextlib.suppress(CorruptDataError):
                assert len(codec.module.decode(damaged, size)) <= size

    before = len(os.listdir("/proc/self/task"))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(trial, range(80)))
    assert len(os.listdir("/proc/self/task")) <= before + 4  # the pool's own may linger a moment


def test_payloads_are_the_documented_standard_streams():
    assert zlib.decompress(by_name("deflate").encode(PROSE), -15) == PROSE
    assert bz2.decompress(b"BZh" + by_name("bzip2").encode(PROSE)) == PROSE
    chain = [{"id": lzma.FILTER_LZMA2}]
    assert lzma.decompress(by_name("lzma").encode(PROSE), lzma.FORMAT_RAW, filters=chain) == PROSE


def test_an_unsafe_pyppmd_is_not_used(monkeypatch):
    monkeypatch.setattr(by_name("ppmd").module, "_RELEASE", (1, 3, 1))
    with pytest.raises(UnavailableCodecError, match=r"1\.3\.3"):
        by_name("ppmd").encode(PROSE)
