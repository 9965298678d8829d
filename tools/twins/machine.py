"""The operations. After each, the result or errno and both whole trees must agree."""

import mmap
import os
import random
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from squashfs_py.offline.jobs import run_job
from tools import syscalls
from tools.bench import mounts
from tools.bench.process import product, run
from tools.syscalls import User
from tools.twins.side import RECENT, Side, View, exact_view, let_the_clock_tick

ROOT = User(0, 0)
USERS = st.sampled_from([ROOT, ROOT, User(1001, 2001), User(1001, 2001), User(1002, 2002, (2001,))])
UMASKS = st.sampled_from([0, 0o022, 0o077])
MODES = st.sampled_from(
    [0o777, 0o6777, 0o2777, 0o1777, 0o4777, 0o3775, 0o2767, 0o6766, 0o666, 0o755, 0o640, 0o070, 0]
)
PICKS = st.integers(0, 59)  # one of the things that exist at the time
PLACES = st.tuples(PICKS, st.sampled_from("abcd"))  # a directory, and a name that may be taken
OFFSETS = st.sampled_from([0, 1, 100, 4095, 4096, 70_000, (1 << 20) - 3, 1 << 20, (1 << 20) + 5000])
LENGTHS = st.sampled_from([1, 7, 4096, 9000, 140_000])
ALLOWED = st.integers(0, 7)
ACLS = st.builds(
    syscalls.acl,
    MODES,
    st.lists(st.tuples(st.sampled_from([1001, 1002]), ALLOWED), max_size=1),
    st.lists(st.tuples(st.sampled_from([2001, 2002]), ALLOWED), max_size=1),
    ALLOWED,
)
XATTRS = st.sampled_from(["user.a", "user.a", "user.b", "trusted.a", "user.", "other.a"])
TIMES = st.integers(-(10**18), RECENT - 1)
_MAX_SNAPSHOTS = 3
_STEPS_PER_SNAPSHOT = 30
_SAFE = os.O_NOFOLLOW | os.O_NONBLOCK

only_kernel_driver = precondition(lambda machine: machine.stage.driver == "kernel")
needs_a_handle = precondition(lambda machine: machine.real.handles)


