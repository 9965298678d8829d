"""open_store and fsspec."""

import os
import pickle
import signal
import threading
import time

import fsspec
import pytest

from squashfs_py import PasswordError, open_store
from squashfs_py.crypto import cipher, password
from squashfs_py.crypto.password import Password
from squashfs_py.offline.passwords import Passwords
from tests.encryption.locked import FILES, contents


def test_a_reader_survives_a_fork_and_shows_no_password(store):
    with open_store(store, password=b"right") as reader:
        assert "right" not in repr(reader)
        if not (child := os.fork()):
            try:
                os._exit(reader.read_bytes("file0") != FILES["file0"])
            finally:
                os._exit(2)
        assert os.waitpid(child, 0)[1] == 0


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_that_is_forked_while_a_password_is_stretched_can_stretch_its_own():
    def stretch():
        cipher.stretch(b"right", bytes(16), cipher.Cost(128, 16, 16))

    stretch()
    for _ in range(3):
        (thread := threading.Thread(target=stretch)).start()
        time.sleep(0.005)
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(20)
                stretch()
                os._exit(0)
            finally:
                os._exit(1)
        thread.join()
        assert os.waitpid(child, 0)[1] == 0


def test_fsspec_stretches_the_password_once(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(
        password, "stretch", lambda *given, real=password.stretch: calls.append(1) or real(*given)
    )
    fs = fsspec.filesystem("sq", store=tmp_path / "store", password="right")
    for name in "abc":
        fs.pipe(name, b"1")
        assert fs.cat(name) == b"1"
    with fsspec.open(f"sq://a::{tmp_path}/store", sq={"password": "right"}) as file:
        assert file.read() == b"1"
    assert len(calls) == 1
    assert contents(tmp_path / "store") == dict.fromkeys("abc", b"1")


@pytest.mark.parametrize("given", ["wrong", None])
def test_one_filesystem_does_not_open_the_store_for_another(store, given):
    assert fsspec.filesystem("sq", store=store, password="right").cat("file0") == FILES["file0"]
    with pytest.raises(PasswordError):
        fsspec.filesystem("sq", store=store, password=given).exists("file0")


def test_only_a_pickle_carries_the_password_and_only_one_that_was_an_argument(store, monkeypatch):
    fs = fsspec.filesystem("sq", store=str(store), password="right")
    assert pickle.loads(pickle.dumps(fs)).cat("file0") == FILES["file0"]
    assert "right" not in f"{fs!r} {fs.__dask_tokenize__()} {fs.to_json(include_password=False)}"
    monkeypatch.setenv("SQ_PASSWORD", "right")
    other = fsspec.filesystem("sq", store=str(store))
    assert (other.fsid, other._fs_token) == (fs.fsid, fs._fs_token)
    assert other.exists("file0") and b"right" not in pickle.dumps(other)


def test_a_program_follows_its_password_file_through_a_change(store, secret, monkeypatch):
    monkeypatch.setenv("SQ_PASSWORD_FILE", str(secret))
    fs = fsspec.filesystem("sq", store=store)
    fs.pipe("before", b"1")
    Passwords(str(store), Password()).change(Password("new"))
    with pytest.raises(PasswordError):
        fs.pipe("between", b"2")
    secret.write_text("new")
    fs.pipe("after", b"3")
    assert fs.cat(["before", "after"]) == {"/before": b"1", "/after": b"3"}
