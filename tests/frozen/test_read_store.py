"""The second reader agrees with the product, and stands on its own."""

import ast
import os
import shutil
import sqlite3
import stat
import sys
from pathlib import Path
from random import Random

import pytest

from squashfs_py.index.rows import ROOT
from tests.frozen.samples import (
    ORDINARY_STORES,
    STORES,
    assert_folder_holds,
    copy_of,
    expected,
    expected_trees,
)
from tests.support import run
from tools import read_store
from tools.samples.author import DIRECTORY, Author
from tools.samples.expected import describe


def read_by_second_reader(path, from_packs=False, at=None):
    store = read_store.Store(path, from_packs, at and os.fsencode(at))
    return describe(
        (
            *(name, number, inode, read_store.extended_attributes(inode)),
            store.extents(number, inode) if stat.S_ISREG(inode.mode) else (),
        )
        for name, number, inode in store.walk()
    )


def extract(path, *options):
    return read_store.main([str(path), str(path.parent / "out"), *options])


def files_of(path):
    return {file: file.read_bytes() for file in path.rglob("*") if stat.S_ISREG(file.lstat().st_mode)}


def test_it_imports_only_the_standard_library_and_the_decoders():
    nodes = list(ast.walk(ast.parse(Path(read_store.__file__).read_text())))
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    modules |= {"." * node.level + (node.module or "") for node in nodes if isinstance(node, ast.ImportFrom)}
    outside = {module for module in modules if module.partition(".")[0] not in sys.stdlib_module_names}
    outside = {"cryptography" if module.startswith("cryptography.") else module for module in outside}
    assert outside == {"blake3", "cryptography", "sqcodecs.context", "sqcodecs.encoded", "sqcodecs.errors"}


def test_it_runs_as_a_script_and_never_loads_the_product(tmp_path):
    path = copy_of("v1/stores/methods", tmp_path)
    done = run(sys.executable, "-v", read_store.__file__, path, tmp_path / "out")
    assert "import 'sqcodecs.algorithms.cm'" in done.stderr
    assert "import 'squashfs_py" not in done.stderr


@pytest.mark.parametrize("name", STORES)
@pytest.mark.parametrize("from_packs", [False, True])
def test_it_gives_the_same_tree(name, from_packs, tmp_path):
    path = copy_of(name, tmp_path)
    if from_packs:
        (path / "index.db").unlink()
    snapshots = map(os.fsdecode, read_store.Store(path, from_packs).snapshots)
    assert {at: read_by_second_reader(path, from_packs, at) for at in (None, *snapshots)} == expected_trees(
        name
    )


@pytest.mark.parametrize("name", ORDINARY_STORES)
def test_it_extracts_with_attributes_and_leaves_the_store_alone(name, tmp_path):
    assert os.geteuid() == 0, "owners and devices need root"
    path = copy_of(name, tmp_path)
    before = files_of(path)
    assert extract(path, "--privileged") == 0
    assert_folder_holds(tmp_path / "out", expected(name))
    assert files_of(path) == before


def test_it_reads_what_sqpack_writes_today(tmp_path):
    assert extract(copy_of("v1/stores/tree", tmp_path), "--privileged") == 0
    run("sqpack", tmp_path / "out", tmp_path / "again/store")
    assert extract(tmp_path / "again/store", "--privileged") == 0
    assert_folder_holds(tmp_path / "again/out", expected("v1/stores/tree"))


def test_it_grants_no_privileges_unless_asked(tmp_path, capsys):
    assert extract(copy_of("v1/stores/tree", tmp_path)) == 3
    assert capsys.readouterr().err.count("a device needs --privileged") == 2
    status = os.stat(tmp_path / "out/setuid")
    assert (status.st_mode, status.st_uid) == (stat.S_IFREG | 0o755, os.geteuid())
    assert "trusted.mark" not in os.listxattr(tmp_path / "out/xattrs")


