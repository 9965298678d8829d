"""The fsspec filesystem beside fsspec's local one, and on names that look like patterns."""

import os
import pickle
import random
import time
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem

from squashfs_py import open_store
from squashfs_py.errors import DamagedError
from squashfs_py.fsspec import SqFileSystem
from tests.offline.packing import write_files
from tests.support import run

LOCAL = LocalFileSystem(auto_mkdir=True)
fsspec.register_implementation("sq", SqFileSystem, clobber=True)


@pytest.fixture
def fs(tmp_path):
    fs = SqFileSystem(tmp_path / "store", profile="fast")
    with fs.batch():
        yield fs


def files_of(fs, top):
    top = str(top)
    return {name.removeprefix(top): fs.cat_file(name) for name in fs.find(top)}


# Each name, taken for a pattern, matches its bystander.
ODD_NAMES = {"r[1]": "r1", "r[12]": "r2", "r?": "rx", "r*": "rest", "r[!a]": "rb"}
CALLS = {
    "rm": lambda fs, name, disk: fs.rm(f"/in/{name}.txt"),
    "rm -r": lambda fs, name, disk: fs.rm([f"/in/{name}"], recursive=True),
    "rm below": lambda fs, name, disk: fs.rm(f"/in/{name}/*.txt"),
    "cp": lambda fs, name, disk: fs.cp(f"/in/{name}.txt", "/out/copy"),
    "cp into": lambda fs, name, disk: fs.cp(f"/in/{name}.txt", "/out/"),
    "cp -r": lambda fs, name, disk: fs.cp(f"/in/{name}", "/out", recursive=True),
    "cp -r new": lambda fs, name, disk: fs.copy(f"/in/{name}", "/out/new", True, 1),
    "cp list": lambda fs, name, disk: fs.cp([f"/in/{name}.txt"], "/out"),
    "mv": lambda fs, name, disk: fs.mv(f"/in/{name}", "/out"),
    "mv below": lambda fs, name, disk: fs.mv(f"/in/{name}/**", "/out", recursive=True),
    "get": lambda fs, name, disk: fs.get(f"/in/{name}.txt", f"{disk}/out/copy"),
    "get -r": lambda fs, name, disk: fs.get(f"/in/{name}", f"{disk}/out", recursive=True),
    "get below": lambda fs, name, disk: fs.get(f"/in/{name}/*.txt", f"{disk}/out/"),
    "put": lambda fs, name, disk: fs.put(f"{disk}/in/{name}.txt", "/out/copy"),
    "put -r": lambda fs, name, disk: fs.put(f"{disk}/in/{name}", "/out", recursive=True),
    "put below": lambda fs, name, disk: fs.put(f"{disk}/in/{name}/**/*.txt", "/out"),
    "cat": lambda fs, name, disk: [fs.cat(f"/in/{name}.txt"), fs.cat(f"/in/{name}/*.txt")],
    "expand_path": lambda fs, name, disk: fs.expand_path(f"/in/{name}", recursive=True),
    "glob": lambda fs, name, disk: [fs.glob(f"/in/{name}{rest}") for rest in ("", ".txt", "/*/", "/**")],
    "du": lambda fs, name, disk: [fs.du(f"/in/{name}"), fs.find(f"/in/{name}")],
    "mapper": lambda fs, name, disk: [
        fs.get_mapper("/in").pop(f"{name}.txt"),
        dict(fs.get_mapper(f"/in/{name}")),
        fs.get_mapper(f"/in/{name}").clear(),
    ],
}


@pytest.mark.parametrize("call", CALLS)
def test_an_odd_name_is_treated_as_a_plain_one(fs, tmp_path, call):
    def outcome(name, bystander):
        disk = tmp_path / f"disk{len(os.listdir(tmp_path))}"
        files = {"out/old": b"old"}
        for each, content in (name, b"meant"), (bystander, b"bystander"):
            paths = f"{each}.txt", f"{each}/{each}.txt", f"{each}/{each}/{each}"
            files |= {f"in/{path}": content for path in paths}
        write_files(disk, files)
        fs.rm("/", recursive=True)
        fs.pipe(files)
        result = CALLS[call](fs, name, disk)
        state = [repr(item) for item in [*files_of(fs, "/").items(), *files_of(LOCAL, disk).items()]]
        result, *state = (text.replace(name, "NAME") for text in [repr(result), *state])
        return result, sorted(state)

    for name, bystander in ODD_NAMES.items():
        assert outcome(name, bystander) == outcome("r-plain", bystander)


