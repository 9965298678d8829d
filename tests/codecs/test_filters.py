import gettext
import io
import random
import struct
from hashlib import sha256

import pytest

from sqcodecs import filters
from sqcodecs.context import Context
from sqcodecs.encoded import Encoded, decode, encode, method_name
from sqcodecs.errors import CorruptDataError, UnknownCodecError
from sqcodecs.filters import branches, catalogues, samples
from sqcodecs.registry import by_name
from tests.codecs.cm_samples import arm64_code, noise, source, wave, x86_code

ZSTD, LZMA = by_name("zstd"), by_name("lzma")
MESSAGES = {b"": b"Content-Type: text/plain; charset=UTF-8\n", b"file\0files": b"Datei\0Dateien"} | {
    b"a longer message %d" % n: source(n, n).decode(errors="ignore").encode() + b"!" for n in range(60)
}


def catalogue(slots):
    """A .mo file of MESSAGES, with the hash table that gettext looks strings up in."""
    keys = sorted(MESSAGES)
    strings, count = keys + [MESSAGES[key] for key in keys], len(keys)
    table, offset, hashes = b"", 28 + 16 * count + 4 * slots, [0] * slots
    for string in strings:
        table += struct.pack("<2I", len(string), offset)
        offset += len(string) + 1
    for number, key in enumerate(keys if slots else (), 1):
        code = 0
        for byte in key.split(b"\0")[0]:
            code = code * 16 + byte
            top = code & 0xF0000000
            code ^= top >> 24 ^ top
        slot = code % slots
        while hashes[slot]:
            slot = (slot + 1 + code % (slots - 2)) % slots
        hashes[slot] = number
    header = struct.pack("<7I", 0x950412DE, 0, count, 28, 28 + 8 * count, slots, 28 + 16 * count)
    return header + table + struct.pack(f"<{slots}I", *hashes) + b"\0".join(strings) + b"\0"


# Stored data depends on these digests.
CASES = {
    "x86": (filters.x86(), x86_code(900) + noise(9000), "5191a441681195a238264044"),
    "arm64": (filters.arm64(), arm64_code(900) + noise(9001), "c94b7efeb813b7fc13d9c17b"),
    "delta": (filters.delta(6, 3, 2, 1), wave(999, 2, 3), "2feeb7ddaf82f5b31adc9788"),
    "planes": (filters.planes(8, 4, 1, 2), wave(999, 2, 4), "6d0dde25222bf7d936146d6c"),
    "gettext": (filters.gettext(), catalogue(83), "3193e825cae4a1a3907d330a"),
}


def use_python(monkeypatch):
    for module in branches, catalogues, samples:
        monkeypatch.setattr(module, "_native", None)