def test_it_refuses_a_destination_that_exists(tmp_path):
    (tmp_path / "out").mkdir()
    assert extract(copy_of("v1/stores/tree", tmp_path)) == 1
    assert not os.listdir(tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "child", "complaint"),
    [
        (b"..", "file", "forbidden name"),
        (b"../x", "file", "forbidden name"),
        (b"loop", "folder", "out of place"),
    ],
)
def test_it_refuses_a_malformed_tree_before_writing(name, child, complaint, tmp_path, capsys):
    author = Author(tmp_path / "store")
    numbers = {"folder": author.make(b"folder", DIRECTORY), "file": author.make(b"file")}
    author.store.index.entries.put((numbers["folder"] if child == "folder" else ROOT, name), numbers[child])
    author.store.commit()
    author.store.close()
    assert extract(tmp_path / "store") == 1
    assert complaint in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["store"]


def test_it_takes_either_password_and_finds_a_salt_that_the_header_has_lost(tmp_path, capsys):
    path = copy_of("v2/stores/encrypted", tmp_path)
    assert extract(path) == 1
    assert "needs a password" in capsys.readouterr().err
    with max((path / "packs").glob("*.pack"), key=os.path.getsize).open("r+b") as pack:
        pack.write(bytes(52))
    (path / "sq.key").write_bytes(bytes(4096))
    (tmp_path / "password").write_bytes("cafe\u0301\r\n".encode())
    assert extract(path, "--privileged", "--password-file", str(tmp_path / "password")) == 0
    assert_folder_holds(tmp_path / "out", expected("v2/stores/encrypted"))


def test_it_uses_the_twin_of_a_damaged_dictionary(tmp_path):
    path = copy_of("v1/stores/methods", tmp_path)
    records = [record for pack in read_store.Store(path).packs.values() for record in pack.scan()]
    dictionaries = [record for record in records if record.kind == read_store.DICTIONARY]
    assert dictionaries
    for record in dictionaries:
        with (path / f"packs/{record.pack.number:06d}.pack").open("r+b") as pack:
            pack.seek(record.end - 20)
            pack.write(bytes(20))
    assert read_by_second_reader(path) == expected("v1/stores/methods")


def test_it_refuses_a_pack_from_another_store(tmp_path, capsys):
    for name in "ours", "more":
        author = Author(tmp_path / name)
        author.file(b"file", name.encode())
        author.close()
    shutil.copytree(tmp_path / "more/packs", tmp_path / "ours/packs", dirs_exist_ok=True)
    assert extract(tmp_path / "ours") == 3
    assert "from another store" in capsys.readouterr().err
    assert not os.listdir(tmp_path / "out")


def test_it_rolls_back_a_torn_checkpoint_on_a_copy(tmp_path):
    path = copy_of("v1/stores/limits", tmp_path)
    database = sqlite3.connect(path / "index.db", isolation_level=None)
    database.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE runs SET data = zeroblob(70000)")
    crashed = shutil.copytree(path, tmp_path / "crashed")
    database.close()
    before = files_of(crashed)
    assert before[crashed / "index.db"] != (path / "index.db").read_bytes()
    assert read_by_second_reader(crashed) == expected("v1/stores/limits")
    assert files_of(crashed) == before


def test_damage_gives_an_error_and_never_wrong_bytes(tmp_path):
    path = copy_of("v1/stores/crashed", tmp_path)
    assert extract(path) == 0
    good = files_of(tmp_path / "out")
    chance, statuses = Random(6), set()
    # Not the last journal: damage at its end looks like a power cut.
    victims = [path / "index.db", *sorted((path / "packs").iterdir())[:-1]]
    for victim in victims * 10:
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        original = victim.read_bytes()
        damaged = bytearray(original)
        damaged[chance.randrange(len(damaged))] ^= 1 << chance.randrange(8)
        victim.write_bytes(damaged)
        statuses.add(status := extract(path))
        found = files_of(tmp_path / "out")
        assert found.items() <= good.items()
        assert status or found == good
        victim.write_bytes(original)
    assert statuses == {0, 1, 3}
