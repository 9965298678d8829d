"""The kernel caches names, attributes, listings and pages. Each test fills a cache, then changes what it holds."""

import fcntl
import json
import mmap
import os
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from tests.mount.calls import MIB, kernel_driver, next_entries, opened, refused, uncached
from tools.syscalls import ACCESS_ACL, User, acl, acting_as

USER = User(1001, 2001)


@pytest.mark.parametrize(
    "make",
    [os.mknod, os.mkdir, os.mkfifo]
    + [lambda name, call=call: call("other", name) for call in (os.link, os.symlink, os.rename)],
)
def test_a_name_that_was_missing_appears_and_goes(here, make):
    os.mknod("other")
    assert not os.path.lexists("name") and os.listdir() == ["other"]
    make("name")
    assert os.path.lexists("name") and "name" in os.listdir()
    os.rmdir("name") if make is os.mkdir else os.unlink("name")
    assert not os.path.lexists("name") and "name" not in os.listdir()


def test_a_listing_changes_even_if_the_time_is_put_back(here):
    os.utime(".", (1, 1))
    assert os.listdir() == os.listdir() == []
    os.mknod("new")
    os.utime(".", (1, 1))
    assert os.listdir() == ["new"]


def test_a_listing_shows_the_inode_and_type_that_replaced_a_name(here):
    os.mknod("name")
    os.symlink("anywhere", "link")
    assert len(os.listdir()) == 2
    os.rename("link", "name")
    with os.scandir() as entries:
        assert [(entry.inode(), entry.is_symlink()) for entry in entries] == [(os.lstat("name").st_ino, True)]


def test_a_moved_directory_lists_its_new_parent(here):
    def listed_parent(path):
        with opened(path, os.O_RDONLY) as directory:
            numbers = {name: number for name, number, _ in next_entries(directory)}
            assert next_entries(directory) == []
        return numbers[".."]

    os.makedirs("old/moved")
    assert listed_parent("old/moved") == listed_parent("old/moved") == os.stat("old").st_ino
    os.rename("old/moved", "moved")
    assert listed_parent("moved") == os.stat(".").st_ino


def test_a_replaced_symlink_has_its_new_target(here):
    for target in "first", "second and longer", "3":
        os.symlink(target, "new")
        os.rename("new", "link")
        assert os.readlink("link") == target


@pytest.mark.parametrize("size", [10, 5000, MIB + 10])
def test_content_changes_even_if_size_and_time_do_not(here, size):
    for letter in b"a", b"b", b"c":
        with opened("file") as file:
            os.write(file, letter * size)
        os.utime("file", (1, 1))
        assert Path("file").read_bytes() == letter * size
    os.truncate("file", 3)
    os.truncate("file", size)
    assert Path("file").read_bytes() == b"ccc".ljust(size, b"\0")


def test_a_write_that_keeps_the_size_updates_blocks_and_times(here):
    with opened("file") as file:
        os.ftruncate(file, MIB)
        os.utime(file, (1, 1))
        before = os.stat("file")
        os.write(file, bytes(range(256)) * 16)
        after = os.stat("file")
    assert (before.st_blocks, after.st_blocks) == (0, 8)
    assert after.st_mtime > 1 and after.st_ctime_ns > before.st_ctime_ns


@kernel_driver
def test_a_right_that_is_taken_away_is_gone_at_once(here):
    Path("file").write_bytes(b"secret")
    for take_away in (
        lambda: os.chmod("file", 0o600),
        lambda: os.removexattr("file", ACCESS_ACL),
        lambda: os.setxattr("file", ACCESS_ACL, acl(0o600, [(USER.uid, 0)])),
    ):
        os.setxattr("file", ACCESS_ACL, acl(0o600, [(USER.uid, 4)]))
        with acting_as(USER):
            assert Path("file").read_bytes() == b"secret"
        take_away()
        with acting_as(USER), refused("EACCES"):
            Path("file").read_bytes()


