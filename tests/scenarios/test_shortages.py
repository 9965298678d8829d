"""A process that runs short of threads, or cannot report a failure, still saves what it has accepted."""

import errno
import os
import sys
import threading
from random import Random

from squashfs_py import open_store
from squashfs_py.index.rows import ROOT
from squashfs_py.store.store import Store
from tests.mount.calls import opened
from tests.support import BIN, run, wait_until

CONTENT = Random(1).randbytes(3 << 20)


def test_a_mount_that_can_start_no_more_threads_goes_on(new_mount, tmp_path, monkeypatch):
    """As in a container at its limit on tasks. No such limit binds root, so the refusal is made up."""
    (tmp_path / "sitecustomize.py").write_text(f"""
import os, threading
def start(thread, start=threading.Thread.start):
    is_starting_up = thread.name in ("save", "tidy")  # the mount answers a moment before these
    if not is_starting_up and os.path.exists({str(tmp_path / "at the limit")!r}):
        raise RuntimeError("can't start new thread")
    start(thread)
threading.Thread.start = start
""")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
        mount = new_mount().start()
    (tmp_path / "at the limit").touch()
    with opened(mount / "synced") as file:
        assert os.write(file, CONTENT) == len(CONTENT)
        os.fsync(file)
    (mount / "closed").write_bytes(CONTENT[::-1])
    mount.stop()
    with open_store(mount.store) as store:
        assert (store.read_bytes("synced"), store.read_bytes("closed")) == (CONTENT, CONTENT[::-1])


def test_saving_resumes_after_a_failure_that_could_not_be_printed(tmp_path, monkeypatch):
    """As when stderr goes to a file on the disk that has just filled up."""
    tried = threading.Event()

    def refuse(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    class Full:
        def write(self, text):
            tried.set()
            refuse()

    def is_saved():
        with Store(str(tmp_path / "store")) as reader:
            return any(reader.tree.entries(ROOT))

    monkeypatch.setattr("squashfs_py.vfs.upkeep._COMMIT_AFTER", 0)
    with open_store(tmp_path / "store", "w") as store:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", Full())
            patch.setattr(store._vfs.store.disk, "write", refuse)
            store.write_bytes("file", b"content")
            assert tried.wait(30)
        wait_until(is_saved)


def test_a_store_that_cannot_be_saved_at_exit_does_not_cost_the_others(tmp_path):
    script = f"""
import shutil, squashfs_py, squashfs_py.api.session as session, squashfs_py.vfs.upkeep as upkeep
upkeep._COMMIT_AFTER = 1000
stores = {{name: squashfs_py.open_store({str(tmp_path)!r} + "/" + name, "w") for name in "ab"}}
for store in stores.values():
    store.write_bytes("file", b"content")
shutil.rmtree(next(iter(session._writers)).vfs.store.path)
"""
    assert "has been deleted" in run(BIN / "python", "-c", script, status=None).stderr
    (other,) = tmp_path.iterdir()
    with open_store(other) as store:
        assert store.read_bytes("file") == b"content"
