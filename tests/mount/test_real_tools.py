"""Programs that people run on a filesystem."""

import os
import random
import shutil
import sys
from pathlib import Path

import pytest

from tests.mount.calls import MIB, opened
from tests.support import describe_tree, run

PACKAGE = Path(__file__).parents[2] / "squashfs_py" / "vfs"


@pytest.fixture
def source(tmp_path):
    top = tmp_path / "source"
    shutil.copytree(PACKAGE, top / "code", ignore=shutil.ignore_patterns("__pycache__"))
    (top / "empty").touch()
    (top / "noise").write_bytes(random.Random(0).randbytes(MIB + 1))
    with opened(top / "sparse") as file:
        os.pwrite(file, b"island", 3 * MIB)
        os.ftruncate(file, 5 * MIB)
    (top / "code" / "hard").hardlink_to(top / "noise")
    (top / "dangling").symlink_to("nowhere")
    os.mkfifo(top / "fifo")
    for name in "noise", "code":
        os.setxattr(top / name, "user.note", b"\0\xff")
        os.chown(top / name, 1001, 2001)
        os.chmod(top / name, 0o6550)
        os.utime(top / name, ns=(1, 1_234_567_891_234_567_891))
    return top


@pytest.mark.parametrize(
    "script",
    [
        'cp -a "$1" "$2"',
        'rsync -aHXS --modify-window=-1 "$1/" "$2"',
        'mkdir "$2" && tar -C "$1" --xattrs --format=posix -Sc . | tar -C "$2" --xattrs -xp',
    ],
    ids=["cp", "rsync", "tar"],
)
def test_a_tree_is_copied_in_and_out_faithfully(here, source, tmp_path, script):
    for origin, copy in (source, here / "in"), (here / "in", tmp_path / "out"):
        assert run("sh", "-c", script, "sh", origin, copy).stderr == ""
        assert describe_tree(copy) == describe_tree(source)
    run("rm", "-r", "in")
    assert os.listdir() == []


def test_git(mount):
    def git(*words):
        identity = "-c", "user.name=Test", "-c", "user.email=test@example.invalid"
        environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
        return run("git", *identity, *words, cwd=mount.path, env=environment).stdout

    shutil.copytree(PACKAGE, mount / "origin", ignore=shutil.ignore_patterns("__pycache__"))
    for words in ("init",), ("add", "."), ("commit", "-m", "First"):
        git("-C", "origin", *words)
    git("clone", "origin", "clone")
    (mount / "clone/__init__.py").write_text("changed\n")
    git("-C", "clone", "commit", "-am", "Second")
    git("-C", "clone", "gc", "--prune=now")
    mount.restart()
    git("-C", "clone", "fsck", "--full", "--strict")
    assert git("-C", "clone", "status", "--porcelain") == ""
    assert git("-C", "clone", "log", "--format=%s").split() == ["Second", "First"]


@pytest.mark.parametrize("journal", ["delete", "truncate", "wal"])
def test_sqlite3(here, journal):
    script = f"""
        pragma journal_mode = {journal};
        create table t (n integer primary key, body);
        insert into t select value, hex(randomblob(400)) from generate_series(1, 2000);
        begin; delete from t; rollback;
        delete from t where n % 2;
        vacuum;
    """
    run("sqlite3", "-bail", "test.db", script)
    assert run("sqlite3", "test.db", "pragma integrity_check; select count(*) from t").stdout == "ok\n1000\n"


def test_make_builds_what_changed_and_the_result_runs(here):
    Path("Makefile").write_text("program: program.c\n\tcc -o $@ $<\n")
    for status in 3, 4:
        Path("program.c").write_text(f"int main(void) {{ return {status}; }}\n")
        assert run("make").stderr == ""
        run("make", "--question")
        run("./program", status=status)


def test_a_virtualenv_runs(here):
    run(sys.executable, "-m", "venv", "--copies", "--without-pip", "env")
    (packages,) = Path("env/lib").glob("python*/site-packages")
    (packages / "installed.py").write_text("import sys\nprint(sys.prefix)\n")
    for _ in "compiling", "from the compiled file":
        assert run("env/bin/python", "-Ic", "import installed").stdout == f"{here}/env\n"
    assert list(packages.glob("__pycache__/installed.*.pyc"))