class Stage:
    """A mounted store and a real folder, which all the examples of a run share."""

    def __init__(self, folder: Path, driver: str, steps_per_remount: int) -> None:
        self.driver = driver
        self.real = folder / "real"
        self.steps = self.refusals = self.remounts = self.snapshots_taken = 0
        self.snapshots: dict[str, tuple[str, View]] = {}  # by name: one example's folder, and what it held
        self._steps_per_remount = steps_per_remount
        self._store = folder / "store"
        self._mounted = ExitStack()
        self.real.mkdir()
        self._mount()

    @property
    def remount_is_due(self) -> bool:
        return self.steps > (self.remounts + 1) * self._steps_per_remount

    @property
    def snapshot_is_due(self) -> bool:
        return self.steps >= self.snapshots_taken * _STEPS_PER_SNAPSHOT

    def remount(self) -> None:
        self._mounted.close()
        self.remounts += 1
        if self.remounts % 2:
            run(product("sqstore"), "compact", self._store)
        self._mount()

    def take_snapshot(self, folder: str) -> None:
        """It is first read later on, so that the kernel's caches cannot hide a change to it."""
        name = str(self.snapshots_taken % _MAX_SNAPSHOTS)
        if name in self.snapshots:
            self.delete_snapshot(name)
        run_job(str(self._store), "snapshot create", {"name": name})
        self.snapshots[name] = folder, exact_view(self.point / folder)
        self.snapshots_taken += 1

    def delete_snapshot(self, name: str) -> None:
        self._require_unchanged(name)
        run_job(str(self._store), "snapshot delete", {"names": [name]})
        del self.snapshots[name]

    def top_in(self, name: str) -> Path:
        return self.point / ".snapshots" / name / self.snapshots[name][0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._mounted:
            for name in () if failure else self.snapshots:
                self._require_unchanged(name)
        if not failure:
            run(product("sqstore"), "check", self._store)

    def _require_unchanged(self, name: str) -> None:
        expected, got = self.snapshots[name][1], exact_view(self.top_in(name))
        assert got == expected, f"a snapshot has {got}, but was taken of {expected}"

    def _mount(self) -> None:
        self.point = self._mounted.enter_context(mounts.ours(self._store, "allow_other", self.driver)).path


@contextmanager
def _opened(path: str, flags: int, mode: int = 0) -> Iterator[int]:
    descriptor = os.open(path, flags | _SAFE, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _data(seed: int, length: int) -> bytes:
    return (random.Random(seed).randbytes(251) * (length // 251 + 1))[:length]


def _picked(view: View, pick: int, kinds: str) -> str:
    paths = [path for path, facts in view.items() if str(facts["mode"])[0] in kinds]
    return paths[-1 - pick % len(paths)] if paths else "missing"


def _copy_range(origin: int, file: int, start: int, offset: int) -> int:
    done = 0
    while step := os.copy_file_range(origin, file, 1 << 22, start + done, offset + done):
        done += step
    return done


class Twins(RuleBasedStateMachine):
    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.stage = stage
        self._scratch = tempfile.TemporaryDirectory(dir=stage.real)
        self._name = os.path.basename(self._scratch.name)
        self.real, self.ours = Side(Path(self._scratch.name, "top")), Side(stage.point / self._name)
        self._view: View = {}
        self._steps = 0
        self._compare()

    def teardown(self) -> None:
        self.real.close_handles()
        self.ours.close_handles()
        self._scratch.cleanup()
        run("rm", "-rf", self.ours.top)

    @initialize(modes=st.tuples(MODES, MODES, MODES), default_acl=st.none() | ACLS, user=USERS)
    def furnish(self, modes: tuple[int, int, int], default_acl: bytes | None, user: User) -> None:
        def furnish(side: Side) -> None:
            os.mkdir("a")
            if default_acl and self.stage.driver == "kernel":
                os.setxattr("a", syscalls.DEFAULT_ACL, default_acl)
            os.mkdir("a/a")
            for path in "b", "a/b":
                Path(path).write_bytes(_data(0, 5000))
            for path, mode in zip(("a", "b", "a/b"), modes, strict=True):
                os.chmod(path, mode)

        self._both(furnish, user, 0)
        if not self.stage.snapshots:
            self.stage.take_snapshot(self._name)

    @rule(place=PLACES, mode=MODES, user=USERS, umask=UMASKS)
    def mkdir(self, place: tuple[int, str], mode: int, user: User, umask: int) -> None:
        self._both(lambda _: os.mkdir(self._place(place), mode), user, umask)

    @rule(
        place=PLACES,
        kind=st.sampled_from([stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK]),
        mode=MODES,
        user=USERS,
        umask=UMASKS,
    )
    def mknod(self, place: tuple[int, str], kind: int, mode: int, user: User, umask: int) -> None:
        self._both(lambda _: os.mknod(self._place(place), kind | mode), user, umask)

    @rule(place=PLACES, text=st.sampled_from(["a", "b/c", "nowhere" * 40]), user=USERS)
    def symlink(self, place: tuple[int, str], text: str, user: User) -> None:
        self._both(lambda _: os.symlink(text, self._place(place)), user)

    @rule(old=PICKS, place=PLACES, user=USERS)
    def link(self, old: int, place: tuple[int, str], user: User) -> None:
        self._both(lambda _: os.link(self._pick(old), self._place(place), follow_symlinks=False), user)

    @rule(pick=PICKS, remove=st.sampled_from([os.unlink, os.rmdir]), user=USERS)
    def remove(self, pick: int, remove: Callable[[str], None], user: User) -> None:
        self._both(lambda _: remove(self._pick(pick)), user)

    @rule(old=PICKS, place=PLACES, flags=st.sampled_from([0, 0, 1, 2, 2, 3, 4, 5]), user=USERS)
    def rename(self, old: int, place: tuple[int, str], flags: int, user: User) -> None:
        flags = flags if self.stage.driver == "kernel" else 0
        self._both(lambda _: syscalls.renameat2(self._pick(old), self._place(place), flags), user)

    @only_kernel_driver
    @rule(one=PICKS, other=PICKS, user=USERS)
    def exchange(self, one: int, other: int, user: User) -> None:
        self._both(lambda _: syscalls.renameat2(self._pick(one), self._pick(other), syscalls.EXCHANGE), user)

    @rule(pick=PICKS, mode=MODES, user=USERS)
    def chmod(self, pick: int, mode: int, user: User) -> None:
        self._both(lambda _: os.chmod(self._pick(pick, "-dps"), mode), user)

    @rule(
        pick=PICKS, uid=st.sampled_from([-1, 1001, 1002]), gid=st.sampled_from([-1, 2001, 2002]), user=USERS
    )
    def chown(self, pick: int, uid: int, gid: int, user: User) -> None:
        self._both(lambda _: os.lchown(self._pick(pick), uid, gid), user)

    @rule(pick=PICKS, times=st.none() | st.tuples(TIMES, TIMES), user=USERS)
    def utime(self, pick: int, times: tuple[int, int] | None, user: User) -> None:
        def utime(side: Side) -> object:
            if times is None:
                os.utime(self._pick(pick), follow_symlinks=False)
                return None
            os.utime(self._pick(pick), ns=times, follow_symlinks=False)
            return os.lstat(self._pick(pick)).st_atime_ns

        self._both(utime, user)

    @rule(pick=PICKS, wanted=ALLOWED, user=USERS)
    def access(self, pick: int, wanted: int, user: User) -> None:
        self._both(lambda _: os.access(self._pick(pick), wanted, effective_ids=True), user)

    @rule(pick=PICKS, user=USERS)
    def listdir(self, pick: int, user: User) -> None:
        def kinds(side: Side) -> object:
            with os.scandir(self._pick(pick, "d")) as entries:
                return {entry.name: entry.is_dir(follow_symlinks=False) for entry in entries}

        self._both(kinds, user)

    @rule(pick=PICKS, name=XATTRS, flags=st.integers(0, 2), user=USERS)
    def setxattr(self, pick: int, name: str, flags: int, user: User) -> None:
        value = b"\0%d" % self._steps  # always new: ext4 keeps the ctime if it is not
        self._both(lambda _: os.setxattr(self._pick(pick), name, value, flags, follow_symlinks=False), user)

    @rule(pick=PICKS, name=XATTRS, call=st.sampled_from([os.getxattr, os.removexattr]), user=USERS)
    def get_or_remove_xattr(self, pick: int, name: str, call: Any, user: User) -> None:
        self._both(lambda _: call(self._pick(pick), name, follow_symlinks=False), user)

    @rule(pick=PICKS, user=USERS)
    def listxattr(self, pick: int, user: User) -> None:
        self._both(lambda _: sorted(os.listxattr(self._pick(pick), follow_symlinks=False)), user)

    @only_kernel_driver
    @rule(pick=PICKS, value=ACLS | st.none(), default=st.booleans(), user=USERS)
    def set_acl(self, pick: int, value: bytes | None, default: bool, user: User) -> None:
        name = syscalls.DEFAULT_ACL if default else syscalls.ACCESS_ACL
        path = self._pick(pick, "-dp")

        def change(side: Side) -> None:
            os.setxattr(path, name, value) if value else os.removexattr(path, name)

        self._both(change, user, ignored="ctime")  # ext4 keeps it if the list turns out to change nothing

    @rule(
        place=PLACES,
        flags=st.sampled_from([0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_CREAT | os.O_TRUNC, os.O_APPEND]),
        mode=MODES,
        user=USERS,
        umask=UMASKS,
    )
    def open(self, place: tuple[int, str], flags: int, mode: int, user: User, umask: int) -> None:
        def keep_open(side: Side) -> None:
            descriptor = os.open(self._place(place), os.O_RDWR | _SAFE | flags, mode)
            side.handles.append(descriptor)

        if not str(self._view.get(self._place(place), {}).get("mode")).startswith(
            "p"
        ):  # a FIFO has no offsets
            self._both(keep_open, user, umask)

    @only_kernel_driver
    @rule(directory=PICKS, place=PLACES, mode=MODES, user=USERS, umask=UMASKS)
    def tmpfile(self, directory: int, place: tuple[int, str], mode: int, user: User, umask: int) -> None:
        def fill_and_name(side: Side) -> None:
            with _opened(self._pick(directory, "d"), os.O_TMPFILE | os.O_RDWR, mode) as file:
                os.write(file, b"unnamed")
                with _opened("/proc/self/fd", os.O_PATH) as descriptors:
                    os.link(str(file), self._place(place), src_dir_fd=descriptors)

        self._both(fill_and_name, user, umask)

    @rule(pick=PICKS, offset=OFFSETS, length=LENGTHS, user=USERS)
    def write(self, pick: int, offset: int, length: int, user: User) -> None:
        self._in_file(pick, user, lambda file: os.pwrite(file, _data(self._steps, length), offset))

    @rule(pick=PICKS, size=OFFSETS, user=USERS)
    def truncate(self, pick: int, size: int, user: User) -> None:
        self._in_file(pick, user, lambda file: os.ftruncate(file, size))

    @rule(pick=PICKS, offset=OFFSETS, length=LENGTHS)
    def write_mapped(self, pick: int, offset: int, length: int) -> None:
        def write(file: int) -> None:
            os.ftruncate(file, max(os.fstat(file).st_size, offset + length))
            with mmap.mmap(file, 0) as mapped:
                mapped[offset : offset + length] = _data(self._steps, length)
                mapped.flush()

        self._in_file(pick, ROOT, write)

    @rule(pick=PICKS, mode=st.sampled_from([0, 3, 16]), offset=OFFSETS, length=LENGTHS, user=USERS)
    def fallocate(self, pick: int, mode: int, offset: int, length: int, user: User) -> None:
        def allocate(file: int) -> None:
            if mode != 3 or offset < os.fstat(file).st_size:  # filesystems differ on the times otherwise
                syscalls.fallocate(file, mode, offset, length)

        self._in_file(pick, user, allocate)

    @rule(source=PICKS, pick=PICKS, start=OFFSETS, offset=OFFSETS, user=USERS)
    def copy_range(self, source: int, pick: int, start: int, offset: int, user: User) -> None:
        def copy(file: int) -> int:
            with _opened(self._pick(source, "-"), os.O_RDONLY) as origin:
                return 0 if os.path.sameopenfile(origin, file) else _copy_range(origin, file, start, offset)

        self._in_file(pick, user, copy)

    @needs_a_handle
    @rule(pick=PICKS, offset=OFFSETS, length=LENGTHS, sync=st.booleans())
    def use_handle(self, pick: int, offset: int, length: int, sync: bool) -> None:
        """The file may have been renamed, replaced or deleted since it was opened."""

        def use(side: Side) -> object:
            file = side.handles[pick % len(side.handles)]
            os.pwrite(file, _data(self._steps, length), offset)
            if sync:
                os.fsync(file)
            links = os.fstat(file).st_nlink
            return links, os.lseek(file, 0, os.SEEK_END), zlib.crc32(os.pread(file, 1 << 24, 0))

        self._both(use, ROOT)

    @needs_a_handle
    @rule(pick=PICKS)
    def close(self, pick: int) -> None:
        self._both(lambda side: os.close(side.handles.pop(pick % len(side.handles))), ROOT)

    @rule()
    def take_snapshot(self) -> None:
        """If one is due, with the handles open. Snapshots outlive their example, and its `rm -rf`."""
        if self.stage.snapshot_is_due:
            self.stage.take_snapshot(self._name)
        self._compare()

    @rule(which=PICKS)
    def delete_snapshot(self, which: int) -> None:
        if len(self.stage.snapshots) > 1:
            self.stage.delete_snapshot(self._snapshot(which))
        self._compare()

    @rule(which=PICKS, source=PICKS, pick=PICKS, start=OFFSETS, offset=OFFSETS)
    def copy_back(self, which: int, source: int, pick: int, start: int, offset: int) -> None:
        """Into the real directory that is a plain copy, and into the mount it may share chunks."""
        name = self._snapshot(which)
        old = self.stage.top_in(name) / _picked(self.stage.snapshots[name][1], source, "-")

        def copy(file: int) -> int:
            with _opened(str(old), os.O_RDONLY) as origin:
                if os.fstat(origin).st_dev == os.fstat(file).st_dev:
                    return _copy_range(origin, file, start, offset)
                return os.pwrite(file, os.pread(origin, 1 << 24, start), offset)

        self._in_file(pick, ROOT, copy)

    @rule()
    def remount(self) -> None:
        """Costly, so it is skipped until it is due. Either way it closes the files, and nothing else changes."""
        self.real.close_handles()
        self.ours.close_handles()
        if self.stage.remount_is_due:
            self.stage.remount()
            self.ours.top = self.stage.point / self._name
        self._compare()

    def _pick(self, pick: int, kinds: str = "-dlps") -> str:
        return _picked(self._view, pick, kinds)

    def _snapshot(self, pick: int) -> str:
        return list(self.stage.snapshots)[pick % len(self.stage.snapshots)]

    def _place(self, place: tuple[int, str]) -> str:
        return f"{self._pick(place[0], 'd')}/{place[1]}"

    def _in_file(self, pick: int, user: User, action: Callable[[int], object]) -> None:
        def act(side: Side) -> object:
            with _opened(self._pick(pick, "-"), os.O_RDWR) as file:
                return action(file)

        self._both(act, user)

    def _both(
        self, operation: Callable[[Side], object], user: User, umask: int = 0o022, ignored: str = ""
    ) -> None:
        let_the_clock_tick()
        expected, got = (side.call(operation, user, umask) for side in (self.real, self.ours))
        self._steps += 1
        self.stage.steps += 1
        self.stage.refusals += isinstance(expected, str)
        assert got == expected, f"the mount answered {got!r}, the real directory {expected!r}"
        self._compare(ignored)

    def _compare(self, ignored: str = "") -> None:
        expected, got = self.real.look(), self.ours.look()
        assert list(got) == list(expected), f"the mount has {list(got)}, the real directory {list(expected)}"
        differences = [
            f"{path}: {fact} is {got[path][fact]!r} in the mount, {value!r} in the real directory"
            f" (before: {self._view.get(path)})"
            for path, facts in expected.items()
            for fact, value in facts.items()
            if got[path][fact] != value and fact != ignored
        ]
        assert not differences, "\n".join(differences)
        self._view = expected
