"""A snapshot that holds all the room can be deleted, though the disk has not one block left."""

import shutil
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.offline.jobs import run_job
from tests.scenarios.test_full_disk import MB, fill
from tests.support import run
from tools.powercut.verify import require_sound


@pytest.mark.timeout(120)
@pytest.mark.parametrize("driver", ["kernel"])  # the daemon does this, whichever serves the files
@pytest.mark.parametrize("mounted", [False, True])
def test_deleting_a_snapshot_frees_a_full_disk(small_disk, new_mount, tmp_path, mounted):
    """Every other file goes, so no pack is wholly dead, and each has rows to sweep."""
    source, path, random = tmp_path / "source", small_disk / "store", Random(1)
    source.mkdir()
    files = {random.randbytes(20).hex(): random.randbytes(6000) for _ in range(2000)}
    for name, content in files.items():
        (source / name).write_bytes(content)
    run("sqpack", source, path, "--profile", "fast", "--snapshot", "all")
    with open_store(path, "w") as store:
        for name in sorted(files)[::2]:
            store.remove(name)
            del files[name]
    run_job(str(path), "snapshot create", {"name": "half"})
    mount = new_mount(path).start() if mounted else None
    fill(small_disk)
    run("sqstore", "snapshot", "delete", path, "all")
    assert shutil.disk_usage(small_disk).free > MB
    if mount:
        mount.stop()
    found = {name: entry.content for name, entry in require_sound(str(path)).items()}
    assert found == files | {".snapshots/half": b""} | {
        f".snapshots/half/{name}": files[name] for name in files
    }
