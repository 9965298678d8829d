"""Finding the frozen samples, and comparing with what they must hold. Tests open copies, never the samples."""

import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path

from sqcodecs.errors import UnknownCodecError
from sqcodecs.filters import name_of
from squashfs_py.store.own_xattrs import kept_xattrs
from squashfs_py.store.store import Store
from tools.samples.expected import describe, digest, load

FROZEN = Path(__file__).parent
V1 = FROZEN / "v1"
STORES = sorted(str(path.relative_to(FROZEN)) for path in FROZEN.glob("*/stores/*"))
SQ_FILES = sorted(FROZEN.glob("*/sq/*.sq"))
# `limits` has files of a petabyte, and times and owners that a disk would not keep.
ORDINARY_STORES = [name for name in STORES if not name.endswith("/limits")]

FILTERS = {}
for filter_id in range(256):
    with suppress(UnknownCodecError):
        FILTERS[filter_id] = name_of(filter_id)


def copy_of(name, folder):
    return shutil.copytree(FROZEN / name, folder / "store")


def expected_trees(name):
    """By snapshot, the oldest first, after None for the live tree."""
    sample, trees = FROZEN / name, {}
    for line in load(sample.parent.parent / "expected" / f"{sample.stem}.jsonl"):
        trees.setdefault(line.pop("snapshot", None), []).append(line)
    return trees


def expected(name):
    return expected_trees(name)[None]


def assert_snapshots_hold(path, name):
    with Store(str(path)) as store:
        found = [(each.name, read_by_product(path, each.name)) for each in store.snapshots.all()]
    assert found == [*expected_trees(name).items()][1:]


def read_by_product(path, at=None):
    with Store(str(path), at=at) as store:
        return describe(
            (
                name,
                number,
                inode,
                kept_xattrs(inode),
                store.extents(number, inode) if stat.S_ISREG(inode.mode) else (),
            )
            for name, number, inode in store.tree.walk()
        )


def assert_folder_holds(top, lines):
    """Reading may change access times, and no copy keeps inode numbers or change times."""
    top = os.fsencode(top)
    walked = [
        os.path.join(folder, name) for folder, folders, files in os.walk(top) for name in folders + files
    ]
    wanted = [os.path.join(top, name.encode("latin-1")) for line in lines for name in line["names"] if name]
    assert sorted(walked) == sorted(wanted)
    for line in lines:
        paths = [os.path.join(top, name.encode("latin-1")) for name in line["names"]]
        assert len({os.lstat(path).st_ino for path in paths}) == 1, line["names"]
        found = _observe(paths[0], line["data"])
        wrong = {
            key: (found[key], line[key]) for key in found.keys() & line.keys() if found[key] != line[key]
        }
        assert not wrong, (paths[0], wrong)


def _observe(path, stretches):
    status = os.lstat(path)
    found = {"mode": status.st_mode, "uid": status.st_uid, "gid": status.st_gid, "mtime": status.st_mtime_ns}
    found["device"] = status.st_rdev
    found["target"] = digest(os.readlink(path)) if stat.S_ISLNK(status.st_mode) else None
    found["xattrs"] = {
        os.fsencode(name).decode("latin-1"): digest(os.getxattr(path, name, follow_symlinks=False))
        for name in os.listxattr(path, follow_symlinks=False)
    }
    if not stat.S_ISDIR(status.st_mode):
        found |= {"size": status.st_size, "links": status.st_nlink}
    if stat.S_ISREG(status.st_mode):
        content = Path(os.fsdecode(path)).read_bytes()
        found["data"] = [[start, size, digest(content[start : start + size])] for start, size, _ in stretches]
        outside = bytearray(content)
        for start, size, _ in stretches:
            outside[start : start + size] = bytes(size)
        assert outside == bytes(len(outside)), path
    return found
