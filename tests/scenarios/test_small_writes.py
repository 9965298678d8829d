"""A daemon that was killed amid small synced writes leaves patches, and every command copes with them."""

import json
import mmap
import os
import shutil
from contextlib import suppress
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.store.store import Store
from tests.scenarios.test_full_disk import fill
from tests.support import run
from tools.powercut.workloads import some_text

SECRET = Random(1).randbytes(40)


def patch_count(store):
    with Store(str(store)) as opened:
        return len(list(opened.index.patches.items()))


def read_table(store):
    with open_store(store) as opened:
        return opened.read_bytes("table")


def is_on_disk(store, data):
    return any(data in path.read_bytes() for path in store.rglob("*") if path.is_file())


def leave_patches(mount):
    """Returns the file's content before the snapshot, and at the end."""
    content = bytearray(some_text(Random(2), 200_000))
    with open(mount / "table", "w+b", buffering=0) as file:

        def write(offset, data):
            os.pwrite(file.fileno(), data, offset)
            os.fsync(file.fileno())
            content[offset : offset + len(data)] = data

        write(0, content)
        for offset in 10, 5000, len(content):
            write(offset, SECRET)
        run("sqstore", "snapshot", "create", mount.path, "between")
        earlier = bytes(content)
        write(10, b"-" * len(SECRET))
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[5000:5040] = content[5000:5040] = b"=" * len(SECRET)
            mapping.flush()
        file.truncate(150_000)
        del content[150_000:]
        write(150_000, b"the end")
        assert (mount / ".snapshots/between/table").read_bytes() == earlier
        assert patch_count(mount.store) >= 5
        mount.daemon.kill()  # while the file is open, so that it cannot have been settled
        with suppress(OSError):
            file.close()
    mount.kill()
    return earlier, bytes(content)


def test_every_command_copes_with_patches(mount, tmp_path):
    earlier, content = leave_patches(mount)
    store = mount.store
    mount.start("ro")
    assert (mount / "table").read_bytes() == content
    assert os.getxattr(mount / "table", "user.sq.algorithm") == b"zstd"
    assert len(content) // 8 < int(os.getxattr(mount / "table", "user.sq.stored_size")) < len(content)
    mount.stop()
    if mount.driver != "kernel":
        return  # what follows needs no mount
    run("sqstore", "check", store)
    assert "table" in run("sqstore", "diff", store, "between").stdout
    status = json.loads(run("sqstore", "status", store, "--json").stdout)
    assert status["unsettled_bytes"] == len(earlier) + len(content)
    assert "draft:zstd" in run("sqstore", "stats", store).stdout

    (tmp_path / "source").mkdir()
    (tmp_path / "source/copy").write_bytes(content)
    packed = shutil.copytree(store, tmp_path / "packed")
    run("sqpack", tmp_path / "source", packed)
    run("sqstore", "extract", packed, tmp_path / "out")
    assert [(tmp_path / "out" / name).read_bytes() for name in ("copy", "table")] == [content] * 2

    restored = shutil.copytree(store, tmp_path / "restored")
    run("sqstore", "snapshot", "restore", restored, "between")
    assert read_table(restored) == earlier
    run("sqstore", "recompress", restored, "--profile", "fast")
    assert (read_table(restored), patch_count(restored)) == (earlier, 0)
    run("sqstore", "check", restored)

    run("sqstore", "snapshot", "delete", store, "between")
    assert is_on_disk(store, SECRET)
    run("sqstore", "compact", store, "--purge")
    assert not is_on_disk(store, SECRET) and not patch_count(store)
    assert run("sqstore", "cat", store, "table").stdout.encode() == content


@pytest.mark.parametrize("driver", ["kernel"])
def test_a_purge_through_the_mount_leaves_no_overwritten_bytes(mount):
    with open(mount / "table", "w+b", buffering=0) as file:
        for offset, data in (
            (0, SECRET + Random(3).randbytes(99_000)),
            (900, SECRET),
            (0, bytes(1000)),
            (5, b"x"),
        ):
            os.pwrite(file.fileno(), data, offset)
            os.fsync(file.fileno())
        assert patch_count(mount.store) and is_on_disk(mount.store, SECRET)
        run("sqstore", "compact", mount.path, "--purge")
        assert not is_on_disk(mount.store, SECRET)


@pytest.mark.parametrize("driver", ["kernel"])
def test_patches_that_were_accepted_outlast_a_full_disk(small_disk, new_mount):
    mount = new_mount(small_disk / "store").start()
    random = Random(4)
    content = bytearray(random.randbytes(3 << 20))
    with open(mount / "table", "w+b", buffering=0) as file:

        def write(offset, data):
            os.pwrite(file.fileno(), data, offset)
            content[offset : offset + len(data)] = data

        write(0, content)
        for count in range(6):
            os.fsync(file.fileno())
            write(count << 19, random.randbytes(4096))
        assert patch_count(mount.store)
        fill(small_disk)
        os.fsync(file.fileno())
        with pytest.raises(OSError, match="No space"):
            for _ in range(5000):
                write(random.randrange(700) << 12, random.randbytes(4096))
        os.fsync(file.fileno())
    mount.restart()
    assert (mount / "table").read_bytes() == content
    (mount / "table").unlink()
    assert shutil.disk_usage(mount.path).free > 1 << 20
    mount.stop()
    run("sqstore", "check", mount.store)