def test_what_does_not_exist_is_still_a_pattern(fs):
    fs.pipe({"d/report[1].txt": b"odd", "d/report1.txt": b"1", "d/report2.txt": b"2", "d/report3.txt": b"3"})
    fs.rm("/d/report[1].txt")
    for again in fs.rm, fs.cat, lambda path: fs.mv(path, "/moved"):
        with pytest.raises(FileNotFoundError):
            again("/d/report[1].txt")
    fs.rm("/d/report[23].txt")
    assert fs.find("/") == fs.glob("/d/report[1].txt") == ["/d/report1.txt"]


def test_a_missing_key_is_no_pattern(fs):
    mapper = pickle.loads(pickle.dumps(fs.get_mapper("/m")))
    mapper["key"] = b"value"
    for use in mapper.__getitem__, mapper.__delitem__, mapper.pop, lambda key: mapper.getitems([key]):
        with pytest.raises(KeyError):
            use("k*")
    with pytest.raises(FileNotFoundError):
        mapper.delitems(["k*"])
    assert mapper.getitems(["k*", "key"], "omit") == dict(mapper) == {"key": b"value"}
    assert isinstance(mapper.getitems(["k*"], "return")["k*"], KeyError)


def test_a_mapper_does_not_take_damage_for_a_missing_key(tmp_path):
    """Zarr would fill in a default for each missing chunk."""
    mapper = SqFileSystem(tmp_path / "store").get_mapper("/m")
    assert mapper.get("key") is None
    run("sqpack", write_files(tmp_path / "tree", {"m/key": b"value"}), tmp_path / "store", "--parity", "0")
    for path in tmp_path / "store/index.db", *(tmp_path / "store/packs").iterdir():
        path.write_bytes(b"junk" * 2000)
    for use in mapper.get, mapper.pop, mapper.__delitem__, lambda key: mapper.getitems([key]):
        with pytest.raises(DamagedError):
            use("key")
    assert isinstance(mapper.getitems(["key"], "return")["key"], DamagedError)


def test_a_folder_that_is_given_as_a_path_object_keeps_its_shape(fs, tmp_path):
    files = {"a/same": b"1", "b/same": b"2"}
    fs.put(write_files(tmp_path / "tree", files), "/put", recursive=True)
    fs.copy(Path("/put"), "/copy", recursive=True)
    fs.get(Path("/copy"), tmp_path / "got", recursive=True)
    assert files_of(LOCAL, tmp_path / "got") == {f"/{name}": content for name, content in files.items()}


def test_urls_and_commands_take_odd_names_as_they_are(tmp_path):
    store = tmp_path / "store[1]"
    SqFileSystem(store).pipe({"a[1]": b"meant", "a1": b"other", "b*": b"meant", "bc": b"other"})
    for name in "a[1]", "b*":
        for files in (fsspec.open_files(url) for url in (f"sq://{name}::{store}", [f"sq://{name}::{store}"])):
            with files as (file,):
                assert file.read() == b"meant"
    assert run("sqstore", "cat", store, "a[1]", "b*").stdout == "meantmeant"
    run("sqstore", "extract", store, tmp_path / "out", "a[1]", "b*")
    assert sorted(os.listdir(tmp_path / "out")) == ["a[1]", "b*"]


def test_patterns_match_what_they_do_locally(fs, tmp_path):
    chance = random.Random(0)
    files = dict.fromkeys(["a/a/a.x", "a/a/b", "a/b.x", "a/.c", "b/a/b/a", "ab"], b"x")
    top = str(write_files(tmp_path / "tree", files))
    fs.put(top, top, recursive=True)

    def answers(fs, pattern, depth, recursive):
        try:
            return fs.glob(pattern, maxdepth=depth), fs.expand_path(pattern, recursive, depth)
        except FileNotFoundError:
            return None

    for _ in range(200):
        names = chance.choices(["a", "b", "*", "**", "?", "[ab]", "*.x", "a*"], k=chance.randint(1, 3))
        pattern = "/".join([top, *names]) + chance.choice(["", "", "/"])
        arguments = pattern, chance.choice([None, 1, 2]), chance.random() < 0.5
        assert answers(fs, *arguments) == answers(LOCAL, *arguments), arguments


