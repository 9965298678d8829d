"""Everyday programs are not misled."""

import ctypes
import errno
import json
import mmap
import os
import sqlite3
import subprocess
import sys
import time
import unicodedata
from contextlib import closing

import pytest

from squashfs_py.store.store import Store
from tests.support import describe_tree, run, wait_until

YEAR_2001 = 1_000_000_000 * 10**9
NOBODY = 65534
NAMES = [
    *(b"caf\xe9", b"new\nline", b"x" * 255, b"A", b"a"),
    *(unicodedata.normalize(form, "é").encode() for form in ("NFC", "NFD")),
]
INSERTS = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=60, isolation_level=None)
for number in range(60):
    database.execute("INSERT INTO rows VALUES (?, randomblob(900))", (number,))
database.close()
"""


def test_a_small_file_is_never_taken_for_a_hole(mount, tmp_path):
    (mount / "file").write_bytes(b"hello")
    for moment in "at once", "after a remount":
        (out := tmp_path / moment).mkdir()
        run("tar", "-S", "-cf", out / "tar", "-C", mount.path, "file")
        assert run("tar", "-xOf", out / "tar").stdout == "hello"
        run("cp", "--sparse=always", mount / "file", out / "copy")
        assert (out / "copy").read_bytes() == b"hello"
        with open(mount / "file", "rb") as file:
            assert os.fstat(file.fileno()).st_blocks > 0
            assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == 0
            assert os.lseek(file.fileno(), 0, os.SEEK_HOLE) == 5
        if moment == "at once":
            mount.restart()


def test_background_work_never_changes_what_stat_shows(mount):
    def shown():
        status = os.stat(mount / "file")
        return (*status[:2], *status[3:], status.st_mtime_ns, status.st_ctime_ns, status.st_blocks)

    def is_settled():
        time.sleep(0.2)
        with Store(str(mount.store)) as store:
            return not store.index.unsettled.page()

    with open(mount / "file", "wb", buffering=0) as file:
        file.write(b"some text " * 5000)
        os.utime(file.fileno(), ns=(YEAR_2001, YEAR_2001))
    before = shown()
    assert YEAR_2001 in before
    wait_until(is_settled)
    assert shown() == before
    mount.restart()
    assert shown() == before


def test_hard_links_agree(mount):
    (mount / "a").write_bytes(b"one")
    os.link(mount / "a", mount / "b")
    assert (mount / "b").read_bytes() == b"one"
    with open(mount / "a", "ab") as file:
        file.write(b" two")
    a, b = os.stat(mount / "a"), os.stat(mount / "b")
    assert (b.st_ino, b.st_size, b.st_nlink) == (a.st_ino, 7, 2) == (a.st_ino, a.st_size, a.st_nlink)
    assert (mount / "b").read_bytes() == b"one two"


def test_our_own_attributes_do_not_leak(mount, tmp_path):
    source = tmp_path / "source"
    (source / "folder").mkdir(parents=True)
    (source / "folder/file").write_text("text " * 1000)
    os.setxattr(source / "folder/file", "user.colour", b"red")
    os.utime(source / "folder", ns=(YEAR_2001, YEAR_2001))  # rsync leaves a time that is right to the second
    run("rsync", "-aX", f"{source}/", mount / "in")
    assert os.getxattr(mount / "in/folder/file", "user.sq.algorithm")
    assert run("rsync", "-aX", "--itemize-changes", f"{source}/", mount / "in").stdout == ""
    run("cp", "-a", mount / "in", tmp_path / "out")
    assert os.listxattr(tmp_path / "out/folder/file") == ["user.colour"]
    assert describe_tree(tmp_path / "out") == describe_tree(source)


def test_names_that_are_not_text(mount, tmp_path):
    def contents(folder):
        return {name: entry["content"] for name, entry in describe_tree(folder).items()}

    for name in NAMES:
        (mount / os.fsdecode(name)).write_bytes(name)
    with pytest.raises(OSError) as caught:
        (mount / ("x" * 256)).touch()
    assert caught.value.errno == errno.ENAMETOOLONG
    expected = {name: name for name in NAMES}
    assert contents(mount.restart().path) == expected
    run("sqpack", mount.path, tmp_path / "repacked")
    run("sqstore", "extract", tmp_path / "repacked", tmp_path / "out")
    assert contents(tmp_path / "out") == expected
    assert run("sqstore", "cat", mount.store, *NAMES, text=False).stdout == b"".join(NAMES)
    listed = json.loads(run("sqstore", "ls", mount.store, "--json").stdout)
    assert sorted(os.fsencode(entry["path"]) for entry in listed) == sorted(NAMES)


def test_sqlite_in_wal_mode_from_two_processes(mount):
    def assert_sound():
        with closing(sqlite3.connect(mount / "db")) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert database.execute("SELECT count(*) FROM rows").fetchone() == (120,)

    with closing(sqlite3.connect(mount / "db")) as database:
        assert database.execute("PRAGMA journal_mode = WAL").fetchone() == ("wal",)
        database.execute("CREATE TABLE rows (number, data)")
    writers = [subprocess.Popen([sys.executable, "-c", INSERTS, mount / "db"]) for _ in range(2)]
    assert [writer.wait(90) for writer in writers] == [0, 0]
    assert_sound()
    mount.restart()
    assert_sound()


def test_writing_through_a_mapping_after_closing(mount):
    """Python's mmap keeps a descriptor of its own, so this goes to libc."""
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_void_p
    (mount / "file").write_bytes(bytes(8192))
    with open(mount / "file", "r+b") as file:
        size = ctypes.c_size_t(8192)
        address = libc.mmap(None, size, mmap.PROT_WRITE, mmap.MAP_SHARED, file.fileno(), ctypes.c_long(0))
    ctypes.memmove(address + 4094, b"mapped", 6)
    assert libc.munmap(ctypes.c_void_p(address), size) == 0
    assert (mount.restart() / "file").read_bytes() == bytes(4094) + b"mapped" + bytes(4092)


def test_default_acls_are_inherited_and_enforced_or_refused(new_mount):
    assert os.geteuid() == 0, "acting as another user needs root"
    mount = new_mount().start("allow_other")
    (mount / "folder").mkdir()
    done = run("setfacl", "-d", "-m", f"u:{NOBODY}:r,o::-", mount / "folder", status=None)
    if mount.driver == "fusepy":
        assert done.returncode == 1
        assert "not supported" in done.stderr
        return
    assert done.returncode == 0
    (mount / "folder/file").write_text("for nobody")
    assert f"user:{NOBODY}:r--" in run("getfacl", "-n", mount / "folder/file").stdout

    def attempt(user, script):
        options = {"cwd": mount / "folder", "user": user, "group": user, "extra_groups": []}
        return run("sh", "-c", script, status=None, **options)

    assert attempt(NOBODY, "cat file").stdout == "for nobody"
    assert "denied" in attempt(NOBODY, "echo >> file").stderr
    assert "denied" in attempt(NOBODY - 1, "cat file").stderr
