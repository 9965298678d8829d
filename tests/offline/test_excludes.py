import json
import os
import random
import re
import time

import pytest

from squashfs_py.cli.sqpack import main
from squashfs_py.offline.pack.excludes import Excludes, read_patterns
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
        packed(source, store, exclude=[each for each in patterns.split("|") if each[0] != "#"])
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


NAMES = [*"ab1-]![*\\ é", "ab", "ba", "A", "a.b", "a b", "a ", "a\t", "#a", "Icon", "Icon\r", "aé"]
PIECES = [*NAMES, *"**??//aab", "**", "**/", "/**", "***", "\\ ", "\\*", "\\/", "\r", "^", ":", "."]
MEMBERS = [*"ab1-]![/\\^é", "a-b", "b-a", "+-9", "\\]", "[:", "[:no:]", "[:alpha]"]
MEMBERS += [f"[:{name}:]" for name in "alnum alpha blank cntrl digit graph lower print punct space".split()]
MEMBERS += ["[:upper:]", "[:xdigit:]"]
# Some releases of git take the stars of `a**/b` for a whole name, against their manual.
DISPUTED = re.compile(r"^!?[^*?\[\\]*[^*?\[\\/]\*\*+(\\?/|[ \r]*$)")


def random_line(chance):
    def bracket():
        return (
            f"[{chance.choice(['', '', '!', '^'])}{''.join(chance.choices(MEMBERS, k=chance.randint(1, 3)))}]"
        )

    pieces = [bracket() if chance.random() < 0.25 else chance.choice(PIECES) for _ in range(4)]
    line = chance.choice(["", "", "", "!", "/", "*/"]) + "".join(pieces[: chance.randint(1, 4)])
    return random_line(chance) if DISPUTED.match(line) else line


def random_paths(chance):
    """Each with whether it is a folder."""
    paths = {}
    for _ in range(25):
        names = chance.choices(NAMES + ["a", "b"] * 4, k=chance.randint(1, 4))
        paths |= {"/".join(names[:depth]): True for depth in range(1, len(names))}
        paths.setdefault("/".join(names), False)
    return paths


def is_left_out(excludes, path, is_folder):
    parent = os.path.dirname(path)
    return excludes.matches(os.fsencode(path), is_folder) or (parent and is_left_out(excludes, parent, True))


def test_random_files_of_patterns_mean_what_git_check_ignore_says(tmp_path):
    chance = random.Random(1)
    run("git", "init", "-q", tmp_path)
    paths = random_paths(chance)
    model = write_files(tmp_path / "model", {path: b"" for path, is_folder in paths.items() if not is_folder})
    verdicts = 0
    for _ in range(150):
        lines = [random_line(chance) for _ in range(chance.randint(1, 8))]
        (model / ".gitignore").write_bytes(chance.choice(["\n", "\r\n"]).join([*lines, ""]).encode())
        asked = "".join(f"model/{path}\0" for path in paths).encode()
        command = "git -c core.excludesFile=/dev/null check-ignore --no-index --stdin -z".split()
        answer = run(*command, input=asked, cwd=tmp_path, status=None, text=False)
        assert not answer.stderr
        excludes = Excludes(files=[model / ".gitignore"], folder=str(model))
        ours = {f"model/{path}" for path in paths if is_left_out(excludes, path, paths[path])}
        assert ours == set(answer.stdout.decode().split("\0")[:-1]), lines
        verdicts += len(ours)
    assert verdicts > 500


@pytest.mark.parametrize(
    ("text", "gone"),
    [
        (b"Icon\r\r\n", {"Icon\r"}),
        (b"Icon\r\r", {"Icon\r"}),
        (b"Icon[\r]", {"Icon\r"}),
        (b"Icon\r\n", {"Icon"}),
        (b"a[[:digit:]]b\nbad\\\n", {"a1b"}),
        (b"a[!x]b\n", {"a1b"}),
        (b"a**/b\n", {"a/b"}),
        ("caf[éè]\n".encode(), {"café"}),
    ],
)
def test_corners_of_pattern_files(tmp_path, text, gone):
    (tmp_path / "list").write_bytes(text)
    excludes = Excludes(files=[tmp_path / "list"])
    paths = "Icon", "Icon\r", "a1b", "a/b", "a/x/b", "ab", "café"
    assert {path for path in paths if excludes.matches(path.encode(), True)} == gone


def test_many_stars_take_no_time():
    start = time.process_time()
    assert not Excludes(["*a" * 40 + "b"]).matches(b"a" * 255, False)
    assert not Excludes(["**/a*/" * 40 + "b"]).matches(b"aa/" * 1000 + b"a", False)
    assert time.process_time() - start < 1


TREE = {"private/key", "sub/private/key", "sub/a.log", "keep.log", "#recycle/old", "[id]/page", "café"}


@pytest.fixture
def kept(tmp_path, monkeypatch, capsys):
    """Packs, and gives the files of TREE that are in the store, and the warnings."""
    write_files(tmp_path / "home/tree", dict.fromkeys(TREE, b"x"))
    (tmp_path / "link").symlink_to("home/tree")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr("squashfs_py.host.tuning.tune_process", lambda: None)
    monkeypatch.chdir(tmp_path)

    def pack(source, *options):
        store = tmp_path / f"store{len(os.listdir(tmp_path))}"
        assert main([source, str(store), "--profile", "fast", "--json", "--dry-run", *options]) == 0
        rehearsed = capsys.readouterr()
        assert main([source, str(store), "--profile", "fast", *options]) == 0
        files = {name for name, content in contents(store).items() if content}
        assert (json.loads(rehearsed.out)["files"], rehearsed.err) == (len(files), capsys.readouterr().err)
        return files, rehearsed.err

    return pack


