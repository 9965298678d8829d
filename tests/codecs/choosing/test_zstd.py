import pytest

from sqcodecs.algorithms import zstd
from sqcodecs.context import NO_CONTEXT, Context, Dictionary
from sqcodecs.errors import CorruptDataError
from sqcodecs.registry import by_name

ZSTD = by_name("zstd")


@pytest.fixture(autouse=True, params=["direct", "binding"])
def decoder(request, monkeypatch):
    assert zstd._direct, "the C module is not built, or cannot reach the binding's libzstd"
    if request.param == "binding":
        monkeypatch.setattr(zstd, "_direct", None)


@pytest.mark.parametrize("size", [0, 1, 255, 256, 1023, 70_000, 300_000, (1 << 20) + 1])
@pytest.mark.parametrize("level", [-5, 1, 9])
def test_round_trip(content, size, level):
    for data in content.text(size), content.noise(size), bytes(size):
        assert ZSTD.decode(ZSTD.encode(data, level), size) == data


def test_the_documented_header_makes_a_standard_frame(content):
    data = content.text(200_000)
    frame = bytes.fromhex("28b52ffda0") + len(data).to_bytes(4, "little") + ZSTD.encode(data)
    assert zstd.library.decompress(frame) == data


def test_a_frozen_payload():
    assert ZSTD.decode(b"\x19\0\0abc", 3) == b"abc"
    assert ZSTD.decode(b"\x2b\0\0z", 5) == b"zzzzz"


@pytest.mark.parametrize("level", [1, 3, 9])
def test_the_start_of_distant_bases_is_found(content, level):
    bases = content.noise(1 << 20), content.noise(4 << 20)
    data, context = bases[0][5:200_000], Context(None, bases)
    payload = ZSTD.encode(data, level, context)
    assert len(payload) < 2000
    assert ZSTD.decode(payload, len(data), context) == data


def test_trained_and_plain_dictionaries(content):
    *lessons, data = content.records(200)
    for dictionary in zstd.library.train_dict(lessons, 16384).dict_content, b"".join(lessons[:30]):
        payload = ZSTD.encode(data, 9, Context(Dictionary(dictionary)))
        assert len(payload) < len(ZSTD.encode(data)) * 0.7
        assert ZSTD.decode(payload, len(data), Context(Dictionary(dictionary))) == data


def test_bases_are_raw_content_and_hide_the_dictionary(content):
    base = bytes.fromhex("37a430ec") + content.noise(500)  # the magic number of a trained dictionary
    payload = ZSTD.encode(base[9:], 3, Context(Dictionary(content.text(900)), (base,)))
    assert len(payload) < 30
    assert ZSTD.decode(payload, len(base) - 9, Context(None, (base,))) == base[9:]


@pytest.mark.parametrize("context", [Context(Dictionary(b"abc")), Context(None, (b"a", b"bc"))])
def test_a_very_short_context_is_ignored(context):
    payload = ZSTD.encode(b"abc" * 9, 3, context)
    assert ZSTD.decode(payload, 27, context) == ZSTD.decode(payload, 27) == b"abc" * 9


def test_earlier_blocks_do_not_change_a_payload(content):
    data = content.text(5000)
    for context in NO_CONTEXT, Context(Dictionary(content.text(9000))):
        first = ZSTD.encode(data, 7, context)
        ZSTD.encode(content.text(400_000), 7, context)
        assert ZSTD.encode(data, 7, context) == first


def test_damage_is_refused(content):
    data = content.text(3000)
    payload = ZSTD.encode(data)
    for bad, size in (
        (payload[:-1], 3000),
        (payload + b"\0", 3000),
        (payload + bytes.fromhex("502a4d1800000000"), 3000),  # a frame that libzstd would skip
        (payload, 2999),
        (payload, 3001),
        (b"", 0),
    ):
        with pytest.raises(CorruptDataError):
            ZSTD.decode(bad, size)
    with pytest.raises(CorruptDataError):
        ZSTD.decode(ZSTD.encode(data, 3, Context(None, (data,))), 3000)
    with pytest.raises(CorruptDataError):
        ZSTD.decode(payload, 3000, Context(Dictionary(bytes.fromhex("37a430ec") + b"\xff" * 50)))
