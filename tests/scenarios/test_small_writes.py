"""A daemon that was killed amid small synced writes leaves patches, and every command copes with them."""

import json
import mmap
import os
import shutil
from contextlib import suppress
from random import Random

from squashfs_py.store.store import Store
from tests.support import run
from tools.powercut.workloads import some_text

SECRET = Random(1).randbytes(40)


def patch_count(store):
    with Store(str(store)) as opened:
        return len(list(opened.index.patches.items()))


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

    run("sqstore", "snapshot", "delete", store, "between")
    assert is_on_disk(store, SECRET)
    run("sqstore", "compact", store, "--purge")
    assert not is_on_disk(store, SECRET) and not patch_count(store)
    assert run("sqstore", "cat", store, "table").stdout.encode() == content
