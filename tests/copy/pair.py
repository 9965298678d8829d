"""A store and its copy."""

import shutil
from pathlib import Path

import pytest

from squashfs_py.errors import StoreError
from squashfs_py.offline.check.run import check
from squashfs_py.offline.copy.run import copy
from squashfs_py.store.store import Store
from tests.offline.damaging import Writer, files_of
from tools.powercut.promises import read_tree


def copied(source, target, **options):
    return copy(str(source), str(target), jobs=1, **options)


def tree_of(store):
    """Snapshots too."""
    with Store(str(store)) as opened:
        return read_tree(opened)


def assert_sound(store):
    report = check(str(store), jobs=1)
    assert report.sound, (report.problems, report.damaged, report.damaged_parity)
    assert not (report.leaked_records or report.unprotected_bytes)


def assert_copies(source, target, **options):
    report = copied(source, target, **options)
    assert_sound(target)
    assert tree_of(target) == tree_of(source)
    return report


def on_disk(store):
    return {path: data for path, data in files_of(Path(store)).items() if path.name != "lock"}


def assert_refused(source, target, words, **options):
    before = on_disk(target)
    with pytest.raises(StoreError, match=words):
        copied(source, target, **options)
    assert on_disk(target) == before


def put(store, parity=None, *, settle=True, **files):
    """As one writer. None removes a file."""
    writer = Writer(store, parity)
    for name, content in files.items():
        if name.encode() in names(writer):
            writer.remove(name)
        if content is not None:
            writer.create(name, content)
    writer.vfs.close(settle=settle)
    return store


def names(writer):
    return {name for (_, name), _ in writer.store.index.entries.items((1, b""), (2, b""))}


def without_lineage(store):
    """As the first release leaves a store."""
    for path in Path(store).glob("sq.id.*"):
        path.unlink()
    return store


def as_first_release(store, **files):
    """It neither reads nor writes the lineage."""
    kept = {path: path.read_bytes() for path in Path(store).glob("sq.id.*")}
    without_lineage(put(store, **files))
    for path, content in kept.items():
        path.write_bytes(content)
    return store


def cloned(store, target):
    return shutil.copytree(store, target, dirs_exist_ok=True)
