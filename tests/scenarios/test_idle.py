"""After any workload, an idle mount stops writing, and then uses no processor."""

import os
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random

import pytest

from squashfs_py.index.rows import ROOT
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.filesystem import Vfs
from tests.support import run, wait_until
from tools import synthetic
from tools.bench.stillness import await_stillness, files_of
from tools.powercut.user import CALLER, FILE

MB = 1 << 20


def text(size, seed=0):
    return synthetic.take(synthetic.json_events(seed), size)


def pack(tree, store, files):
    tree.mkdir(exist_ok=True)
    for name, content in files.items():
        (tree / name).write_bytes(content)
    run("sqpack", tree, store, "--profile", "fast")


def updates_beside_a_reader(tree, store, resources):
    """No pack can go while the reader stays, so moving what is alive in them would only add more."""
    random = Random(1)
    pack(tree, store, {"changing": b"first"})
    resources.callback(Store(str(store)).close)
    for number in range(15):
        pack(
            tree, store, {"changing": random.randbytes(200_000), f"kept-{number}": random.randbytes(100_000)}
        )


def damaged_header(tree, store, resources):
    """In a pack that is mostly dead, and that compaction can now never empty."""
    random = Random(2)
    pack(tree, store, {"damaged": random.randbytes(50_000), "changing": random.randbytes(2 * MB)})
    with Store(str(store)) as opened:
        inode = opened.tree.inode(opened.index.entries.get((ROOT, b"damaged")))
        record = opened.records.get(inode.head)
    with (store / f"packs/{record.pack:06}.pack").open("r+b") as file:
        os.pwrite(file.fileno(), bytes(8), record.offset)


def small_files(tree, store, resources):
    pack(tree, store, {"changing": text(MB)} | {str(n): b"%d" % n + text(300)[:900] for n in range(5)})


def fill(disk):
    """As another program would, to the last block."""
    with open(disk / "ballast", "ab", buffering=0) as ballast, pytest.raises(OSError, match="No space"):
        while True:
            ballast.write(bytes(MB))


@pytest.fixture(params=[updates_beside_a_reader, damaged_header, small_files, "full_disk"])
def workload(request, tmp_path, small_disk):
    """A store with a file named `changing`, and what is to happen once that has been changed and saved."""
    is_full = request.param == "full_disk"
    store = (small_disk if is_full else tmp_path) / "store"
    with ExitStack() as resources:
        (small_files if is_full else request.param)(tmp_path / "tree", store, resources)
        yield store, lambda: is_full and fill(small_disk)


@pytest.mark.parametrize("driver", ["kernel"])  # upkeep knows no driver, and the crowd idles under both
def test_the_files_of_the_store_come_to_stand_still(workload, new_mount):
    store, afterwards = workload
    mount = new_mount(store).start()
    with (mount / "changing").open("wb", buffering=0) as file:
        file.write(text(MB // 2, seed=1))
        os.fsync(file.fileno())
    afterwards()
    await_stillness(store, mount.daemon.pid, limit=40)


@pytest.mark.parametrize("idle", [True, False])
def test_tidying_again_and_again_comes_to_write_nothing(workload, idle):
    """A mount does this once a minute, for as long as it lasts."""
    store, afterwards = workload
    vfs = Vfs(WritableStore(str(store)))
    try:
        changes, complaints = vfs.changes, []
        changes.upkeep.log = complaints.append
        number, _ = vfs.lookup(ROOT, b"changing")
        changes.attributes.change(number, size=0)
        changes.writing.write(number, 0, text(MB // 2, seed=1))
        for seed in range(20):
            new, _ = changes.namespace.create(ROOT, b"new-%d" % seed, FILE, CALLER)
            changes.writing.write(new, 0, Random(seed).randbytes(500).hex().encode())
        vfs.sync(number)
        afterwards()
        states = []
        for _ in range(8):
            changes.upkeep._tidy(idle)
            changes.store.commit()  # as the timer would, if that left changes
            states.append((changes.store.state.sequence, files_of(store)))
        assert states[3:] == [states[3]] * 5
        assert "fault of ours" not in str(complaints)
    finally:
        vfs.close()


@pytest.mark.parametrize("driver", ["kernel"])
def test_an_idle_daemon_never_wakes_until_the_next_change(mount):
    def switches():
        lines = (
            task.read_text().splitlines() for task in Path(f"/proc/{mount.daemon.pid}/task").glob("*/status")
        )
        return [line for each in lines for line in each if "ctxt_switches" in line]

    def is_asleep():
        before = switches()
        time.sleep(1.2)  # over two ticks of either thread
        return switches() == before

    def saved_names():
        with Store(str(mount.store)) as store:
            return [name for name, _ in store.tree.entries(ROOT)], store.index.unsettled.page()

    wait_until(is_asleep)
    (mount / "file").write_bytes(text(5000))
    wait_until(is_asleep)
    assert saved_names() == ([b"file"], [])
