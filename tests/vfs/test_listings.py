import random
from itertools import islice

import pytest

from squashfs_py.index.rows import ROOT
from squashfs_py.vfs.base import Caller


def read(fs, after, count=None, directory=ROOT):
    return fs.vfs.view(lambda: list(islice(fs.vfs.listings.read(directory, after), count)))


def unlink(fs, name):
    fs.namespace.remove(ROOT, name, is_directory=False)


@pytest.mark.parametrize("seed", range(6))
def test_a_name_that_stays_is_listed_once_whatever_happens_to_the_others(fs, seed):
    chance = random.Random(seed)
    present = {b"%d" % chance.randrange(10**9) for _ in range(300)}
    for name in present:
        fs.file(name)
    stayed, seen, offset = set(present), [], 0
    while page := read(fs, offset, 12):
        assert {name for _, name, _ in page} <= present
        assert all(fs.vfs.lookup(ROOT, name)[0] == number for _, name, number in page)
        seen += [name for _, name, _ in page]
        offset = page[-1][0]
        for name in chance.sample(sorted(present), min(len(present), 12)):
            new, step = b"%d" % chance.randrange(10**9), chance.randrange(5)
            if step == 0:  # replaced in place: the name never goes away
                fs.file(new)
                fs.namespace.rename(ROOT, new, ROOT, name)
                continue
            fs.namespace.rename(ROOT, name, ROOT, new) if step == 1 else unlink(fs, name)
            present = present - {name} | ({new} if step == 1 else set())
            stayed.discard(name)
    assert len(seen) == len(set(seen))
    assert stayed and stayed <= set(seen)
    assert {name for _, name, _ in read(fs, 0)} == present


def test_offsets_from_the_kernels_copy_survive_a_change(fs):
    for name in b"a", b"b", b"c", b"d":
        fs.file(name)
    others = [fs.namespace.create(ROOT, b"z%d" % other, 0o40755, Caller(0, 0))[0] for other in range(20)]
    kept = read(fs, 0)
    for other in others:  # pushes the listing out of memory
        read(fs, 0, directory=other)
    unlink(fs, b"a")
    assert read(fs, kept[1][0]) == kept[2:]


def test_a_reader_that_adds_a_name_for_each_one_comes_to_an_end(fs):
    for name in b"a", b"b":
        fs.file(name)
    offset, seen = 0, []
    while page := read(fs, offset, 1):
        offset, name, _ = page[0]
        seen.append(name)
        fs.file(name + b".bak")
    assert seen == [b"a", b"b"]
    assert {name for _, name, _ in read(fs, 0)} == {b"a", b"b", b"a.bak", b"b.bak"}


def test_interleaved_readers_of_a_large_folder_each_read_it_about_once(fs, monkeypatch):
    folders = [fs.directory(b"folder%d" % number) for number in range(12)]
    for folder in folders:
        for number in range(600):
            fs.namespace.create(folder, b"%04d" % number, 0o10644, Caller(0, 0))
    entries, rows = fs.store.index.entries, []
    page = entries.page
    monkeypatch.setattr(entries, "page", lambda *arguments: rows.extend(found := page(*arguments)) or found)
    offsets = dict.fromkeys(folders, 0)
    for start in range(0, 600, 25):
        for folder in folders:
            found = read(fs, offsets[folder], 25, folder)
            assert [name for _, name, _ in found] == [b"%04d" % number for number in range(start, start + 25)]
            offsets[folder] = found[-1][0]
    assert len(rows) < 4 * 600 * len(folders)
