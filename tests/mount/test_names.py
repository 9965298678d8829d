"""Links, renames, special files and listings on a mount."""

import os
import socket
import stat
from pathlib import Path

import pytest

from tests.mount.calls import kernel_driver, next_entries, opened, refused, uncached
from tests.support import describe_tree
from tools.syscalls import EXCHANGE, NOREPLACE, WHITEOUT, renameat2


def test_renaming_over_a_file_leaves_its_readers_the_old_one(here):
    Path("target").write_bytes(b"old")
    Path("draft").write_bytes(b"newer")
    with opened("target") as old:
        os.rename("draft", "target")
        os.pwrite(old, b"!", 3)
        assert (os.pread(old, 9, 0), uncached("target"), os.listdir()) == (b"old!", b"newer", ["target"])


@kernel_driver
def test_the_flags_of_renameat2(here):
    Path("file").write_bytes(b"content")
    os.makedirs("parent/directory")
    with refused("EEXIST"):
        renameat2("file", "parent/directory", NOREPLACE)
    with refused("EINVAL"):
        renameat2("file", "parent", WHITEOUT | EXCHANGE)
    renameat2("file", "parent/directory", EXCHANGE)
    assert uncached("parent/directory") == b"content" and os.listdir("file") == []
    assert (os.stat(".").st_nlink, os.stat("parent").st_nlink) == (4, 2)


def test_link_counts_follow_links_and_removals(here):
    Path("a").write_bytes(b"shared")
    os.link("a", "b")
    os.link("b", "c")
    os.rename("a", "b")  # two names of one file: nothing happens
    assert [os.stat(name).st_nlink for name in "abc"] == [3, 3, 3]
    os.unlink("a")
    Path("new").touch()
    os.rename("new", "b")
    assert (os.stat("c").st_nlink, uncached("c")) == (1, b"shared")


def test_every_kind_of_file_survives_a_remount(mount, monkeypatch):
    with monkeypatch.context() as inside, socket.socket(socket.AF_UNIX) as server:
        inside.chdir(mount.path)
        server.bind("socket")
        os.mkfifo("fifo")
        os.mknod("character", stat.S_IFCHR | 0o600, os.makedev(300, 70_000))
        os.mknod("block", stat.S_IFBLK | 0o600, os.makedev(4095, (1 << 20) - 1))
        os.symlink(b"\xff" * 4095, "longest")
        os.link("longest", "linked", follow_symlinks=False)
        os.lchown("longest", 70_000, (1 << 32) - 2)
        os.utime("longest", ns=(1, -1_500_000_001), follow_symlinks=False)
    before = describe_tree(mount.path)
    assert before[b"linked"]["content"] == b"\xff" * 4095
    assert (before[b"linked"]["mtime"], before[b"linked"]["owner"]) == (
        -1_500_000_001,
        (70_000, (1 << 32) - 2),
    )
    assert before[b"block"]["device"] == os.makedev(4095, (1 << 20) - 1)
    assert describe_tree(mount.restart().path) == before


def test_a_fifo_carries_data(here):
    os.mkfifo("fifo")
    with opened("fifo", os.O_RDONLY | os.O_NONBLOCK) as reader, opened("fifo", os.O_WRONLY) as writer:
        os.write(writer, b"through")
        assert os.read(reader, 99) == b"through"


def test_a_deleted_file_takes_every_call(here):
    with opened("file") as file:
        os.unlink("file")
        os.write(file, b"content")
        os.ftruncate(file, 4)
        os.fchmod(file, 0o600)
        os.setxattr(file, "user.note", b"kept")
        status = os.fstat(file)
        assert (status.st_nlink, status.st_size, stat.S_IMODE(status.st_mode)) == (0, 4, 0o600)
        assert (uncached(f"/proc/self/fd/{file}"), os.getxattr(file, "user.note")) == (b"cont", b"kept")


@kernel_driver
def test_o_tmpfile_is_nameless_until_it_is_linked(mount):
    flags = os.O_TMPFILE | os.O_RDWR
    with opened(mount.path, flags) as kept, opened(mount.path, flags) as dropped:
        os.write(kept, b"kept")
        os.write(dropped, b"dropped")
        assert (os.listdir(mount.path), os.fstat(kept).st_nlink) == ([], 0)
        with opened("/proc/self/fd", os.O_PATH) as descriptors:
            os.link(str(kept), mount / "named", src_dir_fd=descriptors)
        assert os.fstat(kept).st_nlink == 1
    mount.restart()
    assert (os.listdir(mount.path), uncached(mount / "named")) == (["named"], b"kept")


@pytest.mark.parametrize("listed_before", [False, True])
@pytest.mark.parametrize("change", ["unlink", "create", "rename", "replace", "move"])
def test_a_listing_under_change_has_each_remaining_name_once(here, change, listed_before):
    os.mkdir("d")
    names = {f"{number:03}" + "n" * 200 for number in range(120)}  # several replies' worth
    for name in names:
        os.mknod(f"d/{name}")
    if listed_before:
        assert set(os.listdir("d")) == names
    seen = []
    with opened("d", os.O_RDONLY) as directory:
        at = {"src_dir_fd": directory, "dst_dir_fd": directory}
        while entries := next_entries(directory):
            seen += [name for name, _, _ in entries]
            assert len(seen) < 1000, "the listing does not end"
            for name in names.intersection(name for name, _, _ in entries):
                if change in ("create", "replace"):
                    os.mknod(f"-{name}", dir_fd=directory)
                if change == "replace":
                    os.rename(f"-{name}", name, **at)
                elif change == "rename":
                    os.rename(name, f"z{name}", **at)
                elif change != "create":
                    os.unlink(name, dir_fd=directory)
            if change == "move":
                os.rename(*(("d", "e") if os.path.exists("d") else ("e", "d")))
        assert names <= set(seen) and len(seen) == len(set(seen))
        os.lseek(directory, 0, os.SEEK_SET)
        prefixes = {"create": ("", "-"), "rename": ("z",), "replace": ("",)}.get(change, ())
        assert sorted(os.listdir(directory)) == sorted(prefix + name for prefix in prefixes for name in names)


def test_a_listing_resumes_at_an_offset(here):
    for number in range(100):
        os.mknod(str(number))
    with opened(".", os.O_RDONLY) as directory:
        entries = next_entries(directory)
        os.lseek(directory, entries[9][2], os.SEEK_SET)
        assert next_entries(directory)[:9] == entries[10:19]