@pytest.mark.parametrize("in_python", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_each_filter_is_frozen(name, in_python, monkeypatch):
    if in_python:
        use_python(monkeypatch)
    filter, data, digest = CASES[name]
    encoded = encode(data, by_name("raw"), filter=filter)
    assert sha256(bytes([encoded.filter]) + encoded.payload).hexdigest()[:24] == digest
    assert decode(encoded, len(data)) == data
    assert method_name(LZMA.id, encoded.filter) == f"{name}+lzma"


def test_any_bytes_invert_and_python_agrees_with_c(monkeypatch):
    chance, trials = random.Random(1), []
    for _ in range(1500):
        width = chance.randint(1, 8)
        shape = (width * chance.randint(1, 3), width, chance.randint(0, 2), chance.randrange(width))
        filter = chance.choice(
            (filters.x86(), filters.arm64(), filters.delta(*shape), filters.planes(*shape))
        )
        data = bytes(
            chance.choices(b"\0\0\xff\xff\xe8\xe8\x8b\x05\x3d\x94\x97\x90\xf0\x7f", k=chance.randrange(70))
        )
        origin = chance.getrandbits(32)
        assert filter.undo(filter.apply(data)) == data
        trials.append((filter, data, origin, filter.apply(data, origin), filter.undo(data)))
    use_python(monkeypatch)
    for filter, data, origin, applied, undone in trials:
        assert (filter.apply(data, origin), filter.undo(data)) == (applied, undone)


@pytest.mark.parametrize(
    ("data", "names"),
    [
        (x86_code(9000)[1001:], {"x86"}),
        (arm64_code(9000)[1000:], {"arm64"}),
        (wave(20_000)[1001:], {"delta", "planes"}),
        (wave(20_000, 2, 3)[1001:], {"delta", "planes"}),
        (wave(30_000, 3, 1), {"delta", "planes"}),
        (struct.pack("<9000Q", *range(1 << 40, (1 << 40) + 9000 * 1237, 1237)), {"delta", "planes"}),
        (catalogue(83), {"gettext"}),
    ],
    ids=["x86", "arm64", "pcm16", "pcm24", "rgb", "counter", "gettext"],
)
def test_content_is_recognised_and_the_filter_pays(data, names):
    suggested = filters.suggest(data)
    assert 1 <= len(suggested) <= 2
    assert {each.name for each in suggested} <= names
    assert len(encode(data, LZMA, 1, suggested[0]).payload) < 0.95 * len(LZMA.encode(data, 1))


def test_samples_are_found_when_a_chunk_starts_inside_one():
    best = filters.suggest(wave(20_000)[1001:])[0]
    assert (best.width, best.skip) == (2, 1)


@pytest.mark.parametrize("data", [b"", b"x", source(50_000), noise(50_000), bytes(50_000)], ids=len)
def test_nothing_is_suggested_without_cause(data):
    assert filters.suggest(data) == []


@pytest.mark.parametrize(("filter", "code"), [(filters.x86(), x86_code), (filters.arm64(), arm64_code)])
@pytest.mark.parametrize("shift", [8192, -8192])
def test_shifted_code_still_profits_from_its_base(filter, code, shift):
    whole = code(8000)
    data, base = (whole, whole[shift:]) if shift > 0 else (whole[-shift:], whole)
    context = Context(None, (noise(500), base))
    encoded = encode(data, ZSTD, 9, filter, context)
    assert len(encoded.payload) < 0.15 * len(encode(data, ZSTD, 9, filter).payload)
    assert decode(encoded, len(data), context) == data


@pytest.mark.parametrize("slots", [0, 83])
def test_the_tables_of_a_catalogue_become_zeros(slots):
    data = catalogue(slots)
    assert gettext.GNUTranslations(io.BytesIO(data)).ngettext("file", "files", 2) == "Dateien"
    assert not any(filters.gettext().apply(data)[28 : 28 + 16 * len(MESSAGES) + 4 * slots])


def test_a_damaged_catalogue_is_kept_to_the_byte_and_python_agrees_with_c(monkeypatch):
    chance, filter, trials = random.Random(2), filters.gettext(), []
    for _ in range(600):
        data = bytearray(chance.choice((catalogue(83), filter.apply(catalogue(83)))))
        data[chance.randrange(chance.choice((28, len(data))))] = chance.choice((0, 1, 2, 255))
        data = bytes(data[: chance.choice((len(data), len(data), chance.randrange(len(data))))])
        assert len(filter.apply(data)) == len(filter.undo(data)) == len(data)
        assert decode(encode(data, ZSTD, 1, filter), len(data)) == data
        trials.append((data, filter.apply(data), filter.undo(data)))
    use_python(monkeypatch)
    assert trials == [(data, filter.apply(data), filter.undo(data)) for data, _, _ in trials]


def test_a_filter_that_does_not_invert_is_left_out():
    looks_filtered = filters.gettext().apply(catalogue(83))
    assert encode(looks_filtered, ZSTD, filter=filters.gettext()).filter == 0


def test_an_unknown_filter_is_named():
    for call in lambda: decode(Encoded(0, 99, b"x"), 1), lambda: method_name(0, 99):
        with pytest.raises(UnknownCodecError, match="filter id 99"):
            call()


@pytest.mark.parametrize(
    ("filter_id", "payload"),
    [
        (3, b""),
        (3, b"\0\1\1\0x"),
        (3, b"\3\2\1\0x"),
        (4, b"\2\2\3\0x"),
        (4, b"\2\2\1\2x"),
        (1, b"\5x"),
        (2, b""),
    ],
)
def test_bad_parameters_are_refused(filter_id, payload):
    with pytest.raises(CorruptDataError):
        decode(Encoded(0, filter_id, payload), 1)
