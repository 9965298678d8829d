"""The store is renamed or deleted while it is mounted."""

import os
import shutil

import pytest

from tests.support import assert_one_line, run


def test_a_renamed_store_keeps_its_writes_and_spares_the_one_in_its_place(new_mount, tmp_path):
    mount = new_mount().start()
    (mount / "before").write_text("one")
    moved = mount.store.rename(tmp_path / "moved")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/other").write_text("someone else's")
    run("sqpack", tmp_path / "tree", mount.store)
    (mount / "after").write_text("two")
    assert os.statvfs(mount.path).f_blocks
    mount.stop()
    assert run("sqstore", "ls", moved).stdout.split() == ["after", "before"]
    assert run("sqstore", "ls", mount.store).stdout.split() == ["other"]
    for store in moved, mount.store:
        run("sqstore", "check", store)


def test_a_deleted_store_acknowledges_nothing(new_mount):
    mount = new_mount().start()
    with (mount / "file").open("wb", buffering=0) as file:
        os.fsync(file.fileno())
        shutil.rmtree(mount.store)
        file.write(b"where would this go?")
        with pytest.raises(OSError, match="Input/output"):
            os.fsync(file.fileno())
    mount.kill()


def test_unmounting_by_the_stores_name_says_where_it_is_mounted(mount):
    assert_one_line(run("sqmount", "-u", mount.store, status=1), mount.path)
