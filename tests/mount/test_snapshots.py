"""Snapshots in a mount: `.snapshots`, and `-o snapshot=`."""

import mmap
import os
import random
import shutil
from contextlib import chdir, suppress
from pathlib import Path

import pytest

from squashfs_py.offline.jobs import run_job
from tests.cli.stores import ODD_NAMES, rich_tree
from tests.mount.calls import MIB, kernel_driver, next_entries, opened, refused, uncached
from tests.support import assert_one_line, describe_tree, run
from tools import syscalls


class Snapshots:
    """Of a mount, whose top is the current directory."""

    def __init__(self, mount):
        self.mount = mount
        self.names = []

    def take(self, name):
        run_job(str(self.mount.store), "snapshot create", {"name": name})
        self.names.append(name)
        return Path(".snapshots", name)

    def delete(self, *names):
        run_job(str(self.mount.store), "snapshot delete", {"names": names})
        self.names = [name for name in self.names if name not in names]


@pytest.fixture
def snapshots(shared_mounts, driver, monkeypatch):
    """The mount is empty, and has none."""
    mount = shared_mounts(driver)
    monkeypatch.chdir(mount.path)
    yield (snapshots := Snapshots(mount))
    snapshots.delete(*snapshots.names)
    run("find", mount.path, "-mindepth", "1", "-delete")


def test_a_snapshot_keeps_the_tree_and_cp_brings_it_back(snapshots, driver, tmp_path):
    source = rich_tree(tmp_path / "tree")
    if driver == "fusepy":
        run("setfacl", "-Rb", source)
    run("cp", "-a", source, "tree")
    before = describe_tree("tree")
    then = snapshots.take("then")
    Path("tree/second").write_bytes(b"changed")
    os.truncate("tree/sparse", 3)
    os.rename("tree/docs", "docs")
    os.removexattr("docs/a.txt", "user.a=b")
    os.chmod("tree/empty", 0o600)
    assert describe_tree(then / "tree") == before
    run("rm", "-rf", "tree", "docs")
    run("cp", "-a", then / "tree", ".")
    assert describe_tree("tree") == before == describe_tree(then / "tree")
    assert os.listdir(then) == ["tree"]


def test_files_differ_between_snapshots_and_links_stay_links(snapshots):
    Path("a").write_bytes(b"old")
    os.link("a", "b")
    old = snapshots.take("old")
    status = os.stat("a")
    Path("a").write_bytes(b"new")
    os.utime("a", ns=(status.st_atime_ns, status.st_mtime_ns))
    tops = Path(), old, snapshots.take("new")
    paths = [Path(".snapshots"), *tops, *(top / "a" for top in tops)]
    assert len({path.stat().st_ino for path in paths}) == len(paths)
    assert all((top / "a").samefile(top / "b") for top in tops)
    run("diff", "-r", old, tops[2], status=1)
    run("cp", old / "a", "a")
    assert Path("b").read_bytes() == b"old"


def test_listings_agree_with_stat(snapshots):
    os.makedirs("folder/inner")
    then = snapshots.take("then")
    for folder in then.parent, then, then / "folder":
        with opened(folder, os.O_RDONLY) as descriptor:
            listed = {name: number for name, number, _ in next_entries(descriptor)}
        assert listed == {name: os.stat(folder / name).st_ino for name in listed}
        assert len(listed) == 3 == folder.stat().st_nlink


def test_odd_names(snapshots):
    Path("file").touch()
    names = [*map(os.fsdecode, ODD_NAMES), ".snapshots", " é "]
    assert all(os.listdir(snapshots.take(name)) == ["file"] for name in names)
    assert os.listdir(".snapshots") == names


def test_long_listings(snapshots):
    names = [f"{number:0100}" for number in range(400)]
    for name in names:
        Path(name).touch()
    then, *_ = map(snapshots.take, names[:40])
    for name in names[::2]:
        os.rename(name, "x" + name)
    assert os.listdir(then) == names
    with opened(".snapshots", os.O_RDONLY) as descriptor:
        seen = [name for name, *_ in next_entries(descriptor)]
        snapshots.delete(*seen[2:])
        while more := next_entries(descriptor):
            seen += [name for name, *_ in more]
    assert seen == [".", "..", *names[:40]]


