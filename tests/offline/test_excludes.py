import os

import pytest

from squashfs_py.offline.pack.excludes import read_patterns
from tests.offline.packing import contents, packed, write_files
from tests.support import run

FILES = ["a.py", "a.pyc", "keep.pyc", "build/x", "build/keep", "src/build", "src/a.pyc", "src/lib/deep/z.txt"]
FILES += [
    "é.txt",
    "#hash",
    "!bang",
    "trail ",
    "sp ace",
    "new\nline.pyc",
    "back\\slash",
    "d\nir/a.pyc",
    "a.py\n",
]


@pytest.mark.parametrize(
    "patterns",
    [
        "*.pyc|!keep.pyc",
        "build/|/a.py",
        "build|!build/keep",
        "build/*|!build/keep",
        "build/**|!build/keep",
        "*|!*/|!*.pyc",
        "src/**/z.txt|**/keep",
        "/*|!/src|/src/lib",
        "*.pyc|!src",
        "#hash|\\!bang|trail\\ |sp ace  |é.*",
        "\\#hash|back\\\\slash|a.p[x-z]|?uild",
    ],
)
def test_patterns_mean_what_they_do_to_git(tmp_path, patterns):
    tree = write_files(tmp_path / "tree", dict.fromkeys(FILES, b"x"))
    run("tar", "-cf", tmp_path / "tree.tar", "-C", tree, ".")
    run("git", "init", "-q", "--bare", tmp_path / "git")
    (tmp_path / "ignore").write_text(patterns.replace("|", "\n"))
    listing = run(
        *(
            "git",
            "--git-dir",
            tmp_path / "git",
            "--work-tree",
            tree,
            "ls-files",
            "-zo",
            "-X",
            tmp_path / "ignore",
        )
    )
    for source in tree, tmp_path / "tree.tar":
        store = f"{source}.store"
        packed(source, store, exclude=read_patterns(tmp_path / "ignore"))
        kept = {name for name, content in contents(store).items() if content}
        assert kept == set(listing.stdout.split("\0")[:-1])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_pattern_file_may_be_saved_in_any_way(tmp_path, encoding, newline):
    (tmp_path / "ignore").write_bytes(f"*.pyc{newline}café{newline}".encode(encoding))
    assert {"*.pyc", "café"} <= set(read_patterns(tmp_path / "ignore"))


def test_a_pattern_may_name_bytes_that_are_no_text(tmp_path):
    (tmp_path / "ignore").write_bytes(b"caf\xe9\n")
    tree = write_files(tmp_path / "tree", {os.fsdecode(b"caf\xe9"): b"x", "other": b"x"})
    packed(tree, tmp_path / "store", exclude=read_patterns(tmp_path / "ignore"))
    assert contents(tmp_path / "store").keys() == {"other"}
