"""Each way that a user has to change a store works on the frozen ones, and keeps what they held."""

import os
import shutil
import stat
from pathlib import Path

import pytest

from squashfs_py import open_store
from tests.frozen.samples import assert_snapshots_hold, expected, expected_trees
from tests.support import run
from tools.passwords import PASSWORD
from tools.samples.expected import digest

FROZEN = Path(__file__).parent.parent / "frozen"
ADDED = b"written today\n" * 100


class OldStore:
    """A copy of a frozen store, and what it must hold."""

    def __init__(self, sample, folder):
        self.path = shutil.copytree(sample, folder / "store")
        self.sample = str(sample.relative_to(FROZEN))
        lines = expected(self.sample)
        self.names = {name.encode("latin-1"): line for line in lines for name in line["names"] if name}
        small = [
            name.decode()
            for name, line in self.names.items()
            if name[:1].isalpha()
            and b"/" not in name
            and line["data"]
            and line["size"] < 1 << 20
            and line["links"] == 1
        ]
        self.victim = small[0]
        with open_store(self.path) as store:
            self.content = store.read_bytes(self.victim)

    def assert_holds(self, changes):
        """`changes` has the content of each file that is new or different, and None for one that is gone."""
        run("sqstore", "check", self.path)
        assert_snapshots_hold(self.path, self.sample)
        untouched = {name: line for name, line in self.names.items() if os.fsdecode(name) not in changes}
        written = {name: content for name, content in changes.items() if content is not None}
        with open_store(self.path) as store:
            found = [
                os.path.join(top, name) for top, folders, files in store.walk() for name in folders + files
            ]
            assert sorted(found) == sorted([*map(os.fsdecode, untouched), *written])
            assert {name: store.read_bytes(name) for name in written} == written
            for name, line in untouched.items():
                assert_unchanged(store, name, line)


def assert_unchanged(store, name, line):
    status = store.stat(name, follow_symlinks=False)
    assert (status.st_mode, status.st_uid, status.st_gid) == (line["mode"], line["uid"], line["gid"]), name
    if stat.S_ISLNK(status.st_mode):
        assert digest(os.fsencode(store.readlink(name))) == line["target"], name
    if stat.S_ISREG(status.st_mode):
        assert (status.st_size, status.st_mtime_ns) == (line["size"], line["mtime"]), name
        with store.open(name) as file:
            for start, size, wanted in line["data"]:
                file.seek(start)
                assert digest(file.read(size)) == wanted, name


@pytest.fixture(params=sorted(FROZEN.glob("*/stores/*")), ids=lambda path: f"{path.parts[-3]}-{path.name}")
def old(request, tmp_path, monkeypatch):
    if request.param.name == "encrypted":
        monkeypatch.setenv("SQ_PASSWORD", PASSWORD)
    return OldStore(request.param, tmp_path)


def test_the_api_changes_it_and_sqstore_rewrites_it(old):
    with open_store(old.path, "w") as store:
        with store.open(old.victim, "ab") as file:
            file.write(ADDED)
        store.rename(old.victim, "moved")
    changes = {old.victim: None, "moved": old.content + ADDED}
    old.assert_holds(changes)
    has_snapshots = len(expected_trees(old.sample)) > 1  # which hold deleted files
    run("sqstore", "compact", old.path, "--purge", status=3 if has_snapshots else 0)
    run("sqstore", "recompress", old.path, "--profile", "fast")
    old.assert_holds(changes)


def test_sqpack_updates_it(old, tmp_path):
    changes = {"added": old.content + ADDED, old.victim: ADDED}
    (tmp_path / "source").mkdir()
    for name, content in changes.items():
        (tmp_path / "source" / name).write_bytes(content)
    run("sqpack", tmp_path / "source", old.path)
    old.assert_holds(changes)


@pytest.mark.timeout(60)
@pytest.mark.parametrize("driver", ["kernel"])  # both write through the same code
def test_a_mount_changes_it(old, new_mount):
    mount = new_mount(old.path).start()
    (mount / "added").write_bytes(old.content + ADDED)
    (mount / old.victim).unlink()
    mount.stop()
    old.assert_holds({"added": old.content + ADDED, old.victim: None})