def test_nothing_writes_through_it(snapshots, driver):
    os.makedirs("folder/empty")
    Path("file").write_bytes(b"content")
    os.setxattr("file", "user.a", b"1")
    then = snapshots.take("then")
    before = describe_tree(".")
    file, empty = then / "file", then / "folder/empty"
    calls = [
        *((os.open, file, flags) for flags in (os.O_WRONLY, os.O_RDWR, os.O_RDONLY | os.O_TRUNC)),
        *((os.truncate, file, 1), (os.unlink, file), (os.rename, file, "out"), (os.rename, "file", file)),
        *((os.removexattr, file, "user.a"), (os.rmdir, empty), (os.rmdir, then), (os.rmdir, ".snapshots")),
        *((os.rename, ".snapshots", "out"), (os.rename, "folder", ".snapshots"), (os.rename, then, "out")),
    ]
    for path in file, empty, then, then.parent:
        calls += (os.chmod, path, 0o777), (os.chown, path, 5, 5), (os.utime, path)
        calls += (os.setxattr, path, "user.a", b"2"), (os.setxattr, path, "user.sq.policy", b"max")
    for new in empty / "new", then / "new", then.parent / "new":
        calls += (os.open, new, os.O_CREAT), (os.mkdir, new), (os.mkfifo, new), (os.symlink, "to", new)
        calls += (os.link, "file", new), (os.rename, "file", new)
    if driver == "kernel":
        calls += [(os.open, then, os.O_TMPFILE | os.O_RDWR)]
        calls += [(syscalls.renameat2, *pair, syscalls.EXCHANGE) for pair in (("file", file), (file, "file"))]
        calls += [(os.setxattr, file, syscalls.ACCESS_ACL, syscalls.acl(0o777, [(5, 7)], [], 7))]
    for call, *arguments in calls:
        with refused("EROFS"):
            call(*arguments)
    with refused("EXDEV"):
        os.link(file, "out")
    with opened(file, os.O_RDONLY) as reader, opened("file") as live:
        with refused("EROFS"):
            os.open(f"/proc/self/fd/{reader}", os.O_RDWR)
        with refused("EROFS"):
            os.fchmod(reader, 0)
        with refused("EBADF"):
            syscalls.fallocate(reader, 0, 0, 100)
        with refused("EBADF"):
            os.copy_file_range(live, reader, 3)
        with refused("EACCES"):
            mmap.mmap(reader, 0)
        with mmap.mmap(reader, 0, access=mmap.ACCESS_COPY) as private:
            private[:3] = b"new"
        with mmap.mmap(reader, 0, access=mmap.ACCESS_READ) as shared:
            assert shared[:] == b"content"
    assert describe_tree(".") == before == describe_tree(then)
    assert uncached(file) == b"content"


def test_snapshots_come_and_go_at_once(snapshots):
    assert not os.path.exists(".snapshots")
    Path("file").write_bytes(b"first")
    one = snapshots.take("one")
    assert os.listdir(".snapshots") == ["one"] and not os.path.exists(".snapshots/two")
    assert (one / "file").read_bytes() == b"first" and not (one / "later").exists()
    with chdir(".snapshots"):
        snapshots.take("two")
        assert os.listdir() == ["one", "two"] and os.listdir("two") == ["file"]
        assert os.stat(".").st_nlink == 4
        snapshots.delete("one")
        assert os.listdir() == ["two"] and not os.path.exists("one") and not os.path.exists("one/file")
    Path("file").write_bytes(b"again")
    Path("later").touch()
    snapshots.take("one")
    assert (one / "file").read_bytes() == b"again" and os.listdir(one) == ["file", "later"]
    snapshots.delete("one", "two")
    Path(".snapshots").write_bytes(b"a real file")


