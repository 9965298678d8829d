"""Where a password comes from, and what counts as the same one."""

import os
import pty
import resource
import select
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from sqcodecs.algorithms import _lepton_workers
from squashfs_py import PasswordError, open_store
from squashfs_py.crypto.password import Password
from squashfs_py.mount import fusermount, mapped_pages
from squashfs_py.store.key_files import KeyFiles
from tests.encryption.locked import FILES, contents, make
from tests.support import BIN


def unlocks(store, password):
    return KeyFiles(str(store)).read().find(password, "store") is not None


@pytest.mark.parametrize(
    ("saved", "is_same"),
    [
        *[(text.encode(), True) for text in ("caf\xe9 1", "caf\xe9 1\n", "caf\xe9 1\r\n", "caf\xe9 1\n\n")],
        *[(text.encode(), True) for text in ("\ufeffcaf\xe9 1\r\n", "cafe\u0301 1")],
        ("caf\xe9 1\r\n".encode("utf-16"), True),
        *[(text.encode(), False) for text in ("caf\xe9 1 ", " caf\xe9 1", "Caf\xe9 1", "caf\xe9 1\nmore")],
    ],
)
def test_a_file_holds_the_password_however_it_was_saved(tmp_path, saved, is_same):
    store = make(tmp_path / "store", {}, "caf\xe9 1")
    (tmp_path / "file").write_bytes(saved)
    assert unlocks(store, Password(file=str(tmp_path / "file"))) == is_same


@pytest.mark.parametrize(
    ("given", "hint"), [("right ", "with a space"), ("right\nuser: me", "several lines")]
)
def test_what_cannot_be_seen_in_a_wrong_one_is_named(store, given, hint):
    with pytest.raises(PasswordError, match=hint):
        open_store(store, password=given)


def test_every_byte_of_a_binary_file_counts(tmp_path):
    store = make(tmp_path / "store", {}, b"\xff\n\0rest")
    assert unlocks(store, Password(b"\xff\n\0rest")) and not unlocks(store, Password(b"\xff\n\0test"))


def test_the_sources_have_an_order(store, secret, monkeypatch):
    monkeypatch.setenv("SQ_PASSWORD", "right")
    assert contents(store, None) == FILES
    monkeypatch.setenv("SQ_PASSWORD_COMMAND", "echo wrong")
    with pytest.raises(PasswordError, match="wrong password from SQ_PASSWORD_COMMAND"):
        open_store(store)
    monkeypatch.setenv("SQ_PASSWORD_FILE", str(secret))
    assert contents(store, None) == FILES
    assert not unlocks(store, Password("wrong"))
    monkeypatch.setenv("SQ_PASSWORD_FILE", "")
    monkeypatch.setenv("SQ_PASSWORD_COMMAND", f"cat '{secret}' | head -1")
    assert contents(store, None) == FILES


@pytest.mark.parametrize(
    ("variable", "value", "complaint"),
    [
        ("SQ_PASSWORD_FILE", "/no/such/file", "cannot read the password in /no/such/file"),
        ("SQ_PASSWORD_FILE", "/", "Is a directory"),
        ("SQ_PASSWORD_FILE", "/dev/null", "is empty"),
        ("SQ_PASSWORD_FILE", "/dev/zero", "over 64 KiB"),
        ("SQ_PASSWORD_COMMAND", "echo half; exit 4", "failed with status 4"),
        ("SQ_PASSWORD_COMMAND", "cat", "is empty"),
        ("SQ_PASSWORD_COMMAND", "yes", "over 64 KiB"),
        ("SQ_PASSWORD", "\n", "is empty"),
    ],
)
def test_a_source_that_fails_makes_no_store(tmp_path, monkeypatch, variable, value, complaint):
    monkeypatch.setenv(variable, value)
    with pytest.raises(PasswordError, match=complaint):
        open_store(tmp_path / "store", "w")
    assert not (tmp_path / "store").exists()


def test_an_empty_argument_is_no_way_to_say_none(tmp_path):
    with pytest.raises(PasswordError, match="is empty"):
        open_store(tmp_path / "store", "w", password="")
    with pytest.raises(TypeError, match="str or bytes"):
        open_store(tmp_path / "store", "w", password=Path("secret"))


def at_a_terminal(words, answers, **options):
    """Returns the exit status, and all that the terminal showed."""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", "--wait", "sh", "-c", words]
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    shown = unanswered = b""
    options["preexec_fn"] = lambda: signal.signal(
        signal.SIGINT, signal.SIG_DFL
    )  # a background job ignores it
    with subprocess.Popen(
        command, stdin=theirs, stdout=theirs, stderr=theirs, env=environment, **options
    ) as shell:
        os.close(theirs)
        try:
            with suppress(OSError):
                while select.select([ours], [], [], 30)[0]:
                    shown += (more := os.read(ours, 4096))
                    unanswered += more
                    if unanswered.endswith((b"store: ", b"again: ")) and answers:
                        os.write(ours, answers.pop(0))
                        unanswered = b""
        finally:
            os.close(ours)
        return shell.wait(30), shown.decode()


def test_a_terminal_is_asked_even_beside_a_pipe_and_shows_nothing(tmp_path):
    (tmp_path / "file").write_text("text")
    words = "tar -c file | sqpack - ./store --encrypt"
    status, shown = at_a_terminal(words, [b"hunter2\n", b"hunter3\n"], cwd=tmp_path)
    assert status == 1 and "differ" in shown and not (tmp_path / "store").exists()
    status, shown = at_a_terminal(words, [b"hunter2\n", b"hunter2\n"], cwd=tmp_path)
    assert status == 0 and "hunter" not in shown and shown.count("New password") == 1
    assert contents(tmp_path / "store", "hunter2") == {"file": b"text"}


def test_it_is_asked_once_and_never_by_a_background_job(store):
    status, shown = at_a_terminal(f"sqstore repair {store}", [b"right\n"])
    assert (status, shown.count("Password for")) == (0, 1)
    status, shown = at_a_terminal(f"sqstore ls {store}", [b"\x04"])
    assert status == 1 and "no password was typed" in shown and ": \r\nsqstore: " in shown
    status, shown = at_a_terminal(f"exec sqstore ls {store}", [b"\x03"])
    assert status == 130 and shown.endswith(": \r\n")
    status, shown = at_a_terminal(f"set -m; sqstore ls {store} & wait $!", [])
    assert status == 1 and "needs its password" in shown


def test_a_library_leaves_its_process_alone(store):
    before = resource.getrlimit(resource.RLIMIT_CORE), Path("/proc/self/coredump_filter").read_text()
    contents(store)
    assert (
        resource.getrlimit(resource.RLIMIT_CORE),
        Path("/proc/self/coredump_filter").read_text(),
    ) == before


@pytest.mark.parametrize(
    "start",
    [
        _lepton_workers._Worker,
        lambda: fusermount.mount("mnt", [], nonempty=False),
        lambda: fusermount.unmount("mnt"),
        lambda: mapped_pages.collect("mnt", "0:0", lambda: None),
    ],
)
def test_our_children_do_not_inherit_it(monkeypatch, start):
    def started(*_, env=None, **__):
        raise InterruptedError(env or os.environ)

    monkeypatch.setenv("SQ_PASSWORD", "hunter2")
    monkeypatch.setattr(subprocess, "Popen", started)
    with pytest.raises(InterruptedError) as caught:
        start()
    assert "PATH" in caught.value.args[0] and "SQ_PASSWORD" not in caught.value.args[0]
