from array import array

import pytest

from sqcodecs.choose import sketch
from sqcodecs.choose.planner import BOUNDS, Known, plan
from sqcodecs.choose.similarity import FEATURE_SIZE, signature


def in_both(monkeypatch, compute):
    assert sketch._native, "build the C modules first: pip install -e ."
    in_c = compute()
    monkeypatch.setattr(sketch, "_native", None)
    return in_c, compute()


def features(data):
    packed = signature(data)
    return {packed[at : at + FEATURE_SIZE] for at in range(0, len(packed), FEATURE_SIZE)}


def test_c_and_python_find_the_same_features(content, monkeypatch):
    blocks = [content.noise(size) for size in range(70)]
    blocks += [content.text(40_000), content.wave(2000), bytes(500), b"ab" * 400, content.table(200)]

    def compute():
        sketches = [sketch.sketch(data, rate) for data in blocks for rate in (0, 4, 10)]
        return sketches + [sketch.lowest(data, count) for data in blocks for count in (1, 4, 64)]

    in_c, in_python = in_both(monkeypatch, compute)
    assert in_c == in_python


@pytest.mark.parametrize("profile", BOUNDS)
def test_c_and_python_make_the_same_plan(content, monkeypatch, profile):
    blocks = [content.text(1500) for _ in range(6)]
    for _ in range(70):
        first, second = content.random.sample(blocks, 2)
        blocks.append(content.edited(first[:900] + second[600:]))
    known = [Known(block, depth, 1500 * (depth + 1)) for depth, block in enumerate(blocks[:5])]
    in_c, in_python = in_both(monkeypatch, lambda: list(plan(known, blocks[5:], BOUNDS[profile])))
    assert in_c == in_python
    assert sum(len(each.bases) > 1 for each in in_c) > 10


def test_a_sparse_sketch_is_part_of_a_dense_one(content):
    data = content.text(50_000)
    sparse, dense = (set(array("I", sketch.sketch(data, rate))) for rate in (8, 5))
    assert 100 < len(sparse) < 400
    assert sparse < dense


def test_a_full_index_refuses_more():
    index = sketch.Index(1, 1, reach=4)
    with pytest.raises(ValueError, match="full"):
        index.add(b"12345679", 0, 0, 0)


def test_signatures_are_frozen():
    assert signature(b"".join(b"%d," % (n * n) for n in range(500))).hex() == "6fdb2f88e7f8bcf0e3d90197"


def test_a_signature_grows_with_the_block(content):
    counts = [len(features(content.noise(size))) for size in (100, 1000, 10_000, 1 << 20, 4 << 20)]
    assert counts == [0, 2, 4, 20, 32]


def test_edited_and_shifted_blocks_share_features_and_others_do_not(content):
    small, large = content.text(8000), content.noise(1 << 20)
    assert features(small) & features(content.edited(small))
    assert features(large) & features(large[500_001:] + content.noise(500_001))
    assert not features(small) & features(content.text(8000))