def test_a_name_that_is_used_again_may_hold_other_types(snapshots):
    Path("path").touch()
    snapshots.take("other")
    assert (snapshots.take("name") / "path").is_file()
    os.unlink("path")
    os.mkdir("path")
    snapshots.delete("name")
    assert os.listdir(snapshots.take("name") / "path") == []


@pytest.mark.parametrize("flags", [0, os.O_DIRECT])
def test_an_open_file_of_a_deleted_snapshot_never_shows_other_bytes(snapshots, flags):
    Path("file").write_bytes(b"a" * 8192)
    path = snapshots.take("name") / "file"
    with opened(path, os.O_RDONLY | flags) as old:
        assert os.pread(old, 4096, 0) == b"a" * 4096
        Path("file").write_bytes(b"b" * 8192)
        snapshots.delete("name")
        with refused("ESTALE"):
            os.pread(old, 4096, 0)
        snapshots.take("name")
        with opened(path, os.O_RDONLY) as new:
            assert os.pread(new, 9000, 0) == b"b" * 8192
            os.posix_fadvise(new, 0, 0, os.POSIX_FADV_WILLNEED)  # fills the page cache, as a mapping does
            with refused("ESTALE"):
                os.pread(old, 4096, 0)


def test_a_current_directory_in_a_deleted_snapshot_goes_stale(snapshots):
    os.mkdir("folder")
    Path("folder/file").write_bytes(b"old")
    with opened(snapshots.take("name") / "folder", os.O_RDONLY) as folder:
        assert Path(".snapshots/name/folder/file").read_bytes() == b"old"
        snapshots.delete("name")
        snapshots.take("name")
        with refused("ESTALE"):
            os.open("file", os.O_RDONLY, dir_fd=folder)


def test_it_holds_what_open_files_have_not_flushed(snapshots):
    with opened("written") as written, opened("mapped") as other, opened("gone") as gone:
        os.write(written, b"before")
        os.write(gone, b"nameless")
        os.unlink("gone")
        os.ftruncate(other, 6)
        with mmap.mmap(other, 0) as mapped:
            mapped[:] = b"before"
            then = snapshots.take("then")
            mapped[:] = b"after!"
        os.pwrite(written, b"after!", 0)
        assert {path.name: path.read_bytes() for path in then.iterdir()} == dict.fromkeys(
            ("mapped", "written"), b"before"
        )


@pytest.mark.parametrize("is_folder", [True, False])
def test_a_real_entry_of_that_name_comes_first(snapshots, is_folder):
    mine = Path(".snapshots/mine" if is_folder else ".snapshots")
    mine.parent.mkdir(exist_ok=True)
    mine.write_bytes(b"old")
    then = snapshots.take("then")
    mine.write_bytes(b"new")
    assert os.listdir() == [".snapshots"] and not then.exists()
    os.rename(".snapshots", "moved")
    assert (then / mine).read_bytes() == b"old"
    snapshots.delete("then")
    os.rename("moved", ".snapshots")
    assert uncached(mine) == b"new"
    snapshots.take("then")
    shutil.rmtree(".snapshots") if is_folder else mine.unlink()
    assert os.listdir(".snapshots") == ["then"]


def test_only_the_top_has_it(snapshots):
    snapshots.take("then")
    os.makedirs("folder/.snapshots")
    os.mkdir(".snapshots2")
    assert os.listdir("folder/.snapshots") == os.listdir(".snapshots2") == []
    assert not os.path.exists(".snapshots/then/.snapshots")
    with refused("ENAMETOOLONG"):
        os.stat(".snapshots/" + "n" * 256)


def test_tools_on_the_mount_do_not_meet_it(snapshots, tmp_path):
    os.mkdir("folder")
    Path("folder/file").write_bytes(b"x" * 5000)
    before = [run(*words).stdout for words in (("find",), ("du", "-a"), ("stat", "-c%h", "."))]
    then = snapshots.take("then")
    assert [run(*words).stdout for words in (("find",), ("du", "-a"), ("stat", "-c%h", "."))] == before
    run("rsync", "-a", "./", tmp_path)
    assert os.listdir(tmp_path) == ["folder"]
    run("bash", "-O", "dotglob", "-c", "rm -rf ./*")
    assert os.listdir() == []
    run("rm", "-rf", ".snapshots", status=1)
    Path("extra").touch()
    run("rsync", "-a", "--modify-window=-1", "--delete", f"{then}/", ".")
    assert describe_tree(".") == describe_tree(then) and os.listdir() == ["folder"]


