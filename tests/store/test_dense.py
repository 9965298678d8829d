"""The feature `dense`: less bookkeeping, for stores that have left format 1 anyway."""

import os
import random
import tracemalloc
from itertools import chain

import pytest

from sqcodecs import varint
from squashfs_py.index import features
from squashfs_py.index.tables import Index, Piece
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.offline.packing import packed
from tests.support import store_size
from tools import read_store


@pytest.mark.usefixtures("without_parity")
def test_it_comes_only_with_another_feature_and_loses_nothing(tmp_path):
    dice, time = random.Random(1), 1_700_000_000 * 10**9
    for number in range(600):
        (folder := tmp_path / "tree" / str(number)).mkdir(parents=True)
        (folder / "a").touch()
        time += dice.randrange(10**6)
        os.utime(folder / "a", ns=(time, time))
    plain, dense = tmp_path / "plain", tmp_path / "dense"
    packed(tmp_path / "tree", plain)
    packed(tmp_path / "tree", dense, snapshot="a")
    with Store(str(plain)) as store:
        assert store.index.database.version == 1
        inodes = dict(store.index.inodes.items())
    assert store_size(dense) < 0.85 * store_size(plain)
    for from_packs in False, True:
        rows = read_store.Store(dense, from_packs).tables[read_store.INODES]
        assert {key: row[:8] for (key,), row in rows.items()} == {key: row[:8] for key, row in inodes.items()}
    (dense / "index.db").unlink()
    repair(str(dense))
    with Store(str(dense)) as store:
        assert store.has_feature(features.DENSE) and dict(store.index.inodes.items()) == inodes
    assert check(str(dense)).sound


def test_a_repair_does_not_hold_all_that_an_image_expands_to(tmp_path, monkeypatch):
    rows = Index.tree_pieces
    filler = Piece(31, False, varint.pack(0, 1 << 20) + bytes(1 << 20))
    (tmp_path / "tree").mkdir()
    packed(tmp_path / "tree", tmp_path / "store", snapshot="a")
    with monkeypatch.context() as patch, WritableStore(str(tmp_path / "store")) as store:
        patch.setattr(Index, "tree_pieces", lambda *each: chain(rows(*each), [filler] * 40))
        store.commit(image=True)
    assert store_size(tmp_path / "store") < 100_000
    tracemalloc.start()
    try:
        repair(str(tmp_path / "store"))
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()
    assert check(str(tmp_path / "store")).sound
