"""kill -9 real daemons and packers under load, and hold each store that they leave to its promises.

Run as `python -m tools.kills`. Both drivers' daemons are killed while three threads write, truncate, rename, delete,
fsync, and take and delete snapshots, and `sqpack` in mid-update.
A store lives through up to ten kills, so recovery itself is killed too. After each it must pass `check`, and the model
of tools/powercut.
"""

import argparse
import errno
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from random import Random

from squashfs_py.errors import StoreError
from squashfs_py.host import channel
from squashfs_py.host.mount_table import mount_at
from squashfs_py.offline.jobs import ask
from squashfs_py.store.layout import is_vacant

from .powercut.promises import (
    SNAPSHOTS,
    Broken,
    Entry,
    Promise,
    Tree,
    as_snapshot,
    live_part,
    snapshot_names,
    without_snapshot,
    write_tree,
)
from .powercut.user import FILE
from .powercut.verify import require_sound
from .powercut.workloads import revised, some_content, source_tree

VICTIMS = ("kernel", "fusepy", "sqpack")
_BIN = Path(sys.executable).parent
_KILLS_FOR_A_STORE = 10
_WRITERS = 3
_PAGE = 4096
_GONE = (errno.ENOTCONN, errno.ECONNABORTED, errno.ECONNRESET, errno.EPIPE)
_PATIENCE_SECONDS = 60