@pytest.mark.parametrize(
    "pattern",
    "./private ./private/ /private .//private/. ./private// sub/../private ./priv* /private/*** ./private/*"
    " home/tree/private ./home/tree/private/ tree/private /tree/private link/private ~/tree/private"
    " {}/home/tree/private {}/link/private/ home/../home/tree/private".split(),
)
def test_spellings_of_one_folder(kept, tmp_path, pattern):
    pattern = pattern.format(tmp_path)
    assert kept("home/tree/", "--exclude", pattern) == (TREE - {"private/key"}, "")
    (tmp_path / "list").write_text(pattern)
    assert kept("home/tree", "--exclude-from", "list") == (TREE - {"private/key"}, "")


@pytest.mark.parametrize("pattern", ["./private", "private", "home/tree/sub/*.log", "#*", "caf?", "*.log"])
def test_a_pattern_leaves_out_what_it_does_for_tar(kept, pattern):
    arguments = ["-C", "home/tree", "."] if pattern.startswith(".") else ["home/tree"]
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    listing = run("tar", "-cvf", "/dev/null", f"--exclude={pattern}", *arguments, env=environment).stdout
    theirs = {line.removeprefix(f"{arguments[-1]}/") for line in listing.splitlines()} & TREE
    assert theirs < TREE and kept("home/tree", "--exclude", pattern) == (theirs, "")


@pytest.mark.parametrize(
    "rules",
    [
        "private/",
        "/tree/private",
        "- private/key",
        "- private/***",
        "+ keep.log|*.log",
        "+ */|+ *.log|- *",
        "+ /tree/sub/***|- /tree/*",
    ],
)
def test_a_file_of_rules_leaves_out_what_it_does_for_rsync(kept, tmp_path, rules):
    (tmp_path / "list").write_text(rules.replace("|", "\n"))
    run("rsync", "-r", "--exclude-from=list", "home/tree", "copy")
    theirs = {name for name in TREE if (tmp_path / "copy/tree" / name).exists()}
    assert theirs < TREE and kept("home/tree", "--exclude-from", "list") == (theirs, "")


def test_spellings_apply_to_archives(kept):
    run("tar", "-cf", "tree.tar", "-C", "home/tree", ".")
    files, warnings = kept(
        "tree.tar", *(f"--exclude={each}" for each in ("./private/", "[id]", "./sub/a.log", "absent"))
    )
    assert files == TREE - {"private/key", "[id]/page", "sub/a.log"}
    assert warnings == "sqpack: --exclude 'absent' matched nothing\n"


def test_only_typed_patterns_that_matched_nothing_get_a_warning(kept, tmp_path):
    (tmp_path / "list").write_text("absent\n")
    patterns = "keep.log", "*.log", "!./keep.log", "privat", "tree", "/a.log"
    files, warnings = kept("home/tree", "--exclude-from=list", *(f"--exclude={each}" for each in patterns))
    assert files == TREE - {"sub/a.log"}
    assert re.findall("'(.*)' matched nothing", warnings) == ["privat", "tree", "/a.log"]


def test_a_malformed_line_gets_a_warning(kept, tmp_path):
    (tmp_path / "list").write_text("# no[te\n\n/\nprivate\\\n*.[log\n")
    files, warnings = kept("home/tree", "--exclude-from=list")
    assert files == TREE
    assert re.findall("list: '(.*)' is malformed", warnings) == ["private\\", "*.[log"]


def test_a_star_that_reaches_further_for_tar_gets_a_warning(kept):
    files, warnings = kept("home/tree", "--exclude=*/private", "--exclude=*/page")
    assert files == TREE - {"sub/private/key", "[id]/page"}
    assert (
        warnings
        == "sqpack: --exclude '*/private' does not match private; for any depth, write '**/private'\n"
    )


@pytest.mark.parametrize(
    ("option", "warns"),
    [
        ("--exclude=private/key", True),
        ("--exclude-from=list", True),
        ("--exclude=/private/key", False),
        ("--exclude-from=.gitignore", False),
    ],
)
def test_a_path_that_tar_would_find_at_any_depth_gets_a_warning(kept, tmp_path, option, warns):
    write_files(tmp_path, dict.fromkeys(["list", ".gitignore"], b"private/key\n"))
    files, warnings = kept("home/tree", option)
    assert files == TREE - {"private/key"}
    assert ("does not match sub/private/key; for any depth, write '**/private/key'" in warnings) == warns


def test_the_working_folder_as_the_source(kept, tmp_path, monkeypatch):
    monkeypatch.chdir("home/tree")
    files, warnings = kept(".", "--exclude=./private", f"--exclude={os.getcwd()}/sub", "--exclude=tree/*")
    assert files == {name for name in TREE if not name.startswith(("private", "sub"))}
    assert re.findall("'(.*)' matched nothing", warnings) == ["tree/*"]


def test_the_name_of_the_source_is_no_prefix_where_git_has_a_reading(kept, tmp_path):
    (tmp_path / ".gitignore").write_text("tree/*\n./private\n")
    assert kept("home/tree", "--exclude-from", ".gitignore") == (TREE, "")
    write_files(tmp_path / "home/tree/tree", {"private/key": b"x"})
    assert kept("home/tree", "--exclude", "tree/private") == (TREE, "")
