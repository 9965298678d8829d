"""Those of tools/powercut, and others that start from a store that is already there, with nothing cached."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from squashfs_py.host.backend import pack_name
from squashfs_py.host.pack_folder import PACKS
from squashfs_py.index.rows import MIN_CHUNK_SHIFT
from squashfs_py.store.format.patch import MAX_PATCHES
from squashfs_py.store.store import Store
from tools.powercut import workloads as powercut
from tools.powercut.promises import Entry
from tools.powercut.user import FILE
from tools.powercut.workloads import some_text

from .conditions import STEP
from .user import WaryUser

Steps = Callable[[WaryUser, Random], None]

_CHUNK = 1 << MIN_CHUNK_SHIFT


class Workload(NamedTuple):
    run: Steps
    prepare: Steps = lambda user, random: None  # on a sound disk
    only_once: bool = False  # check and repair are meant to take a read that keeps failing for a bad sector


def _entangled(user: WaryUser, random: Random) -> None:
    """A few files that share chunks, and lean on bases and on a dictionary."""
    tree = {f"small{number}": Entry(FILE, some_text(random, 1200)) for number in range(260)}
    base = random.randbytes(6000)
    tree |= {name: Entry(FILE, base) for name in ("base", "twin")}
    tree |= {f"alike{number}": Entry(FILE, base + random.randbytes(200)) for number in range(2)}
    user.pack(tree)
    user.mount()
    for number in range(3, 260):
        user.remove(f"small{number}")
    user.create("chunks")
    user.use_small_chunks("chunks")
    user.write("chunks", 0, some_text(random, _CHUNK) * 2 + some_text(random, _CHUNK + 500))
    user.unmount(settle=True)
    user.compact()


def deleting(user: WaryUser, random: Random) -> None:
    """In the end the bases and the dictionary die too."""
    user.mount()
    user.remove("base")
    user.truncate("alike0", 0)
    user.rename("small0", "small1")
    user.fsync()
    for path in "twin", "alike1", "chunks", "small1", "small2":
        user.remove(path)
    user.unmount()


def closing(user: WaryUser, random: Random) -> None:
    """The last close of a file without a name."""
    user.mount()
    for path in "twin", "alike0", "small0", "chunks":
        user.open(path)
        user.remove(path)
        user.background("checkpoint" if path == "alike0" else "commit")
        user.close(path)
    user.unmount()


def patching(user: WaryUser, random: Random) -> None:
    user.mount()
    user.write("twin", 100, b"over a shared chunk")
    user.write("alike0", 0, random.randbytes(7000))
    user.write("small0", 1200, b"appended")
    user.write("chunks", _CHUNK - 20, random.randbytes(_CHUNK + 40))
    user.fsync()
    user.truncate("chunks", _CHUNK + 9)
    user.truncate("alike1", 3000)
    user.unmount(settle=True)


def _patched(user: WaryUser, random: Random, lines: int = 4) -> None:
    """Files with patches. The log's first line is saved whole, as the store is still of version 1."""
    user.pack({name: Entry(FILE, some_text(random, 40000)) for name in ("log", "table", "removed")})
    user.mount()
    for count in range(lines):
        user.write("log", 40000 + count * 10, random.randbytes(10))
        if count in (1, 2):
            user.write("table", count * 100, b"changed")
            user.write("removed", count * 100, b"changed")
        user.fsync()
    user.unmount()


def folding(user: WaryUser, random: Random) -> None:
    """Patches that another writer left are added to, folded in, freed and settled."""
    user.mount()
    user.write("table", 300, b"one more")
    user.fsync()
    user.write("table", 9000, some_text(random, 25000))
    user.remove("removed")
    user.fsync()
    user.read("table")
    user.remove("log")
    user.unmount(settle=True)


def merging(user: WaryUser, random: Random) -> None:
    user.mount()
    user.write("log", 5, b"one patch too many")
    user.fsync()
    user.unmount()


def copying(user: WaryUser, random: Random) -> None:
    user.mount()
    user.create("copy")
    user.copy("chunks", "copy")
    user.copy("alike0", "small0")
    user.fsync()
    user.copy("base", "chunks", 1000)
    user.remove("alike0")
    user.unmount()


def reading(user: WaryUser, random: Random) -> None:
    user.mount()
    user.write("small1", 5, b"a patch")
    for path in sorted(user.tree):
        user.read(path)
    user.unmount()


def _long_files(user: WaryUser, random: Random) -> None:
    """Of more chunks than one transaction releases."""
    user.mount()
    for path in "cut", "removed":
        user.create(path)
        user.use_small_chunks(path)
        chunks = [random.randbytes(20) if position % 10 else b"shared" for position in range(2 * STEP + 5)]
        user.write(path, 0, b"".join(chunk.ljust(_CHUNK, b".") for chunk in chunks))
        user.background("flush")
    user.create("kept")
    user.write("kept", 0, b"shared")
    user.unmount(settle=True)


def freeing(user: WaryUser, random: Random) -> None:
    user.mount()
    user.truncate("cut", 10)
    user.remove("removed")
    user.fsync()
    user.unmount()


def _remembered(user: WaryUser, random: Random) -> None:
    """Two snapshots, of which the first alone holds more rows than one transaction sweeps."""
    _long_files(user, random)
    user.mount()
    user.snapshot("first")
    user.remove("removed")
    user.write("kept", 0, b"a draft")
    user.snapshot("second")
    user.unmount()


def forgetting(user: WaryUser, random: Random) -> None:
    user.mount()
    user.truncate("cut", 10 * _CHUNK)
    user.rename("kept", "cut")
    user.delete_snapshot("first")
    user.background("sweep")
    user.snapshot("third")
    user.unmount(settle=True)


def _killed(user: WaryUser, random: Random) -> None:
    """Some commits are in index.db, and some only in the packs."""
    user.pack(powercut.source_tree(random, 4, 3000))
    user.mount()
    for job in "checkpoint", "commit", "commit":
        user.create(path := f"new{random.getrandbits(32)}")
        user.write(path, 0, some_text(random, 500))
        user.background(job)
    user.fsync()
    user.abandon()


def _without_image(user: WaryUser, random: Random) -> None:
    """index.db holds the only copy of the names."""
    user.pack(powercut.source_tree(random, 8, 3000))
    user.compact()
    with Store(user.path) as store:
        Path(user.path, PACKS, pack_name(store.state.image_pack)).unlink()


WORKLOADS = {
    **{name: Workload(steps) for name, steps in powercut.WORKLOADS.items()},
    "resuming": Workload(powercut.resuming, _killed),
    **{
        steps.__name__: Workload(steps, _entangled)
        for steps in (deleting, closing, patching, copying, reading)
    },
    "folding": Workload(folding, _patched),
    "merging": Workload(merging, partial(_patched, lines=MAX_PATCHES + 1)),
    "freeing": Workload(freeing, _long_files),
    "forgetting": Workload(forgetting, _remembered),
    "repairing_snapshots": Workload(lambda user, random: user.repair(), _remembered, only_once=True),
    "checking": Workload(lambda user, random: user.check(), _killed, only_once=True),
    "repairing": Workload(lambda user, random: user.repair(), _killed, only_once=True),
    "repairing_names": Workload(lambda user, random: user.repair(), _without_image, only_once=True),
}