class Writer:
    """Changes files of its own in a mount. Each step is one request to the daemon, so it happens whole or not."""

    def __init__(self, store: Path, point: Path, prefix: str, random: Random) -> None:
        self.trees: list[Tree] = [{}]  # from the last acknowledged on; the last may not have happened
        self.acknowledgements = 0
        self._store = str(store)
        self._point = point
        self._prefix = prefix
        self._random = random

    def work(self, until: float) -> None:
        try:
            while time.monotonic() < until:
                self._step()
        except OSError as error:
            if error.errno not in _GONE:
                raise

    def resume_from(self, found: Tree) -> None:
        """Its own are its files, in the live tree and in the snapshots that it took."""
        own = {
            path: entry
            for path, entry in found.items()
            if all(name.startswith(self._prefix) for name in path.removeprefix(SNAPSHOTS).split("/"))
        }
        Promise(tuple(self.trees)).require(own)
        self.trees = [own]

    def _step(self) -> None:
        random = self._random
        name, other = (f"{self._prefix}{number}" for number in random.sample(range(8), 2))
        path, entry = self._point / name, self.trees[-1].get(name)
        action = random.choice(("write", "write", "write", "write", "truncate", "rename", "remove", "fsync"))
        if random.random() < 0.04:
            self._take_or_delete_snapshot(name)
        elif entry is None:
            self._expect({name: Entry(FILE)})
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, FILE & 0o777))
        elif action == "write":
            far = random.random() < 0.03  # into another chunk
            offset = _PAGE * random.randint(0, 300 if far else min(64, len(entry.content) // _PAGE + 1))
            data, old = some_content(random, 16 * _PAGE), entry.content
            self._expect(
                {name: Entry(FILE, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :])}
            )
            _on_file(path, lambda descriptor: os.pwrite(descriptor, data, offset))
        elif action == "truncate":
            size = random.randint(0, len(entry.content))
            self._expect({name: Entry(FILE, entry.content[:size])})
            os.truncate(path, size)
        elif action == "rename":
            self._expect({name: None, other: entry})
            path.rename(self._point / other)
        elif action == "remove":
            self._expect({name: None})
            path.unlink()
        else:
            _on_file(path, os.fsync)
            self._acknowledge()

    def _take_or_delete_snapshot(self, name: str) -> None:
        tree, line = self.trees[-1], channel.writer(self._store)
        if line is None:
            raise OSError(errno.ENOTCONN, "the daemon is gone")
        with line:
            if name in snapshot_names(tree):
                self.trees.append(without_snapshot(tree, name))
                ask(line, self._store, {"job": "snapshot delete", "arguments": {"names": [name]}})
            else:
                self.trees.append(tree | as_snapshot(name, live_part(tree)))
                ask(line, self._store, {"job": "snapshot create", "arguments": {"name": name}})
        self._acknowledge()

    def _acknowledge(self) -> None:
        del self.trees[:-1]
        self.acknowledgements += 1

    def _expect(self, changes: dict[str, Entry | None]) -> None:
        self.trees.append({name: entry for name, entry in {**self.trees[-1], **changes}.items() if entry})


def kill_daemons(driver: str, folder: Path, random: Random, count: int) -> int:
    """Returns the number of fsyncs and jobs that were honoured."""
    store, point = folder / "store", folder / "mnt"
    point.mkdir()
    writers = [Writer(store, point, f"{number}-", Random(random.random())) for number in range(_WRITERS)]
    for _ in range(count):
        options = f"profile={random.choice(('fast', 'default'))},cache={random.choice(('4M', '64M'))}"
        command = [_BIN / "sqmount", "-f", store, point, "--driver", driver, "-o", options]
        with ThreadPoolExecutor(_WRITERS) as pool, subprocess.Popen(list(map(str, command))) as daemon:
            try:
                _wait_for_mount(point, daemon)
                busy = random.uniform(0.05, 0.7)
                # Most die in mid-work; some later, when the idle daemon re-encodes and compacts.
                wait = (
                    busy + random.uniform(2, 2.9) if random.random() < 0.15 else busy * random.uniform(0.7, 1)
                )
                work = [pool.submit(writer.work, time.monotonic() + busy) for writer in writers]
                time.sleep(wait)
                if daemon.poll() is not None:
                    raise Broken("the daemon ended by itself")
            finally:
                daemon.kill()
                pool.shutdown()  # before unmounting, or they would write to the bare folder
                subprocess.run(["fusermount3", "-uzq", point], check=False)
        for future in work:
            future.result()
        found = require_sound(str(store))
        for writer in writers:
            writer.resume_from(found)
    return sum(writer.acknowledgements for writer in writers)


def kill_packers(folder: Path, random: Random, count: int) -> int:
    """Returns the number of runs that ended before their kill, and so acknowledged their work."""
    store, source = folder / "store", folder / "source"
    tree = source_tree(random, 120, 40_000)
    promise = Promise(by_file=True)
    kills = finished = 0
    longest = 0.3
    while kills < count or promise.trees != (tree,):
        tree = {**revised(tree, random), **source_tree(random, 30, 40_000)} if kills < count else tree
        shutil.rmtree(source, ignore_errors=True)
        write_tree(tree, source)
        promise = promise._replace(trees=(*promise.trees, tree))
        with subprocess.Popen(
            [_BIN / "sqpack", source, store, "--delete"], stdout=subprocess.DEVNULL
        ) as packer:
            # Starting the interpreter takes a time that is of no interest, so wait until the store is taken.
            while packer.poll() is None and not _is_held_by(store, packer.pid):
                time.sleep(0.002)
            with suppress(subprocess.TimeoutExpired):
                packer.wait(random.uniform(0, longest) if kills < count else _PATIENCE_SECONDS)
            packer.kill()
        if packer.returncode > 0:
            raise Broken("sqpack failed")
        killed = packer.returncode < 0
        kills, finished = kills + killed, finished + (not killed)
        longest *= 1.15 if killed else 0.7  # so that kills spread over the whole run, on any machine
        promise = promise if killed else Promise((tree,), exists=True, by_file=True)
        promise.require({} if is_vacant(str(store)) else require_sound(str(store)))
    return finished


def run(kills: int, seed: int) -> tuple[Counter[str], Counter[str]]:
    """Returns the kills and the acknowledgements for each victim. Raises Broken."""
    random = Random(seed)
    killed: Counter[str] = Counter()
    acknowledged: Counter[str] = Counter()
    for position, victim in enumerate(VICTIMS):
        kill = kill_packers if victim == "sqpack" else partial(kill_daemons, victim)
        due = len(range(position, kills, len(VICTIMS)))
        while count := min(_KILLS_FOR_A_STORE, due - killed[victim]):
            with tempfile.TemporaryDirectory(prefix="kills-") as folder:
                acknowledged[victim] += kill(Path(folder), random, count)
            killed[victim] += count
    return killed, acknowledged


def _on_file(path: Path, action: Callable[[int], object]) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        action(descriptor)
    finally:
        os.close(descriptor)


def _wait_for_mount(point: Path, daemon: "subprocess.Popen[bytes]") -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while mount_at(str(point)) is None:
        if daemon.poll() is not None or time.monotonic() > deadline:
            raise Broken("the store does not mount")
        time.sleep(0.01)
    os.statvfs(point)


def _is_held_by(store: Path, process: int) -> bool:
    try:
        return (store / "lock").read_bytes()[1:].startswith(b"%d\0" % process)
    except FileNotFoundError:
        return False


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.kills", description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    os.umask(0o022)
    try:
        killed, acknowledged = run(args.kills, args.seed)
    except (Broken, StoreError) as error:
        print(f"broken: {error}", file=sys.stderr)
        return 1
    for victim in VICTIMS:
        print(f"{victim:7} {killed[victim]:4} kills, {acknowledged[victim]:5} acknowledgements, none broken")
    return 0


if __name__ == "__main__":
    sys.exit(main())
