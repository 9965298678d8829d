"""Mounts of images and remote stores, with each driver."""

import errno
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import pytest

from squashfs_py import open_store
from squashfs_py.crypto.password import Password
from squashfs_py.host.mount_table import mount_at
from squashfs_py.offline.copy.run import copy
from squashfs_py.store.remote import bundling
from tests.mount.asking import sqstore
from tests.support import run, wait_until
from tools.passwords import cheap_passwords
from tools.servers import web
from tools.servers.proxy import pass_on


@pytest.fixture
def mounted(new_mount):
    def start(place, options=""):
        mount = new_mount()
        mount.store = place
        return mount.start(options)

    return start


def reads(path):
    with suppress(OSError):
        return path.read_bytes()
    return None


@pytest.mark.parametrize("kind", ["image", "sftp"])
def test_it_mounts_for_reading(kind, place, store, files, mounted):
    to, _ = place(kind)
    copy(str(store), to)
    mount = mounted(to)
    assert {name: (mount / name).read_bytes() for name in files} == files
    assert (mount / ".snapshots/monday/gone").read_bytes() == b"only in the snapshot"
    with pytest.raises(OSError, match="Read-only"):
        (mount / "new").touch()
    status = json.loads(sqstore("status", mount.path, "--json").stdout)
    assert (status["store"], status["mounts"][0]["state"]) == (to, "serving")
    assert sqstore("ls", mount / "notes").stdout.count(".txt") == 20
    mount.stop()


def test_it_fetches_what_is_read_and_recovers_from_a_dead_server(in_s3, proxy, files, mounted, impatient):
    mount = mounted(in_s3)
    assert (mount / "notes/7.txt").read_bytes() == files["notes/7.txt"]
    assert len(proxy.seen) <= 8 and sum(down for *_, down in proxy.seen) < 600_000
    proxy.meddle = lambda *_: None
    with pytest.raises(OSError) as raised:
        (mount / "noise1").read_bytes()
    assert raised.value.errno == errno.EIO
    assert "gave up" in mount.log.read_text() and "damage" not in mount.log.read_text()
    assert json.loads(sqstore("status", mount.path, "--json").stdout)["mounts"][0]["state"] == "serving"
    proxy.meddle = pass_on
    wait_until(lambda: reads(mount / "noise1") == files["noise1"])


def test_slow_fetches_hold_up_nobody_else(s3_url, proxy, mounted, tmp_path, monkeypatch):
    """Of more chunks than there are threads to decode, and of a part of the index."""
    large = {f"large{number}": os.urandom(1 << 20) for number in range(7)}
    with open_store(tmp_path / "source", "w", profile="fast") as store:
        for name, content in large.items():
            store.write_bytes(name, content)
        for folder in "ab":
            store.mkdir(folder)
            for number in range(1100):
                store.write_bytes(f"{folder}/{number}", b"")
    monkeypatch.setattr(bundling, "_BUNDLE_SIZE", 1)
    copy(str(tmp_path / "source"), s3_url)
    mount = mounted(s3_url)
    assert (mount / "large0").read_bytes() == large["large0"]
    names = [*(f"large{number}" for number in range(2, 6)), "a/700"]
    held, may_go, is_holding = [], threading.Event(), True

    def hold(request, forward):
        start = int(request.headers["range"].removeprefix("bytes=").partition("-")[0])
        if (is_holding and ".runs" in request.line) or (".pack" in request.line and start < 6 << 20):
            held.append(request.line)
            may_go.wait(60)
        return forward(request)

    proxy.meddle = hold
    with ThreadPoolExecutor(len(names)) as pool:
        try:
            waiting = [pool.submit((mount / name).read_bytes) for name in names]
            wait_until(
                lambda: sum(".pack" in line for line in held) >= 4 and any(".runs" in line for line in held)
            )
            is_holding = False
            assert (mount / "large6").read_bytes() == large["large6"]
            assert (mount / "b/999").read_bytes() == b""
            assert not any(each.done() for each in waiting)
        finally:
            may_go.set()
        assert [each.result() for each in waiting] == [large.get(name, b"") for name in names]


def test_healing_that_waits_for_the_server_holds_up_nobody_else(s3_url, s3_server, proxy, mounted, tmp_path):
    files = {f"small{number}": os.urandom(20_000) for number in range(3)}
    with open_store(tmp_path / "source", "w", profile="fast", parity=10) as store:
        for name, content in {**files, "large": os.urandom(4 << 20)}.items():
            store.write_bytes(name, content)
            store.sync()
    copy(str(tmp_path / "source"), s3_url)
    sizes = {name: each["size"] for name, each in s3_server.files.find(s3_url, detail=True).items()}
    pack = max(sizes, key=sizes.get)
    stored = s3_server.files.cat(pack)
    for name in "small0", "small1":
        assert stored.index(files[name][:100]) > 4 << 20
        stored = stored.replace(files[name][:100], bytes(100))
    s3_server.files.pipe(pack, stored)
    mount = mounted(s3_url)
    held, may_go = threading.Event(), threading.Event()

    def hold(request, forward):
        if 1 << 20 < int(request.headers["range"].rpartition("-")[2]) < 3 << 20:
            held.set()
            may_go.wait(60)
        return forward(request)

    proxy.meddle = hold
    with ThreadPoolExecutor(3) as pool:
        try:
            first = pool.submit((mount / "small0").read_bytes)
            assert held.wait(30)
            second = pool.submit((mount / "small1").read_bytes)
            wait([second], 0.5)
            assert pool.submit((mount / "small2").read_bytes).result(10) == files["small2"]
        finally:
            may_go.set()
        assert [first.result(), second.result()] == [files["small0"], files["small1"]]


def test_the_daemon_takes_a_password_and_shows_no_credentials(on_the_web, web_server, store, files, shell):
    with cheap_passwords():
        copy(str(store), str(web_server.top / "locked.sqs"), encrypt=True, password=Password("open sesame"))
    url = on_the_web.rpartition("/")[0].replace("//", f"//{web.USER}:{web.PASSWORD}@") + "/private/locked.sqs"
    shell.type("mkdir mnt && echo open sesame > secret")
    assert "wrong password" in shell.type(f"SQ_PASSWORD=no sqmount {url} mnt", status=1)
    shell.type(f"sqmount {url} mnt -o password_file=secret,log=log")
    assert (shell.home / "mnt/noise2").read_bytes() == files["noise2"]
    shown = mount_at(str(shell.home / "mnt")).source + (shell.home / "log").read_text()
    run("sqmount", "-u", shell.home / "mnt")
    assert shown.count("***") == 2 and web.PASSWORD not in shown
