"""Small stores with a past, and a record of all that was ever written to them."""

import os
import random
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from stat import S_IFDIR, S_IFREG
from typing import NamedTuple

from squashfs_py.index.rows import MIN_CHUNK_SHIFT, ROOT
from squashfs_py.store import snapshots
from squashfs_py.store.reclaim import compaction
from squashfs_py.store.reclaim.plan import CLOSING, COMPLETE
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs

KINDS = ("packed", "updated", "mounted", "crashed", "packed-then-crashed", "with-snapshots", "with-patches")
CRASHES = (
    *("crashed", "packed-then-crashed", "crashed-after-one-commit", "crashed-without-checkpoint"),
    *("crashed-after-checkpoint", "crashed-after-settling", "crashed-after-compacting"),
    *("crashed-with-snapshots", "crashed-with-patches"),
)
_FOLDERS = (b"a", b"b", b"b/c")


class Specimen(NamedTuple):
    path: Path
    files: dict[bytes, bytes]  # as of the last commit
    versions: dict[int, set[bytes]]  # by inode: every content that it ever had, committed or not
    crashed: bool
    snapshots: dict[str, dict[bytes, bytes]]  # the oldest first
    parity: int = 0  # percent


class Texts:
    """Files that share words, which earns a dictionary, and near copies, which earn bases."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._words = [rng.randbytes(5).hex().encode() + b" " for _ in range(350)]

    def new(self, lines: int) -> bytes:
        return b"".join(self._rng.choices(self._words, k=3 * lines))

    def like(self, others: list[bytes]) -> bytes:
        rng = self._rng
        kind = rng.random() if others else 1
        if kind < 0.08:
            return rng.choice(others)
        if kind < 0.3:
            return rng.choice(others) + self.new(3)
        if kind < 0.4:
            return rng.randbytes(rng.randrange(6000))
        return self.new(rng.randrange(40, 220))


def sqpack(source: Path, store: Path, *options: str) -> None:
    command = [str(Path(sys.executable).with_name("sqpack")), str(source), str(store), *options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def make(kind: str, folder: Path, seed: int, parity: int = 0) -> Specimen:
    rng = random.Random(f"{kind} {seed}")
    texts = Texts(rng)
    specimen = Specimen(folder / "store", {}, defaultdict(set), kind in CRASHES, {}, parity)
    if kind in ("packed", "updated", "packed-then-crashed"):
        _pack(specimen, folder / "source", rng, texts, new=130)
    if kind == "updated":
        _pack(specimen, folder / "source", rng, texts, new=15)
    if kind in ("mounted", "with-snapshots", "with-patches") or specimen.crashed:
        _Session(specimen, rng, texts).run(kind.removeprefix("crashed-"))
    return specimen


def _pack(specimen: Specimen, source: Path, rng: random.Random, texts: Texts, new: int) -> None:
    files = specimen.files

    def place(name: bytes) -> Path:
        return source / os.fsdecode(name)

    for name in _FOLDERS:
        place(name).mkdir(parents=True, exist_ok=True)
    for name in rng.sample(sorted(files), len(files) // 10):
        place(name).unlink()
        del files[name]
    for _ in range(new):
        name = b"%s/%d" % (rng.choice(_FOLDERS), rng.getrandbits(40))
        files[name] = texts.like(list(files.values()))
        place(name).write_bytes(files[name])
    place(name + b".link").hardlink_to(place(name))
    files[name + b".link"] = files[name]
    sqpack(source, specimen.path, "--delete", "--parity", str(specimen.parity))
    with Store(str(specimen.path)) as store:
        for name, content in files.items():
            specimen.versions[store.tree.resolve(name).number].add(content)


class _Session:
    """What a mount does, without the kernel. Chunks are small, so that files have several."""

    def __init__(self, specimen: Specimen, rng: random.Random, texts: Texts) -> None:
        self._specimen = specimen
        self._rng = rng
        self._texts = texts
        self._store = WritableStore(str(specimen.path), create=True, parity=specimen.parity)
        self._vfs = Vfs(self._store)
        self._changes = self._vfs.changes
        self._caller = Caller(os.getuid(), os.getgid())
        self._numbers = {name: self._store.tree.resolve(name).number for name in specimen.files}
        self._contents = {number: specimen.files[name] for name, number in self._numbers.items()}
        if not specimen.files:
            for name in _FOLDERS:
                self._changes.namespace.create(*self._place(name), S_IFDIR | 0o755, self._caller)

    def run(self, ending: str) -> None:
        is_tidied = ending not in ("after-one-commit", "without-checkpoint")
        for round_number in range(8):
            for _ in range(14):
                self._step()
            if ending == "with-patches":
                self._sync_small_writes()
            if ending in ("with-snapshots", "with-patches"):
                self._take_or_delete_snapshot(round_number)
            if ending != "after-one-commit":
                self._store.commit(checkpoint=is_tidied and round_number == 5)
            if is_tidied and round_number == 2:
                self._changes.upkeep.settle_all()
                compaction.compact(self._store, CLOSING)
        self._store.commit(checkpoint=ending == "after-checkpoint")
        if ending in ("after-settling", "after-compacting"):
            self._changes.upkeep.settle_all()
        if ending == "after-compacting":
            compaction.compact(self._store, COMPLETE)
        self._specimen.files.clear()
        self._specimen.files.update(self._files())
        if not self._specimen.crashed:
            self._vfs.close(settle=ending != "with-patches" and self._rng.random() < 0.5)
            return
        for _ in range(self._rng.choice((0, 4))):
            self._changes.writeback.flush_file(self._create(self._new_name()))
        self._store.protection.run()
        lock = self._specimen.path / "lock"
        note = lock.read_bytes()
        self._store.close()
        lock.write_bytes(note)  # a writer that is killed cannot take it back

    def _files(self) -> dict[bytes, bytes]:
        return {name: self._contents[number] for name, number in self._numbers.items()}

    def _take_or_delete_snapshot(self, round_number: int) -> None:
        taken = self._specimen.snapshots
        if round_number == 5:
            del taken[name := self._rng.choice(sorted(taken))]
            snapshots.remove(self._store, [name])
            self._changes.lifetimes.sweep()
        elif round_number in (1, 2, 3, 6):
            taken[snapshots.take(self._store, f"round-{round_number}").name] = self._files()

    def _sync_small_writes(self) -> None:
        """In the largest files, so that patches pile up from round to round."""
        rng, contents = self._rng, self._contents
        largest = sorted(set(self._numbers.values()), key=lambda number: len(contents[number]))[-3:]
        for number in rng.choices(largest, k=12):
            size = len(contents[number])
            self._write(number, rng.choice((size, rng.randrange(size + 1))), self._texts.new(2))
            self._vfs.sync(number)

    def _step(self) -> None:
        rng, namespace = self._rng, self._changes.namespace
        action = rng.randrange(10) if len(self._numbers) > 5 else 0
        if action < 4:
            self._create(self._new_name())
            return
        name = rng.choice(sorted(self._numbers))
        number = self._numbers[name]
        size = len(self._contents[number])
        if action < 6:
            self._write(number, rng.randrange(size + 6000), self._texts.new(rng.randrange(1, 200)))
        elif action == 6:
            size = rng.randrange(size + 1)
            self._changes.attributes.change(number, size=size)
            self._note(number, self._contents[number][:size])
        elif action == 7:
            namespace.remove(*self._place(name), is_directory=False)
            del self._numbers[name]
        elif action == 8:
            self._create(temporary := self._new_name())
            namespace.rename(*self._place(temporary), *self._place(name))
            self._numbers[name] = self._numbers.pop(temporary)
        else:
            namespace.link(number, *self._place(name := self._new_name()))
            self._numbers[name] = number

    def _new_name(self) -> bytes:
        return b"%s/%d" % (self._rng.choice(_FOLDERS), self._rng.getrandbits(40))

    def _place(self, name: bytes) -> tuple[int, bytes]:
        folder, _, base = name.rpartition(b"/")
        return self._store.tree.resolve(folder).number if folder else ROOT, base

    def _create(self, name: bytes) -> int:
        number, inode = self._changes.namespace.create(*self._place(name), S_IFREG | 0o644, self._caller)
        self._store.index.inodes.put(number, inode._replace(chunk_shift=MIN_CHUNK_SHIFT))
        content = self._texts.like(list(self._contents.values())) * self._rng.choice((1, 1, 3))
        self._numbers[name] = number
        self._note(number, b"")
        self._write(number, 0, content[:30000])
        return number

    def _write(self, number: int, offset: int, data: bytes) -> None:
        self._changes.writing.write(number, offset, data)
        old = self._contents[number]
        self._note(number, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :])

    def _note(self, number: int, content: bytes) -> None:
        self._contents[number] = content
        self._specimen.versions[number].add(content)