def test_others_have_the_rights_that_they_had_then(snapshots):
    for name, mode in ("open", 0o644), ("closed", 0o600):
        Path(name).write_bytes(b"text")
        os.chmod(name, mode)
    then = snapshots.take("then")
    os.chmod("closed", 0o644)
    with syscalls.acting_as(syscalls.User(1001, 2001)):
        assert (then / "open").read_bytes() == b"text"
        with refused("EACCES"):
            (then / "closed").read_bytes()


@kernel_driver
def test_a_copy_shares_the_chunks_and_keeps_the_holes(snapshots):
    data = random.Random(0).randbytes(2 * MIB)
    with opened("file") as file:
        os.pwrite(file, data, 4 * MIB)
        then = snapshots.take("then")
        os.pwrite(file, b"unsaved", 4 * MIB)
        with opened(then / "file", os.O_RDONLY) as old, opened("copy") as copy:
            assert os.lseek(old, 0, os.SEEK_DATA) == 4 * MIB
            assert os.copy_file_range(old, copy, 6 * MIB, 0, 0) == 6 * MIB  # bytes would stop at a chunk
    assert uncached("copy") == bytes(4 * MIB) + data
    assert int(os.getxattr(then / "file", "user.sq.stored_size")) >= 2 * MIB


def test_a_snapshot_outlives_a_killed_daemon(mount):
    file = os.open(mount / "file", os.O_CREAT | os.O_WRONLY)
    os.write(file, b"never flushed")
    then = Snapshots(mount).take("then")
    os.pwrite(file, b"later", 0)
    mount.kill()
    with suppress(OSError):
        os.close(file)
    assert (mount.start() / then / "file").read_bytes() == b"never flushed"


def test_a_snapshot_mounts_by_itself_beside_the_writer(snapshots, new_mount):
    Path("file").write_bytes(b"old")
    Path(".snapshots").write_bytes(b"real")
    before = describe_tree(".")
    snapshots.take("a, b")
    Path("file").write_bytes(b"new")
    old = new_mount(snapshots.mount.store).start('snapshot="a, b",rw')
    snapshots.delete("a, b")
    run_job(str(snapshots.mount.store), "compact", {"purge": True})
    assert describe_tree(old.path) == before
    with refused("EROFS"):
        (old / "file").write_bytes(b"")
    old.stop()


def test_a_mount_for_reading_has_the_snapshots_of_its_start(snapshots, new_mount):
    Path("file").write_bytes(b"old")
    then = snapshots.take("then")
    os.unlink("file")
    reader = new_mount(snapshots.mount.store).start("ro,uid=7")
    snapshots.take("later")
    snapshots.delete("then")
    assert os.listdir(reader / ".snapshots") == ["then"]
    assert (reader / then / "file").read_bytes() == b"old"
    assert {(reader / path).stat().st_uid for path in (then.parent, then, then / "file")} == {7}


@kernel_driver
def test_a_snapshot_that_cannot_be_mounted(snapshots, tmp_path):
    snapshots.take("then")
    for store, options, status, words in [
        (snapshots.mount.store, "snapshot=other", 1, "no snapshot is named 'other'"),
        (snapshots.mount.store, "snapshot=", 2, "needs a value"),
        (snapshots.mount.store, "snapshot=then,autosnap=1h", 2, "read-only"),
        (tmp_path.with_name("missing"), "snapshot=then", 1, "missing"),
    ]:
        assert_one_line(run("sqmount", store, tmp_path, "-o", options, status=status), words)
    assert not os.path.ismount(tmp_path) and not tmp_path.with_name("missing").exists()