def test_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(write_files(tmp_path / "home", {"file": b"x"})))
    monkeypatch.chdir(tmp_path)
    fs = SqFileSystem("~/store")
    fs.put("~/file", "a"), fs.put_file("~/file", "b")
    fs.get("a", "~/c"), fs.get_file("b", "~/d"), fs.get(["a"], ["~/e"]), fs.get("a", Path("~/f"))
    with open_store(Path("~/store")) as store:
        assert store.listdir() == ["a", "b"]
    assert os.listdir() == ["home"] and set(os.listdir("home")) == {"file", "store", *"cdef"}
    same = SqFileSystem(f"file://{tmp_path}/home/store"), fsspec.core.url_to_fs("sq://::~/store")[0]
    assert {fs, *same, pickle.loads(pickle.dumps(fs))} == {fs} != {SqFileSystem("store")}
    assert fs.fsid == same[0].fsid != SqFileSystem("store").fsid
    open_store("./~/old", "w").close()
    open_store("~/old").close()


def test_times_links_and_modes_are_as_on_the_local_filesystem(fs, tmp_path):
    def story(fs, top):
        file, hard, soft, dangling = (f"{top}/{name}" for name in ("file", "hard", "soft", "dangling"))
        fs.pipe(file, b"content")
        before = fs.modified(file), fs.modified(top), fs.ukey(file)
        time.sleep(0.02)
        fs.touch(file, truncate=False), fs.touch(top, truncate=False)
        assert fs.created(file) >= fs.modified(file) > before[0] and fs.modified(top) > before[1]
        assert fs.ukey(file) != before[2] and fs.cat(file) == b"content"
        fs.link(file, hard), fs.symlink(file, soft), fs.symlink(f"{top}/none", dangling)
        fs.chmod(soft, 0o600)
        fs.touch(f"{top}/./new", truncate=False), fs.touch(hard)
        for make in fs.link, fs.symlink:
            with pytest.raises(FileExistsError):
                make(file, soft)
        paths = file, hard, soft, f"{top}/new", dangling, f"{top}/none", f"{file}/below"
        questions = fs.exists, fs.lexists, fs.islink, fs.isfile, fs.isdir
        facts = [[fs.info(path)[key] for key in ("type", "size", "mode", "nlink")] for path in paths[:3]]
        return facts, set(fs.info(soft)), [[ask(path) for ask in questions] for path in paths]

    assert story(fs, "/top") == story(LOCAL, str(tmp_path / "top"))
    assert fs.info("/top/soft")["destination"] == "file" and fs.ls(".", detail=False) == ["/top"]


def test_a_file_that_is_being_read_can_be_pickled(fs):
    fs.pipe("file", b"content")
    with fs.open("file") as file:
        file.read(3)
        with pickle.loads(pickle.dumps(file)) as copy:
            assert copy.read() == b"tent"


@pytest.mark.parametrize("cache", ["blockcache", "filecache", "simplecache"])
def test_caches(tmp_path, cache):
    options = {cache: {"cache_storage": str(tmp_path / "cache"), "skip_instance_cache": True}}
    big = random.Random(0).randbytes(2 << 20)
    for name, content in {"big": big, "d/lines[1]": b"one\ntwo\n", "empty": b"", "one": b"1"}.items():
        url = f"{cache}::sq://{name}::{tmp_path}/store"
        with fsspec.open(url, "wb", sq={"profile": "fast"}, **options) as file:
            file.write(content)
        for start in len(content) * 3 // 4, 0, 0:
            with fsspec.open(url, **options) as file:
                file.seek(start)
                assert file.readline() + file.read() == content[start:]
            assert file.closed
    assert big in [path.read_bytes() for path in (tmp_path / "cache").iterdir()]
    fs, _ = fsspec.core.url_to_fs(url, **options)
    assert fs.cat("d/lines[1]") == fs.read_text("d/lines[1]").encode() == b"one\ntwo\n"
    fs.rm("d/lines[1]")
    assert fs.find("/") == ["/big", "/empty", "/one"]
