"""Every command, both drivers and fstab, on an encrypted store."""

import json
import os
import signal
import sys
from pathlib import Path
from subprocess import DEVNULL

import pytest

from squashfs_py.cli import sqstore
from squashfs_py.crypto import password
from tests.cli.stores import prose
from tests.encryption.locked import FILES, checked, contents, make, on_disk, opened
from tests.mount.sandbox import in_sandbox
from tests.support import assert_one_line, run

DETACHED = {"stdin": DEVNULL, "start_new_session": True}  # without a terminal
LINES = [
    *(
        "status S",
        "stats S",
        "ls S",
        "cat S file0",
        "extract S out",
        "check S",
        "protect S --parity 2",
        "repair S",
        "copy S backup",
        "repair S --from backup",
    ),
    *("snapshot create S a", "snapshot list S", "diff S a", "snapshot restore S a", "snapshot delete S a"),
    *("snapshot prune S --keep-last 1", "compact S --purge", "recompress S --profile fast", "key list S"),
    *("key add S --new-password-file new", "key change S --new-password-file secret", "key remove S"),
]


@pytest.fixture
def in_process(store, capfdbinary, monkeypatch):
    """Returns the exit status and the lines on stderr."""
    monkeypatch.chdir(store.parent)
    monkeypatch.setattr(password, "_has_terminal", lambda: False)
    monkeypatch.setattr(password, "_forbid_core_dumps", lambda: None)

    def command(line, *more):
        status = sqstore.main([*(str(store) if word == "S" else word for word in line.split()), *more])
        return status, capfdbinary.readouterr().err.decode().splitlines()

    return command


def test_each_command_takes_the_password_and_changes_nothing_without(store, secret, in_process):
    assert {line.split()[0] for line in LINES} == sqstore._COMMANDS.keys()
    Path("new").write_text("another")
    Path("wrong").write_text("wrong")
    for line in LINES:
        before = on_disk(store)
        status, (complaint,) = in_process(line)
        assert status == 1 and "needs its password; use --password-file" in complaint
        assert in_process(line, "--password-file", "wrong") == (
            1,
            [f"sqstore: {store}: wrong password in wrong"],
        )
        assert on_disk(store) == before
        assert in_process(line, "--password-file", "secret") == (0, []), line
    assert contents(store, "another") == FILES


def test_sqpack_and_the_key_commands(tmp_path, secret):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/a").write_bytes(prose(0, 9000))
    words = "sqpack", tmp_path / "tree", tmp_path / "store", "--parity", "0"
    assert_one_line(
        run(*words, "--encrypt", status=1, **DETACHED), "needs a new password", "SQ_PASSWORD_FILE"
    )
    guess = json.loads(run(*words, "--encrypt", "-n", "--json", **DETACHED).stdout)
    assert not (tmp_path / "store").exists()
    done = json.loads(run(*words, "--encrypt", "--password-file", secret, "--json").stdout)
    assert guess["encrypted"] and done["encrypted"] and 0.7 < guess["bytes_out"] / done["bytes_out"] < 1.3
    assert_one_line(run(*words, status=1, **DETACHED), "needs its password")
    (slot,) = json.loads(run("sqstore", "key", "list", words[2], "--json", "--password-file", secret).stdout)
    assert slot["current"] and slot["argon2id"] == {"memory_bytes": 64 << 20, "passes": 3, "lanes": 4}


def test_a_plain_store_is_not_encrypted_after_the_fact(tmp_path):
    store = make(tmp_path / "store", FILES, None)
    (tmp_path / "empty").mkdir()
    before = on_disk(store)
    for words in (
        ("sqpack", tmp_path / "empty", store, "--encrypt"),
        ("sqmount", store, tmp_path / "empty", "-o", "encrypt"),
        ("sqstore", "key", "add", store),
    ):
        assert_one_line(run(*words, status=1, **DETACHED), "is not encrypted")
    assert on_disk(store) == before


def test_a_password_is_never_an_argument(store, tmp_path):
    done = run("sqmount", store, tmp_path, "-o", "password=hunter2", status=2)
    assert "password_file" in done.stderr and "hunter2" not in done.stderr


def test_a_plain_store_never_loads_the_library(tmp_path):
    program = (
        "import sys, squashfs_py.cli.sqstore as cli, squashfs_py as sq; sq.open_store('s', 'w').close();"
        "cli.main(['check', 's']); assert 'cryptography' not in sys.modules"
    )
    run(sys.executable, "-c", program, cwd=tmp_path)


def test_a_mount_needs_its_password_once(store, secret, new_mount):
    mount = new_mount(store)
    before = on_disk(store)
    assert_one_line(run("sqmount", store, mount.path, status=1, **DETACHED), "-o password_file=FILE")
    done = run("sqmount", store, mount.path, status=1, env=os.environ | {"SQ_PASSWORD": "wrong"})
    assert_one_line(done, "wrong password")
    assert on_disk(store) == before and not mount.is_mounted

    mount.start(f"password_file={secret}")
    assert int(Path(f"/proc/{mount.daemon.pid}/coredump_filter").read_text(), 16) == 0
    (mount / "text").write_bytes(prose(1, 50_000))
    run("sqstore", "snapshot", "create", mount.path, "a", **DETACHED)
    assert json.loads(run("sqstore", "status", mount.path, "--json", **DETACHED).stdout)["encrypted"]
    assert (mount / ".snapshots/a/file0").read_bytes() == FILES["file0"]
    (mount / "more").write_bytes(prose(2, 50_000))
    assert run("sqmount", "-u", mount.path, **DETACHED).stderr == ""
    assert mount.daemon.wait(30) == 0
    with opened(store) as reader:
        assert not reader.index.unsettled.page()
    assert contents(store) == FILES | {"text": prose(1, 50_000), "more": prose(2, 50_000)}


@pytest.mark.parametrize("driver", ["kernel"])
def test_a_killed_mount_loses_nothing_that_was_synced(store, secret, new_mount):
    mount = new_mount(store).start(f"password_file={secret}")
    with (mount / "log").open("wb", buffering=0) as log:
        for number in range(40):
            log.write(prose(number, 2000))
            os.fsync(log.fileno())
    mount.daemon.send_signal(signal.SIGKILL)
    mount.daemon.wait(30)
    run("sqmount", "-u", mount.path, status=None, **DETACHED)
    assert not mount.is_mounted and checked(store).sound
    assert contents(store)["log"] == b"".join(prose(number, 2000) for number in range(40))


def test_fstab_and_a_daemon_that_forks(tmp_path, secret, driver):
    script = f"""
        mount -t tmpfs tmpfs /run; mkdir /run/bin mnt; ln -s "$(type -p sqmount)" /run/bin
        mount --bind /run/bin /usr/local/sbin
        echo "$PWD/store $PWD/mnt fuse.sqmount encrypt,password_file=$PWD/secret,driver={driver} 0 0" > fstab
        mount -T fstab -a
        echo private > mnt/file
        umount mnt
        sqmount store mnt -o ro --password-file <(echo right) --driver {driver}
        cat mnt/file
        sqmount -u mnt
    """
    assert in_sandbox(tmp_path, script).stdout == "private\n"
    assert (tmp_path / "store/sq.key").exists()
