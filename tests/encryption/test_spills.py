"""Nothing plain reaches the disk: every byte that is written anywhere is searched, also if it is deleted again."""

import gzip
import io
import os
import tempfile
import zipfile
import zlib
from contextlib import closing
from functools import partial
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.crypto.scratch import ScratchFile, Spool
from squashfs_py.mount.failures import Failures
from squashfs_py.mount.log import Log
from squashfs_py.offline.check import scratch
from squashfs_py.offline.jobs import run_job
from squashfs_py.offline.pack.run import PackOptions, open_source, pack
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.format.header import digest_of
from tests.support import Mount, run
from tools.powercut.recorder import recording


def noise(seed, size=2000):
    """It does not compress, so a plain store holds it as it is."""
    return Random(seed).randbytes(size).replace(b"/", b"!").replace(b"\0", b"?")


NAME, SNAPSHOT = (os.fsdecode(noise(seed, 200)) for seed in ("name", "snapshot"))
NEEDLES = {
    **{
        what: noise(what)[20:40]
        for what in ("draft", "patch", "zipped", "xattr", "target", "name", "snapshot")
    },
    "hash": digest_of(noise("draft", 40_000)),
    "bookmark": b"paths:%d" % zlib.crc32(b"zipped"),
}


def live_a_life(top, tmp_path, monkeypatch):
    """The store, TMPDIR, the home folder and the log all lie in `top`."""
    for name in "TMPDIR", "HOME", "XDG_STATE_HOME":
        monkeypatch.setenv(name, str(top))
    (tmp_path / "kept").mkdir()  # the recorder would not see a file without a name
    monkeypatch.setattr(
        tempfile, "TemporaryFile", partial(tempfile.NamedTemporaryFile, dir=tmp_path / "kept", delete=False)
    )
    monkeypatch.setattr(scratch, "_MAX_UNSAVED", -1)
    monkeypatch.setattr(scratch, "_MAX_HELD", -1)
    store = top / "store"
    open_store(store, "w").close()
    mount = Mount(store, tmp_path / "mnt", "kernel")
    try:
        mount.start(f"log={top}/log")
        with (mount / NAME).open("wb", buffering=0) as file:
            file.write(noise("draft", 40_000))
            os.fsync(file.fileno())
            run("sqstore", "snapshot", "create", mount.path, "--", SNAPSHOT)
            file.write(noise("patch"))
            os.fsync(file.fileno())
        os.setxattr(mount / NAME, "user.note", noise("xattr"))
        (mount / "link").symlink_to(os.fsdecode(noise("target")))
        mount.stop()
    finally:
        mount.tear_down()
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as writing:
        writing.writestr("zipped", noise("zipped"))
    (tmp_path / "spooled.zip.gz").write_bytes(gzip.compress(archive.getvalue()))
    with open_source(str(tmp_path / "spooled.zip.gz"), str(store)) as source:
        pack(source, str(store), PackOptions(jobs=1))
    run_job(str(store), "recompress", {"force": True, "paths": ["zipped"]})
    assert repair(str(store), jobs=1).complete
    run_job(str(store), "compact", {"purge": True})


@pytest.mark.parametrize("is_encrypted", [False, True])
def test_what_a_plain_store_shows_an_encrypted_one_hides(tmp_path, monkeypatch, is_encrypted):
    if is_encrypted:
        monkeypatch.setenv("SQ_PASSWORD", "the password itself")
    with recording() as recorder:
        top = recorder.new_disk([])
        live_a_life(top, tmp_path, monkeypatch)
        needles = dict(NEEDLES, password=b"the password itself")
        if is_encrypted:
            with open_store(top / "store") as store:
                needles["key"] = store._vfs.store.key.secret
        events = [event for event in recorder.events() if event.kind == "write"]
    temporary = [file.read_bytes() for file in (tmp_path / "kept").iterdir()]
    assert sum(len(content) > 2000 for content in temporary) >= 3
    written = b"".join([*(event.data for event in events), *temporary])
    assert {what for what, needle in needles.items() if needle in written} == (
        set() if is_encrypted else set(NEEDLES)
    )
    paths = {event.path for event in events}
    assert {"log", "store/recompress.resume", "store/index.new", "store/index.db-journal"} <= paths


@pytest.mark.parametrize("is_secret", [False, True])
def test_the_log_has_a_fault_without_its_words(tmp_path, is_secret):
    log, name = Log(str(tmp_path / "log"), "mnt"), "salaries"
    log.is_secret = is_secret
    try:
        {}[name]
    except KeyError as error:
        Failures(log).report(error, "lookup")
    text = (tmp_path / "log").read_text()
    assert "KeyError" in text and "test_spills.py" in text and (name in text) != is_secret


@pytest.mark.parametrize("size", [0, 1 << 16, 200_001])
def test_a_spool_reads_as_a_file_does(size):
    random = Random(size)
    data = random.randbytes(size)
    with closing(ScratchFile()) as file:
        spool = io.BufferedReader(Spool(file, (data[at : at + 70_000] for at in range(0, size, 70_000))))
        assert spool.read() == data and spool.seek(0, os.SEEK_END) == size
        for _ in range(50):
            start, length = random.randrange(size + 9), random.randrange(100_000)
            assert spool.seek(start) == start and spool.read(length) == data[start : start + length]
