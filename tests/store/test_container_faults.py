"""Containers in a store when a decoder fails, a piece is too large, or only a part is rewritten."""

import pytest

from sqcodecs.algorithms import _lepton_workers
from sqcodecs.containers import unwrap
from sqcodecs.encoded import RECIPE
from sqcodecs.policy import Policy
from squashfs_py import open_store
from squashfs_py.cli.sqstore import main
from squashfs_py.index.rows import MIN_CHUNK_SHIFT
from squashfs_py.offline.check.run import check
from squashfs_py.store.ingest import containers as ingested
from squashfs_py.store.ingest.scaffold import Scaffold
from squashfs_py.store.store import Store
from tests.vfs.unmounted import CHUNK, Unmounted
from tools.samples import containers, content


def test_a_failing_jpeg_library_is_neither_damage_nor_a_loss(tmp_path, monkeypatch, capsys):
    path = str(tmp_path / "store")
    with open_store(path, "w") as store:
        store.write_bytes("a", containers.pdf(containers.jpeg(40, 20)))
    with monkeypatch.context() as patch:
        patch.setattr(_lepton_workers, "call", lambda *arguments: b"")
        for command in "check", "repair":
            assert main([command, path]) == 3
            said = capsys.readouterr()
            assert "unsupported: a: " in said.out and "losses" not in said.out
            assert "not sound" not in said.out
            assert "cannot decode 1 file: the JPEG library" in said.err
    assert check(path).sound


def test_a_piece_that_is_larger_than_any_chunk_is_never_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(unwrap, "MAX_PIECES", 0)  # so all members join in one piece
    monkeypatch.setattr(ingested, "MAX_CHUNK_SHIFT", MIN_CHUNK_SHIFT)
    monkeypatch.setattr(Scaffold, "hold", lambda *arguments: pytest.fail("a piece was stored"))
    file = containers.zipped({str(seed): content.prose(3000, seed) for seed in range(3)})
    with open_store(tmp_path / "store", "w") as store:
        store.write_bytes("a", file)
    with Store(str(tmp_path / "store")) as store:
        head = store.tree.resolve(b"a").inode.head
        assert store.records.header(head).codec != RECIPE and store.content(head) == file


def test_a_container_stays_open_when_a_group_under_one_part_is_dissolved(tmp_path):
    texts = {str(seed): content.noise(2 * CHUNK, seed).hex().encode() for seed in range(24)}
    path = str(tmp_path / "store")
    fs = Unmounted(tmp_path / "store", Policy("small"))
    fs.file(b"first", containers.zipped(dict([*texts.items()][16:])))
    fs.settle()
    fs.file(b"a", containers.zipped(dict([*texts.items()][:17]) | {"last": texts["0"]}))
    fs.settle()
    fs.namespace.remove(1, b"first", is_directory=False)
    fs.close()

    def pieces():
        with Store(path) as store:
            node = store.tree.resolve(b"a")
            headers = [store.records.header(each) for _, each in store.tree.chunks(node.number, node.inode)]
            return [[store.records.header(base).digest for base in each.bases] for each in headers], headers

    before, old = pieces()
    assert main(["compact", path]) == 0
    after, new = pieces()
    assert after == before and new != old and new[0] == old[0]
    assert check(path).sound


def test_a_purge_that_lacks_a_decoder_does_not_only_ask_for_a_repair(tmp_path, monkeypatch, capsys):
    path = str(tmp_path / "store")
    picture = containers.jpeg(40, 20)
    with open_store(path, "w", profile="small") as store:
        store.write_bytes("gone", content.prose(3000, 1))
        store.write_bytes("a", containers.zipped({"1": picture, "2": content.prose(3000, 1) + b"more"}))
    with open_store(path, "w") as store:
        store.remove("gone")
    monkeypatch.setattr(_lepton_workers, "call", lambda *arguments: b"")
    assert main(["compact", path, "--purge"]) == 3
    assert f"install what `sqstore check {path}` asks for" in capsys.readouterr().err