def test_readers_and_listers_never_bring_back_what_a_writer_replaced(here):
    stop = threading.Event()

    def fill_caches():
        while not stop.is_set():
            Path("file").read_bytes()
            os.listdir()

    Path("file").touch()
    filler = threading.Thread(target=fill_caches)
    filler.start()
    try:
        for number in range(150):
            content = b"%d " % number * (number * 37 % 3000)
            Path("file").write_bytes(content)
            os.mknod(f"{number}")
            assert (os.stat("file").st_size, Path("file").read_bytes()) == (len(content), content)
            assert sorted(os.listdir()) == [f"{number}", "file"]
            os.unlink(f"{number}")
    finally:
        stop.set()
        filler.join()


def test_a_hole_that_was_filled_through_a_mapping_is_data(here):
    with open("file", "w+b") as file:
        file.truncate(8 << 20)
        with mmap.mmap(file.fileno(), 0) as mapped:
            mapped[5 << 20 : (5 << 20) + 4] = b"data"
            assert os.lseek(file.fileno(), 0, os.SEEK_DATA) <= 5 << 20


def test_readers_and_mappings_see_a_writer_that_made_the_file(here):
    with opened("file", os.O_WRONLY | os.O_CREAT) as writer:
        os.write(writer, b"a" * 8192)
        with open("file", "r+b", buffering=0) as other, mmap.mmap(other.fileno(), 0) as mapped:
            assert os.pread(other.fileno(), 3, 0) == b"aaa"
            mapped[:2] = b"mm"
            os.pwrite(writer, b"ww", 1)
            assert mapped[:4] == os.pread(other.fileno(), 4, 0) == b"mwwa"
    assert Path("file").read_bytes()[:4] == b"mwwa"


@pytest.mark.parametrize("mount_options, flags", [("", os.O_SYNC), ("", os.O_DSYNC), ("sync", 0)])
def test_a_synchronous_write_to_a_new_file_survives_a_kill(new_mount, mount_options, flags):
    mount = new_mount().start(mount_options)
    writer = os.open(mount / "file", os.O_WRONLY | os.O_CREAT | flags)
    os.write(writer, b"safe")
    mount.kill()
    with suppress(OSError):
        os.close(writer)
    assert (mount.start() / "file").read_bytes() == b"safe"


def test_hard_links_share_their_locks_mappings_and_end(here):
    Path("a").write_bytes(b"old")
    os.link("a", "b")
    with opened("a") as a, opened("b", os.O_RDWR | os.O_APPEND) as b, mmap.mmap(b, 0) as mapped:
        fcntl.flock(a, fcntl.LOCK_EX)
        with refused("EAGAIN"):
            fcntl.flock(b, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert mapped[:] == b"old"
        os.write(a, b"newer")
        assert mapped[:] == b"new" and os.stat("b").st_size == 5
        os.write(b, b"!")
    assert uncached("a") == b"newer!"


def test_the_folders_of_a_known_path_cost_no_messages(here):
    def messages():
        return sum(json.loads(os.getxattr(top, "user.sq.counters"))["messages"].values())

    top = next(folder for folder in (Path.cwd(), *Path.cwd().parents) if folder.is_mount())
    os.makedirs(deep := "/".join("abcdefghij"))
    os.stat(deep)
    before = messages()
    for _ in range(100):
        os.stat(deep)
    assert messages() - before < 100  # earlier tests' files may still be forgotten meanwhile


def test_mapped_pages_that_arrive_late_do_not_move_a_time_that_was_set(here):
    with opened("file") as file:
        os.ftruncate(file, 8192)
        with mmap.mmap(file, 0) as mapped:
            mapped[:5] = b"early"
            os.utime("file", (1, 1))
    assert (uncached("file")[:5], os.stat("file").st_mtime) == (b"early", 1)
    with opened("file") as file, mmap.mmap(file, 0) as mapped:
        mapped[:5] = b"later"
    assert os.stat("file").st_mtime > 1
