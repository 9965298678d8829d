"""The rows of `sqpack`'s summary say what was stored, and a dry run foretells them."""

import gzip
import os

import pytest

from squashfs_py.offline.pack import dry_run
from tests.offline.packing import packed
from tools.samples import containers, content

TEXT = content.noise(30_000).hex().encode()


@pytest.fixture
def tree(tmp_path):
    (tmp_path / "tree").mkdir()
    return tmp_path / "tree"


def assert_foretold(tree, store):
    estimate = packed(tree, store, profile="default", how=dry_run.dry_run).algorithms
    real = packed(tree, store, profile="default").algorithms
    assert estimate.keys() == real.keys()
    for name, (before, after) in real.items():
        assert estimate[name] == (before, pytest.approx(after, rel=0.05, abs=200))


def test_a_mixed_container_has_one_row(tree, tmp_path):
    (tree / "a.zip").write_bytes(containers.zipped({"text": TEXT, "photo": containers.jpeg(40, 20)}))
    assert_foretold(tree, tmp_path / "store")


def test_a_container_of_stored_content_has_a_row(tree, tmp_path):
    (tree / "a").write_bytes(TEXT)
    packed(tree, tmp_path / "store")
    (tree / "a.gz").write_bytes(gzip.compress(TEXT))
    assert_foretold(tree, tmp_path / "store")


def test_a_container_that_does_not_pay_is_estimated_whole(tree, tmp_path, monkeypatch):
    monkeypatch.setattr("sqcodecs.choose.recipes._at_a_glance", lambda chunk: False)
    (tree / "a.gz").write_bytes(gzip.compress(TEXT))
    assert_foretold(tree, tmp_path / "store")


@pytest.mark.usefixtures("without_parity")
def test_what_is_healed_is_no_duplicate(tree, tmp_path):
    (tree / "a").write_bytes(TEXT)
    first = packed(tree, tmp_path / "store")
    with open(max((tmp_path / "store/packs").iterdir(), key=os.path.getsize), "r+b") as pack:
        pack.seek(9999)
        pack.write(b"rot")
    again = packed(tree, tmp_path / "store", reread=True)
    assert (again.bytes_shared, again.algorithms) == (0, first.algorithms)
