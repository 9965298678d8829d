"""Whatever a faulty encoder or filter writes, only what decodes is handed out."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import sqcodecs
from sqcodecs.algorithms import cm, huffman, zstd
from sqcodecs.choose import chooser
from sqcodecs.choose.batch import encode_batch
from sqcodecs.choose.chooser import choose, is_verified
from sqcodecs.choose.training import NewDictionary
from sqcodecs.context import NO_CONTEXT, Context
from sqcodecs.encoded import decode, method_name
from sqcodecs.filters import samples
from sqcodecs.policy import PROFILES, Policy
from sqcodecs.registry import CODECS, by_name
from squashfs_py import open_store
from squashfs_py.cli import sqpack
from tests.codecs.cm_samples import x86_code

pytestmark = pytest.mark.skipif(not cm.available(), reason="cm has no Python version")

FAST, DEFAULT, MAX = map(Policy, PROFILES[:3])
DICTIONARY_MAGIC = bytes.fromhex("37a430ec")


@pytest.fixture(params=["wrong content", "cut short"])
def spoil(request, monkeypatch):
    """Makes an encoder err on the data that `is_victim` picks. Returns the list of its victims."""

    def spoil(module, is_victim=lambda data: True):
        victims, encode = [], module.encode

        def faulty(data, *arguments, **options):
            if not is_victim(data):
                return encode(data, *arguments, **options)
            victims.append(data)
            if request.param == "cut short":
                return encode(data, *arguments, **options)[:-9]
            return encode(data[:-1] + bytes([data[-1] ^ 1]), *arguments, **options)

        monkeypatch.setattr(module, "encode", faulty)
        return victims

    return spoil


@pytest.fixture
def faulty_filter(monkeypatch):
    differences = samples.differences
    monkeypatch.setattr(samples, "differences", lambda *arguments: differences(*arguments)[:-1] + b"?")


@pytest.fixture
def checked(monkeypatch):
    """What the chooser has decoded."""
    seen = []
    monkeypatch.setattr(chooser, "decode", lambda each, *rest: seen.append(each) or decode(each, *rest))
    return seen


def method(encoded):
    return method_name(encoded.codec, encoded.filter)


def sound_method(data, policy, offered=NO_CONTEXT):
    encoded, used = choose(data, policy, offered)
    assert decode(encoded, len(data), used) == data
    return method(encoded)


def batch(blocks, policy=MAX):
    with ThreadPoolExecutor(2) as pool:
        return list(encode_batch(blocks, [], [], policy, pool))


def pack_and_read(tmp_path, blocks, *options):
    (tmp_path / "tree").mkdir()
    for number, block in enumerate(blocks):
        (tmp_path / f"tree/{number}").write_bytes(block)
    assert sqpack.main([str(tmp_path / "tree"), str(tmp_path / "store"), *options]) == 0
    with open_store(tmp_path / "store") as store:
        return [store.read_bytes(str(number)) for number in range(len(blocks))]


@pytest.mark.parametrize("count", [1, 40])
def test_only_the_block_that_cm_gets_wrong_goes_elsewhere(content, spoil, count):
    blocks = [content.noise(500).hex().encode() + content.text(2000) for _ in range(count)]
    victim = count // 3
    spoil(cm, lambda data: data == blocks[victim])
    methods = [method(result.encoded) for result in batch(blocks)]
    assert methods == ["zstd" if at == victim else "cm" for at in range(count)]


def test_the_stand_in_keeps_the_bases(content, spoil):
    base = content.text(5000)
    data = content.edited(base, 30)
    victims = spoil(cm, lambda each: each == data)
    encoded, used = choose(data, MAX, Context(None, (base,)))
    assert victims and (method(encoded), used.bases) == ("zstd", (base,))
    assert decode(encoded, len(data), used) == data


def test_a_dictionary_that_cm_gets_wrong_goes_elsewhere(content, spoil):
    victims = spoil(cm, lambda data: data.startswith(DICTIONARY_MAGIC))
    dictionary, encoded = batch(content.records(600))[0]
    assert dictionary.content in victims
    assert method(encoded) == "zstd"
    assert decode(encoded, len(dictionary.content)) == dictionary.content


def test_raw_is_the_last_resort(content, spoil):
    spoil(cm)
    spoil(zstd)
    assert sound_method(content.text(20_000), MAX) == "raw"
    assert sound_method(content.text(20_000), Policy("max", by_name("zstd"))) == "raw"


@pytest.mark.parametrize("policy", [DEFAULT, MAX], ids=["default", "max"])
def test_a_wrong_origin_of_a_base_is_caught(policy, monkeypatch):
    code = x86_code(6000)
    data, offered = code[4096:], Context(None, (code[: len(code) // 2],))
    assert sound_method(data, policy, offered).startswith("x86+")
    read = sqcodecs.encoded._read_origins
    monkeypatch.setattr(sqcodecs.encoded, "_read_origins", lambda *arguments: ([1], read(*arguments)[1]))
    assert sound_method(data, policy, offered) == "zstd"


def test_a_faulty_filter_is_caught(content, faulty_filter, checked):
    assert sound_method(content.wave(20_000), DEFAULT) in ("zstd", "raw")
    assert checked[0].filter


@pytest.mark.parametrize("profile", PROFILES)
def test_is_verified_tells_what_was_decoded(content, checked, profile):
    blocks = content.text(3000), content.wave(3000), content.noise(300), bytes(3000)
    for codec in None, *CODECS:
        policy = Policy(profile, codec)
        for data in blocks:
            checked.clear()
            encoded, _ = choose(data, policy)
            is_plain = method(encoded) in ("raw", "zstd", "lz4", "brotli", "lzma", "bzip2", "deflate")
            assert is_verified(encoded, policy) == (profile == "max" or not is_plain)
            assert checked == [encoded] * is_verified(encoded, policy)


def test_a_batch_decodes_each_winner_once_and_nothing_else(content, checked):
    results = batch(content.records(600))
    assert isinstance(results[0], NewDictionary)
    assert sorted(checked) == sorted(result.encoded for result in results)


@pytest.mark.parametrize("options", [{"profile": "max"}, {"algorithm": "cm"}, {"algorithm": "huffman"}])
def test_sqz_decodes_each_block_once(content, checked, options):
    for data in content.text(3000), content.noise(3000):
        checked.clear()
        sqcodecs.compress(data, **options)
        assert len(checked) == 1


def test_sqz_does_not_decode_what_it_only_measures(content, checked):
    assert sqcodecs.best_alg(content.text(3000), profile="max") == "cm"
    assert not checked


def test_sqz_survives_a_faulty_cm_in_a_file_and_in_a_tree(content, spoil, tmp_path):
    data = content.text(9000)
    victims = spoil(cm, lambda each: len(each) > 20)
    assert sqcodecs.decompress(sqcodecs.compress(data, profile="max")) == data
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/file").write_bytes(data)
    sqcodecs.decompress(sqcodecs.compress(tmp_path / "tree", profile="max"), tmp_path / "out")
    assert (tmp_path / "out/file").read_bytes() == data
    assert victims.count(data) == 2


@pytest.mark.parametrize(("name", "module"), [("cm", cm), ("huffman", huffman)])
def test_sqz_refuses_a_faulty_algorithm_that_was_named(content, spoil, name, module):
    spoil(module)
    for data in content.text(3000), content.noise(3000):
        with pytest.raises(sqcodecs.CodecError, match=f"{name} cannot hold this data"):
            sqcodecs.compress(data, algorithm=name)


@pytest.mark.parametrize("options", [("--profile", "max"), ("--codec", "cm")])
@pytest.mark.parametrize("count", [1, 40])
def test_sqpack_survives_a_faulty_cm(content, spoil, tmp_path, count, options):
    blocks = [content.text(2000) for _ in range(count)]
    victims = spoil(cm, lambda data: data == blocks[count // 3])
    assert pack_and_read(tmp_path, blocks, *options) == blocks
    assert victims


def test_sqpack_survives_a_faulty_cm_on_a_dictionary(content, spoil, tmp_path):
    blocks = content.records(600)
    victims = spoil(cm, lambda data: data.startswith(DICTIONARY_MAGIC))
    assert pack_and_read(tmp_path, blocks, "--profile", "max") == blocks
    assert victims


def test_sqpack_survives_a_faulty_filter(content, faulty_filter, checked, tmp_path):
    blocks = [content.wave(20_000)]
    assert pack_and_read(tmp_path, blocks) == blocks
    assert checked[0].filter
