from concurrent.futures import ThreadPoolExecutor

import pytest

from sqcodecs.choose import batch
from sqcodecs.choose.batch import NewBlock, encode_batch, may_be_base
from sqcodecs.choose.planner import BOUNDS, Known
from sqcodecs.choose.shortlists import SMALL_BLOCK
from sqcodecs.choose.training import NewDictionary
from sqcodecs.context import Context, Dictionary
from sqcodecs.encoded import decode
from sqcodecs.policy import PROFILES, Policy, parse_policy
from sqcodecs.registry import by_name

FAST, DEFAULT, MAX = map(Policy, PROFILES[:3])
each_profile = pytest.mark.parametrize("policy", [Policy(name) for name in PROFILES], ids=PROFILES)


def encoded_batch(blocks, policy=DEFAULT, known=(), dictionaries=(), threads=2):
    """Also check the contract: order, bounds, progress, and that everything decodes from what came before."""
    heard = []
    with ThreadPoolExecutor(threads) as pool:
        results = list(encode_batch(blocks, known, dictionaries, policy, pool, heard.append))
    bounds, stored, usable = BOUNDS[policy.profile], list(known), list(dictionaries)
    for result in results:
        if isinstance(result, NewDictionary):
            usable.append(Dictionary(decode(result.encoded, len(result.dictionary.content))))
            continue
        assert result.position == len(stored) - len(known)
        block, bases = blocks[result.position], [stored[at] for at in result.bases]
        dictionary = None if result.dictionary is None else usable[result.dictionary]
        context = Context(dictionary, tuple(base.content for base in bases))
        assert decode(result.encoded, len(block), context) == block
        assert all(may_be_base(base.depth, base.load, policy) for base in bases)
        depth = max((base.depth + 1 for base in bases), default=0)
        load = len(block) + sum(base.load for base in bases)
        assert depth <= bounds.depth <= 4
        assert len(set(result.bases)) == len(bases) <= bounds.most_bases(len(block)) <= 8
        assert load <= (bounds.small_load if len(block) <= SMALL_BLOCK else bounds.large_load) <= 32 << 20
        stored.append(Known(block, depth, load))
    assert len(stored) == len(known) + len(blocks)
    assert sum(heard) == sum(map(len, blocks))
    return results


def size(results):
    return sum(len(result.encoded.payload) for result in results)


def trained(results):
    return [result.dictionary for result in results if isinstance(result, NewDictionary)]


def test_an_empty_batch():
    assert encoded_batch([]) == []


@each_profile
def test_a_long_history_of_one_file_stays_small_and_shallow(content, policy):
    versions = [content.noise(6000)]
    for _ in range(40):
        versions.append(content.edited(versions[-1], 1))
    results = encoded_batch(versions, policy)
    assert all(result.bases for result in results[1:])
    assert size(results) < 4 * 6000


def test_weak_likenesses_leave_depth_for_the_next_version(content):
    joints = [content.noise(600) for _ in range(13)]
    old = [joints[at] + content.noise(5000) + joints[at + 1] for at in range(12)]
    results = encoded_batch(old + [content.edited(block) for block in old])
    assert all(len(result.encoded.payload) < 400 for result in results[12:])


def test_a_weak_likeness_does_not_take_the_last_level_of_depth(content):
    base = content.noise(5000)
    block = base[:600] + content.noise(5000)
    assert encoded_batch([block], known=[Known(base, 2, 5000)])[0].bases
    assert not encoded_batch([block], known=[Known(base, 3, 5000)])[0].bases


@each_profile
def test_shifted_large_blocks_lean_on_stored_ones(content, policy):
    length = 300_000
    old = content.noise(3 * length)
    known = [Known(old[at : at + length], 0, length) for at in range(0, len(old), length)]
    results = encoded_batch([old[at : at + length] for at in (100_001, 400_001)], policy, known)
    assert [set(result.bases) for result in results] == [{0, 1}, {1, 2}]
    assert size(results) < 2000


def test_a_base_that_is_dear_to_read_is_passed_over(content):
    base = content.noise(5000)

    def leans_on(*cost):
        return bool(encoded_batch([base[9:]], known=[Known(base, *cost)])[0].bases)

    assert leans_on(3, 500_000)
    assert not leans_on(4, 5000)
    assert not leans_on(1, 2 << 20)
    assert not leans_on(0, 500_000, by_name("lzma").id)


@pytest.mark.parametrize("policy", [FAST, DEFAULT], ids=["fast", "default"])
def test_small_files_get_a_dictionary_that_later_batches_reuse(content, policy):
    records = content.records(1201)
    first = encoded_batch(records[:600], policy)
    dictionaries = [Dictionary(content.text(5000)), *trained(first)]
    assert len(dictionaries) == 2
    second = encoded_batch(records[600:1200], policy, dictionaries=dictionaries)
    assert not trained(second)
    assert size(second) < 0.6 * sum(len(by_name("zstd").encode(record)) for record in records[600:1200])
    assert encoded_batch(records[1200:], policy, dictionaries=dictionaries)[0].dictionary == 1
    assert [bool(each.prepared) for each in dictionaries] == [False, True]  # tables only for the one in use


def test_a_dictionary_that_does_not_pay_is_dropped(content):
    assert not trained(encoded_batch([content.noise(1000) for _ in range(400)]))


def test_the_pool_does_not_change_the_result(content):
    blocks = content.records(900) + [content.text(30_000) for _ in range(20)]
    one, many = (encoded_batch(blocks, threads=threads) for threads in (1, 5))
    assert [result.encoded for result in one] == [result.encoded for result in many]


def test_large_blocks_encoded_during_training_come_out_the_same(content, monkeypatch):
    blocks, policy = content.records(900) + [content.text(200_000) for _ in range(4)], parse_policy("fast")
    early = encoded_batch(blocks, policy, threads=1)  # one thread does them all before it trains
    monkeypatch.setattr("sqcodecs.choose.batch._Batch._encode_while_training", lambda self: None)
    assert [result.encoded for result in early] == [
        result.encoded for result in encoded_batch(blocks, policy)
    ]


def test_a_named_codec_gets_context_only_if_it_takes_any(content):
    first = content.text(5000)
    for name, bases in ("lzma", ()), ("zstd", (0,)), ("cm", (0,)):
        policy = parse_policy(name)
        results = encoded_batch([first, content.edited(first)], policy)
        assert {result.encoded.codec for result in results} == {by_name(name).id}
        assert results[1].bases == bases
        assert may_be_base(0, 5000, policy) == bool(bases)


def test_an_interruption_stops_the_work(content, monkeypatch):
    calls, propose = [], batch.propose
    monkeypatch.setattr(batch, "propose", lambda *arguments: calls.append(1) or propose(*arguments))
    blocks = [content.noise(100_000) for _ in range(200)]

    def interrupt(size):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        for result in encode_batch(blocks, [], [], parse_policy("lzma"), pool, interrupt):
            assert isinstance(result, NewBlock)
    assert len(calls) < 100
