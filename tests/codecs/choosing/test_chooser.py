import pytest

from sqcodecs.algorithms import huffman
from sqcodecs.choose import contest
from sqcodecs.choose.chooser import choose, quick
from sqcodecs.choose.shortlists import QUICK_DECODERS, SHORTLISTS
from sqcodecs.context import NO_CONTEXT, Context, Dictionary
from sqcodecs.encoded import Encoded, decode, method_name
from sqcodecs.policy import PROFILES, Policy, parse_policy
from sqcodecs.registry import CODECS
from tools.samples.containers import jpeg

each_profile = pytest.mark.parametrize("policy", [Policy(name) for name in PROFILES], ids=PROFILES)
PROSE = b"The government announced that the information about international development is available online."


def chosen(data, policy, offered=NO_CONTEXT, **hints):
    encoded, used = choose(data, policy, offered, **hints)
    assert decode(encoded, len(data), used) == data
    assert len(encoded.payload) <= len(data)
    return method_name(encoded.codec, encoded.filter)


@each_profile
def test_every_kind_round_trips_and_repeats(content, policy):
    for data in b"", b"x", PROSE, bytes(9000), content.text(9000), content.wave(5000), content.table(200):
        chosen(data, policy)
        assert choose(data, policy) == choose(data, policy)


@each_profile
def test_noise_stays_raw_and_uses_no_context(content, policy):
    data = content.noise(20_000)
    offered = Context(Dictionary(content.text(900)), (content.text(900),))
    assert choose(data, policy, offered) == (Encoded(0, 0, data), NO_CONTEXT)
    assert quick(data) == Encoded(0, 0, data)


@each_profile
def test_a_base_rescues_noise(content, policy):
    base = content.noise(200_000)
    encoded, used = choose(base[77:], policy, Context(None, (base,)))
    assert used.bases == (base,)
    assert len(encoded.payload) < 500


def test_default_follows_the_content(content):
    policy = Policy("default")
    assert chosen(PROSE, policy) == "brotli"
    assert chosen(content.text(300_000), policy) == "zstd"
    assert chosen(content.wave(20_000), policy).startswith(("delta+", "planes+"))


def test_a_slow_decoder_is_only_for_small_blocks_that_nothing_leans_on(content):
    policy, small = Policy("default"), content.table(1500)
    assert choose(small, policy)[0].codec not in QUICK_DECODERS
    assert choose(small, policy, is_base=True)[0].codec in QUICK_DECODERS
    assert chosen(content.table(5000), policy) == "zstd"


def test_a_large_block_drops_bases_that_barely_help(content):
    data = content.text(200_000)
    assert choose(data, Policy("default"), Context(None, (data[:9000],)))[1] == NO_CONTEXT


def test_max_uses_cm_and_does_without_it(content, monkeypatch):
    data = content.text(20_000)
    assert chosen(data, Policy("max")) == "cm"
    monkeypatch.setattr(contest, "_is_available", lambda codec: codec.name != "cm")
    assert chosen(data, Policy("max")) not in ("cm", "raw")


@pytest.mark.parametrize("codec", CODECS, ids=lambda codec: codec.name)
def test_a_named_codec_runs_alone(content, codec):
    data = jpeg(40, 40) if codec == contest.JPEG else bytes(content.random.choices(b"\0\1\2", k=4000))
    assert chosen(data, parse_policy(codec.name)) == codec.name
    assert chosen(content.noise(2000), parse_policy(codec.name)) == "raw"


def test_output_that_does_not_decode_is_never_kept(monkeypatch):
    wrong = huffman.encode(b"ba" * 500)
    monkeypatch.setattr(huffman, "encode", lambda *_: wrong)
    assert chosen(b"ab" * 500, parse_policy("huffman")) == "raw"


def test_every_algorithm_is_a_candidate():
    listed = {
        each.codec for lists in SHORTLISTS.values() for shortlist in lists.values() for each in shortlist
    }
    assert listed | {contest.RAW, contest.ZSTD, contest.CM, contest.JPEG} == set(CODECS)
