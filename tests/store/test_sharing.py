"""Duplicates, bases and dictionaries, for files that are packed and files that are written."""

import random
import shutil
import sysconfig
from functools import partial
from pathlib import Path

import pytest

from sqcodecs.policy import Policy, parse_policy
from squashfs_py.errors import DamagedError
from squashfs_py.index.rows import ROOT
from squashfs_py.store import snapshots
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs
from tests.support import run, store_size

MIB = 1 << 20


def by_packing(store, files, policy):
    source = store.with_name("source")
    shutil.rmtree(source, ignore_errors=True)
    source.mkdir()
    for name, content in files.items():
        (source / name).write_bytes(content)
    run("sqpack", source, store, "--codec" if policy.codec else "--profile", policy.name, "--parity", "0")


def by_writing(store, files, policy):
    vfs = Vfs(WritableStore(str(store), create=True), policy)
    for name, content in files.items():
        number, _ = vfs.changes.namespace.create(ROOT, name.encode(), 0o100644, Caller(0, 0))
        for offset in range(0, len(content), MIB):
            vfs.changes.writing.write(number, offset, content[offset : offset + MIB])
    vfs.close(settle=True)


def growth(store, files, policy=Policy(), way=by_writing):  # noqa: B008
    before = store_size(store) if store.exists() else 0
    way(store, files, policy)
    return store_size(store) - before


def remove(store, name):
    vfs = Vfs(WritableStore(str(store)))
    vfs.changes.namespace.remove(ROOT, name.encode(), is_directory=False)
    vfs.close()


def content_of(store, name):
    with Store(str(store)) as opened:
        node = opened.tree.resolve(name.encode())
        return b"".join(content for _, content in opened.extents(node.number, node.inode))


def headers(store):
    with Store(str(store)) as opened:
        return {
            node.path.decode(): opened.records.header(node.inode.head)
            for node in opened.tree.walk()
            if node.inode.head
        }


@pytest.fixture
def store(tmp_path):
    yield tmp_path / "store"
    run("sqstore", "check", tmp_path / "store")


@pytest.fixture(params=[by_packing, by_writing])
def add(request, store):
    """Adds files in a sitting of their own, and returns by how much the store grew."""
    return partial(growth, store, way=request.param)


@pytest.mark.usefixtures("without_parity")
def test_equal_chunks_are_stored_once(add, store):
    noise = random.Random(1).randbytes(MIB + 1000)
    assert add({"a": noise, "b": noise}) < len(noise) + 10_000
    assert add({"c": noise}) < 2000
    remove(store, "a")
    assert content_of(store, "c") == noise


def test_a_named_algorithm_wins_over_sharing(add, store):
    text = b"some words, again and again " * 500
    add({"a": text})
    add({"b": text, "c": text}, parse_policy("bzip2"))
    found = headers(store)
    assert found["a"].codec != found["b"].codec == parse_policy("bzip2").codec.id
    assert found["b"].id == found["c"].id


def test_an_earlier_version_under_another_name_is_a_base_and_may_be_deleted(add, store):
    old = random.Random(2).randbytes(60_000)
    new = old[:30_000] + b"an edit" + old[30_000:]
    add({"report-1": old})
    assert add({"final": new}) < 3000
    remove(store, "report-1")
    assert content_of(store, "final") == new
    remove(store, "final")
    assert store_size(store) < 10_000


@pytest.mark.parametrize("profile", ["fast", "default"])
def test_shifted_content_of_a_large_file_is_found(add, store, profile):
    old = random.Random(3).randbytes(4 * MIB)
    new = b"a new start" * 30_000 + old
    add({"old": old}, Policy(profile))
    assert add({"new": new}, Policy(profile)) < len(new) // 10
    assert content_of(store, "new") == new


def test_a_window_that_slides_costs_what_is_new_long_after_chains_have_reached_their_limit(store):
    step, size = 150_000, 2 * MIB + 160_000
    stream = random.Random(5).randbytes(size + 14 * step)
    costs = [growth(store, {f"day-{day}": stream[day * step :][:size]}) for day in range(14)]
    assert sum(costs[7:]) < 1.3 * 7 * step
    assert content_of(store, "day-13") == stream[13 * step :][:size]


@pytest.mark.parametrize("way", ["packed", "default", "fast"])
def test_a_new_version_leans_on_the_one_that_a_snapshot_keeps(store, way):
    old = random.Random(8).randbytes(2 * MIB)
    by_packing(store, {"file": old}, Policy("fast"))
    with WritableStore(str(store)) as opened:
        snapshots.take(opened)
    before, new = store_size(store), old[5:] + b"later"
    if way == "packed":
        by_packing(store, {"file": new}, Policy())
    else:
        vfs = Vfs(WritableStore(str(store)), Policy(way))
        for offset in 0, MIB:
            vfs.changes.writing.write(
                vfs.store.tree.resolve(b"file").number, offset, new[offset : offset + MIB]
            )
        vfs.close(settle=True)
    assert store_size(store) - before < 20_000
    assert content_of(store, "file") == new


def test_a_long_history_starts_afresh_from_its_ancestors(store):
    chance = random.Random(6)
    content, costs = bytearray(chance.randbytes(100_000)), []
    for day in range(30):
        at = chance.randrange(len(content))
        content[at : at + 500] = chance.randbytes(500)
        costs.append(growth(store, {f"day-{day}": bytes(content)}))
    assert sum(costs[1:]) < len(content)  # which one fresh start from nothing would take


def test_a_batch_whose_bases_exceed_the_memory_is_encoded_in_parts(store):
    old = random.Random(7).randbytes(6 * MIB)
    for name, content in (b"old", old), (b"new", b"shifted" + old[:-7]):
        before = store_size(store) if store.exists() else 0
        vfs = Vfs(WritableStore(str(store), create=True, cache_limit=24 * MIB))
        number, _ = vfs.changes.namespace.create(ROOT, name, 0o100644, Caller(0, 0))
        for offset in range(0, len(content), MIB):
            vfs.changes.writing.write(number, offset, content[offset : offset + MIB])
        vfs.close(settle=True)
    assert store_size(store) - before < 20_000


def test_a_store_that_grows_a_little_at_a_time_gets_a_dictionary(add, store):
    chance = random.Random(4)
    lines = (Path(sysconfig.get_path("stdlib")) / "argparse.py").read_bytes().splitlines(keepends=True)
    files = {f"{number}.py": b"".join(chance.choices(lines, k=50)) for number in range(720)}
    names = list(files)
    for start in range(0, len(names), 80):
        add({name: files[name] for name in names[start : start + 80]})
    assert sum(bool(header.dictionary) for header in headers(store).values()) > len(files) * 0.8
    assert all(content_of(store, name) == files[name] for name in names[::37])


def test_a_pack_from_another_store_never_passes_for_ours(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    for seed, store in enumerate((ours, theirs)):
        by_packing(store, {"f": random.Random(seed).randbytes(3000)}, Policy())
    shutil.copy(theirs / "packs/000002.pack", ours / "packs")
    with pytest.raises(DamagedError, match="not the one"):
        content_of(ours, "f")
