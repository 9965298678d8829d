import json
import os
import pty
import select
import signal
import subprocess
from contextlib import suppress

import pytest

from tests.mount.sandbox import in_sandbox
from tests.offline.packing import MIB, contents, prose, write_files
from tests.support import BIN, assert_one_line, run, store_size, wait_until


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_files(tmp_path / "tree", {"a": prose(1, 5000), "d/same": prose(1, 5000), "d/\x1b[2J": b"x"})


def test_the_summary_and_json(tree):
    done = run("sqpack", "tree", "store", "--codec", "LZMA")
    assert done.stdout.startswith("3 files in 2 folders\n9.8 KiB in, ") and "lzma" in done.stdout
    assert not done.stderr
    summary = json.loads(run("sqpack", "tree", "other", "--json").stdout)
    assert (summary["files"], summary["bytes_in"], summary["bytes_shared"]) == (3, 10001, 5000)
    assert summary["bytes_out"] == store_size("other")
    assert sum(share["bytes_in"] for share in summary["algorithms"].values()) == 5001
    (tree / "d/\x1b[2J").unlink()
    assert run("sqpack", "tree", "store", "-n", "--delete").stdout.startswith("would delete d/\\x1b[2J\n")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("missing store", 1, "missing: no such source"),
        ("tree/a store", 1, "neither a tar nor a zip"),
        ("- store", 1, "stdin: is empty"),
        ("tree tree/d", 1, "not a store"),
        ("tree tree/d --dry-run", 1, "not a store"),
        ("tree store --exclude-from missing", 1, "missing"),
        ("tree store --exclude a\\", 2, "not a gitignore pattern"),
        ("tree store --codec zsdt", 2, "zstd"),
        ("tree store --delte", 2, "--delete"),
        ("tree store --into ../up", 2, "--into"),
    ],
)
def test_bad_input(tree, words, status, message):
    assert_one_line(run("sqpack", *words.split(), status=status, input=""), message)
    assert os.listdir() == ["tree"] and len(os.listdir("tree/d")) == 2


def test_a_tar_on_stdin(tree):
    data = run("tar", "-cz", "-C", "tree", "a", text=False).stdout
    run("sqpack", "-", "store", input=data, text=False)
    assert contents("store") == {"a": prose(1, 5000)}
    assert (
        b"stdin: the archive is cut short"
        in run("sqpack", "-", "store", input=data[:-4], text=False, status=1).stderr
    )


def test_what_cannot_be_read_is_skipped_and_not_deleted(tree, tmp_path):
    script = """
        as_user sqpack tree store >/dev/null
        chmod 0 tree/a tree/d
        as_user sqpack tree store --delete --json
    """
    done = in_sandbox(tmp_path, script, status=3)
    assert [each["path"] for each in json.loads(done.stdout)["skipped"]] == ["tree/a", "tree/d"]
    assert len(done.stderr.splitlines()) == 2 and len(contents("store")) == 4


def test_a_full_disk_keeps_what_was_done(tmp_path):
    write_files(tmp_path / "tree", {f"f{n:02}": os.urandom(MIB) for n in range(24)})
    script = """
        mkdir disk; mount -t tmpfs -o size=16M tmpfs disk
        fails sqpack tree disk/store --profile fast
        mount -o remount,size=40M disk
        sqpack tree disk/store --profile fast --json
        cp -a disk/store .
    """
    done = in_sandbox(tmp_path, script)
    assert_one_line(done, "disk/store: the disk is full")
    assert json.loads(done.stdout)["unchanged"] >= 8
    assert contents(tmp_path / "store") == {
        path.name: path.read_bytes() for path in (tmp_path / "tree").iterdir()
    }


def test_a_terminal_gets_a_bar_and_ctrl_c_ends_quietly(tmp_path):
    tree = write_files(tmp_path / "tree", {"noise": os.urandom(MIB // 4)})
    member = run("tar", "-c", "-C", tree, "noise", text=False).stdout[: 512 + MIB // 4]
    ours, theirs = pty.openpty()
    command = [BIN / "sqpack", "-", tmp_path / "store"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)

        def feed_and_look():
            process.stdin.write(member)
            return select.select([ours], [], [], 0.05)[0]

        wait_until(feed_and_look, 60)  # the bar waits for a delay, and then for progress
        process.stdin.write(member[:-1])
        process.send_signal(signal.SIGINT)
    shown = b""
    with suppress(OSError), open(ours, "rb", 0) as terminal:
        while more := terminal.read(4096):
            shown += more
    assert process.returncode == 130
    assert b"packing" in shown and b"Traceback" not in shown
    run("sqpack", tree, tmp_path / "store")
