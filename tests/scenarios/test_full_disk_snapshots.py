"""A snapshot that holds all the room can be deleted, though the disk has not one block left."""

import shutil
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.offline.jobs import run_job
from squashfs_py.store.store import Store
from tests.scenarios.test_full_disk import MB, fill
from tests.support import run
from tools.powercut.verify import require_sound


@pytest.mark.timeout(120)
@pytest.mark.parametrize("driver", ["kernel"])  # the daemon does this, whichever serves the files
@pytest.mark.parametrize("mounted", [False, True])
def test_deleting_a_snapshot_frees_a_full_disk(small_disk, new_mount, tmp_path, mounted):
    """Its names alone would make a larger commit than the room that a closed store keeps for one."""
    source, path, random = tmp_path / "source", small_disk / "store", Random(1)
    source.mkdir()
    files = {random.randbytes(120).hex(): random.randbytes(4000) for _ in range(1200)}
    for name, content in files.items():
        (source / name).write_bytes(content)
    run("sqpack", source, path, "--profile", "fast", "--snapshot", "all")
    with open_store(path, "w") as store:
        for name in sorted(files)[3:]:
            store.remove(name)
            del files[name]
    run_job(str(path), "snapshot create", {"name": "few"})
    mount = new_mount(path).start() if mounted else None
    fill(small_disk)
    run("sqstore", "snapshot", "delete", path, "all")
    assert shutil.disk_usage(small_disk).free > 2 * MB
    if mount:
        mount.stop()
    with Store(str(path)) as reader:
        assert not reader.snapshots.unswept()
    found = {name: entry.content for name, entry in require_sound(str(path)).items()}
    assert found == files | {".snapshots/few": b""} | {
        f".snapshots/few/{name}": files[name] for name in files
    }
