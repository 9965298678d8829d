"""Servers that fail, and what is said about them."""

import errno
import os
import pickle
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import fsspec
import paramiko
import pytest

from squashfs_py import open_store
from squashfs_py.errors import DamagedError
from squashfs_py.host.remote import sftp
from squashfs_py.host.remote.server import Server
from squashfs_py.host.urls import Url, distinct
from squashfs_py.offline.copy.run import copy
from tests.mount.asking import sqstore
from tests.remote.reading import add_file, assert_holds, assert_sound
from tests.support import assert_one_line, run
from tools.servers import s3, web
from tools.servers.process import HOST, free_port
from tools.servers.proxy import Message, Proxy, pass_on


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr("squashfs_py.host.remote.server._FIRST_PAUSE", 0.001)


def s3_error(status, code, message="", **headers):
    body = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    return Message(str(status), headers, body.encode())


def cut_short(request, forward):
    reply = forward(request)
    return Message(reply.line, reply.headers, reply.body[: len(reply.body) // 2])


def short_but_consistent(request, forward):
    reply = forward(request)
    reply.headers.pop("content-length", None)
    return Message(reply.line, reply.headers, reply.body[:-1]) if reply.line == "206" else reply


def of_another_range(request, forward):
    reply = forward(request)
    if "content-range" in reply.headers:
        reply.headers["content-range"] = reply.headers["content-range"].replace(" ", " 1")
        reply.body = bytes(len(reply.body))
    return reply


def beyond_its_end(request, forward):
    reply = forward(request)
    if "content-range" in reply.headers:
        reply.headers["content-range"] = reply.headers["content-range"].partition("/")[0] + "/0"
    return reply


FAULTS = {
    "slow down": lambda *_: s3_error(503, "SlowDown"),
    "bad gateway": lambda *_: Message("502", {}, b"<html>not XML"),
    "too many": lambda *_: Message("429"),
    "hung up": lambda *_: None,
    "reply lost": lambda request, forward: forward(request) and None,
    "cut short": cut_short,
    "short": short_but_consistent,
    "another range": of_another_range,
    "beyond its end": beyond_its_end,
}
S3_FAULTS = {
    "timed out": lambda *_: s3_error(400, "RequestTimeout"),
    "conflict": lambda *_: s3_error(409, "ConditionalRequestConflict"),
}


def at_first(fault):
    """Spoils the first try of each request."""
    seen = set()

    def meddle(request, forward):
        key = request.line, request.headers.get("range"), request.body[:100]
        is_first = key not in seen
        seen.add(key)
        return (fault if is_first else pass_on)(request, forward)

    return meddle


@pytest.mark.parametrize("fault", [*FAULTS, *S3_FAULTS])
def test_s3_is_asked_again(fault, s3_url, proxy, tmp_path):
    add_file(tmp_path / "store", "name", b"content")
    proxy.meddle = at_first((FAULTS | S3_FAULTS)[fault])
    copy(str(tmp_path / "store"), s3_url)
    assert_holds(s3_url, {"name": b"content"})


@pytest.mark.parametrize("fault", FAULTS)
def test_a_web_server_is_asked_again(fault, on_the_web, web_server, files):
    with closing(Proxy(web_server.port)) as proxy:
        proxy.meddle = at_first(FAULTS[fault])
        assert_holds(on_the_web.replace(f":{web_server.port}", f":{proxy.port}"), files)


def test_a_pause_that_is_asked_for_is_kept(in_s3, proxy):
    server, pauses = Server(Url(in_s3)), []
    server._closed.wait = pauses.append
    proxy.meddle = at_first(lambda *_: s3_error(503, "SlowDown", **{"retry-after": "7"}))
    assert server.read("manifest", 0, 8).data == b"sqpycopy" and pauses == [7]
    server.close()


def test_silence_ends_in_eio_and_is_no_damage(in_s3, proxy, files, impatient):
    is_over = threading.Event()
    with open_store(in_s3) as store:
        proxy.meddle = lambda *_: is_over.wait(30) and None
        with pytest.raises(OSError, match="does not answer") as raised:
            store.read_bytes("noise2")
        is_over.set()
    assert raised.value.errno == errno.EIO


@pytest.mark.parametrize(
    "words", [["check"], ["extract", "out"], ["extract", "--tar", "out"], ["copy", "out"], ["stats"]]
)
def test_a_command_ends_when_the_server_does(words, in_s3, proxy, tmp_path):
    proxy.meddle = lambda request, forward: None if ".pack" in request.line else forward(request)
    done = sqstore(words[0], in_s3, *words[1:], status=1, cwd=tmp_path)
    assert_one_line(done, in_s3, "gave up after try 8")
    assert "damage" not in done.stdout + done.stderr


def test_a_listing_is_followed_through_short_pages(in_s3, proxy, s3_server, monkeypatch):
    call = "squashfs_py.host.remote.s3.S3._call"
    with closing(Server(Url(in_s3))) as server:
        whole, original = server.sizes("packs"), server._bucket._call
        monkeypatch.setattr(call, lambda _, *arguments, **request: original(*arguments, **request, MaxKeys=1))
        proxy.meddle = at_first(FAULTS["slow down"])
        assert server.sizes("packs") == whole and len(whole) > 3
        assert sum("continuation-token" in line for line, *_ in proxy.seen) >= len(whole)

        def without_token(request, forward):
            body = re.sub(rb"<NextContinuationToken>.*</NextContinuationToken>", b"", forward(request).body)
            return Message("200", {}, body)

        proxy.meddle = without_token
        with pytest.raises(OSError, match="listing breaks off"):
            server.sizes("packs")


def test_a_server_without_conditional_writes(store, s3_url, proxy):
    def refuse(request, forward):
        is_conditional = request.headers.keys() & {"if-match", "if-none-match"}
        return s3_error(501, "NotImplemented") if is_conditional else forward(request)

    proxy.meddle = refuse
    copy(str(store), s3_url)
    assert_sound(s3_url)


def test_a_refusal_is_final_and_quotes_nothing(in_s3, proxy):
    proxy.meddle = lambda request, _: s3_error(403, "InvalidAccessKeyId", request.headers["authorization"])
    done = sqstore("ls", in_s3, status=1)
    assert_one_line(done, in_s3, "403 InvalidAccessKeyId", "credentials")
    assert s3.KEY not in done.stderr and len(proxy.seen) == 1


def test_fsspec_does_not_take_a_refusal_for_an_empty_store(in_s3, proxy):
    proxy.meddle = lambda *_: Message("403")
    files = fsspec.filesystem("sq", store=in_s3)
    for ask in files.isdir, files.isfile, files.find, files.du, lambda path: list(files.walk(path)):
        with pytest.raises(OSError, match="403"):
            ask("notes")
    assert not list(files.walk("notes", on_error="omit"))


@pytest.mark.usefixtures("only_on_demand")
def test_an_object_that_was_missing_may_come_back(in_s3, proxy, files, monkeypatch):
    monkeypatch.setattr("squashfs_py.host.remote.blocks._FAILURE_SECONDS", 0)
    with open_store(in_s3) as store:
        proxy.meddle = lambda request, forward: (
            s3_error(404, "NoSuchKey") if ".pack" in request.line else forward(request)
        )
        with pytest.raises(DamagedError):
            store.read_bytes("noise1")
        proxy.meddle = pass_on
        assert store.read_bytes("noise1") == files["noise1"]


def test_a_web_page_is_not_taken_for_damage(web_server, isolated):
    with closing(Proxy(web_server.port)) as proxy:
        proxy.meddle = lambda *_: Message("200", {"content-type": "text/html"}, b"<p>Back soon")
        with pytest.raises(OSError, match="web page"):
            open_store(f"http://{HOST}:{proxy.port}/store")


def test_what_is_not_there(s3_url, web_server, monkeypatch):
    assert_one_line(sqstore("ls", s3_url, status=1), "no such store")
    assert_one_line(sqstore("ls", f"s3://{s3.BUCKET}", status=1), "no such store")
    assert_one_line(sqstore("ls", "s3://no-such-bucket/x", status=1), "NoSuchBucket")
    assert_one_line(sqstore("ls", f"http://{HOST}:{web_server.port}/none.sqs", status=1), "no such store")
    assert_one_line(sqstore("ls", f"http://{HOST}:{free_port()}/x.sqs", status=1), "connection refused")
    assert_one_line(sqstore("ls", "nothing://x", status=1), "does not know nothing://")
    monkeypatch.setenv("SQ_REMOTE_TIMEOUT", "soon")
    assert_one_line(sqstore("ls", s3_url, status=1), "SQ_REMOTE_TIMEOUT")


def test_a_mistyped_address_makes_no_local_folder(in_s3, store, files, tmp_path):
    for to in "me@host:backup", "host:/backup":
        assert_one_line(sqstore("copy", store, to, status=1, cwd=tmp_path), "sftp://")
    assert os.listdir(tmp_path) == ["store"]
    assert_holds(Path(in_s3), files)
    assert_holds(in_s3.replace("s3", "S3", 1) + "/", files)


def test_web_servers(on_the_web, store, files):
    top, name = on_the_web.rsplit("/", 1)
    assert_holds(f"{top}/moved/{name}?signature=a%2Fb", files)
    assert_one_line(sqstore("ls", f"{top}/whole/{name}", status=1), "does not serve ranges")
    assert_one_line(sqstore("ls", f"{top}/private/{name}", status=1), "401")
    assert_holds(f"{top}/private/{name}".replace("//", f"//{web.USER}:{web.PASSWORD}@"), files)
    for to in on_the_web, f"{top}/folder":
        assert_one_line(sqstore("copy", store, to, status=1), "only read")


@pytest.mark.usefixtures("only_on_demand")
def test_an_image_that_is_replaced_is_not_taken_for_damage(on_the_web, web_server, store, files):
    image = web_server.top / on_the_web.rpartition("/")[2]
    with open_store(on_the_web) as opened:
        os.utime(image, (1, 1))  # the same bytes under another ETag, as from a mirror
        assert opened.read_bytes("noise0") == files["noise0"]
        add_file(store, "new", b"added")
        copy(str(store), str(image))
        with pytest.raises(OSError, match="open it again"):
            opened.read_bytes("noise2")


@pytest.mark.usefixtures("only_on_demand")
def test_sftp_knows_its_server_and_connects_again(place, store, ssh_server, files):
    to, folder = place("sftp")
    copy(str(store), to)
    settings = ssh_server.home / ".ssh"
    (settings / "id_ed25519").rename(settings / "other")
    assert_one_line(sqstore("ls", to, status=1), "no key to log in with")
    (settings / "config").write_text(
        f"Host backup\n HostName {HOST}\n Port {ssh_server.port}\n IdentityFile ~/.ssh/other\n"
    )
    with open_store(f"sftp://backup{folder}") as opened:
        ssh_server.cut_connections()
        assert opened.read_bytes("noise0") == files["noise0"]
        ssh_server.is_up = False
        ssh_server.cut_connections()
        with pytest.raises(OSError, match="gave up"):
            opened.read_bytes("noise2")
    ssh_server.is_up = True
    (settings / "known_hosts").write_text(
        f"[{HOST}]:{ssh_server.port} {(settings / 'id_ed25519.pub').read_text()}"
    )
    assert_one_line(sqstore("ls", f"sftp://backup{folder}", status=1), "not the one in known_hosts")
    (settings / "known_hosts").unlink()
    assert_one_line(sqstore("ls", to, status=1), "not in known_hosts")


@pytest.mark.parametrize("where", ["starting", "sending", "receiving"])
def test_sftp_gives_up_wherever_it_is_stuck(where, ssh_server, tmp_path, monkeypatch):
    def until_cut(is_cut):
        deadline = time.monotonic() + 30
        while not is_cut():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        raise EOFError

    with closing(Server(Url(f"sftp://{HOST}:{ssh_server.port}{tmp_path}"))) as server:
        if where != "starting":
            server.sizes("")
        method = {"starting": "invoke_subsystem", "sending": "send", "receiving": "recv"}[where]

        def stuck(channel, _):
            until_cut(lambda: channel.closed)

        monkeypatch.setattr(paramiko.Channel, method, stuck)
        monkeypatch.setattr("squashfs_py.host.remote.server._MOST_TRIES", 1)
        monkeypatch.setenv("SQ_REMOTE_TIMEOUT", "1.5")
        with pytest.raises(OSError, match="does not answer"):
            server.sizes("")


def test_sftp_waits_its_turn_on_a_slow_line(ssh_server, tmp_path, monkeypatch):
    (tmp_path / "x").write_bytes(bytes(1 << 20))
    read_packet = sftp._Client._read_packet
    monkeypatch.setattr(sftp, "_CONNECTIONS", 1)
    monkeypatch.setattr("squashfs_py.host.remote.server._MOST_TRIES", 1)
    with closing(Server(Url(f"sftp://{HOST}:{ssh_server.port}{tmp_path}"))) as server:
        server.sizes("")
        monkeypatch.setenv("SQ_REMOTE_TIMEOUT", "3")
        monkeypatch.setattr(sftp._Client, "_read_packet", lambda ftp: time.sleep(0.02) or read_packet(ftp))
        with ThreadPoolExecutor(3) as pool:
            assert [
                len(each.data) for each in pool.map(lambda _: server.read("x", 0, 1 << 20), range(3))
            ] == [1 << 20] * 3


def test_sftp_takes_a_failure_to_close_for_one_to_write(ssh_server, tmp_path, monkeypatch):
    def fail_to_close(ftp, kind, *arguments):
        reply = paramiko.SFTPClient._request(ftp, kind, *arguments)
        if kind == paramiko.sftp.CMD_CLOSE:
            raise OSError("Failure")
        return reply

    monkeypatch.setattr(sftp._Client, "_request", fail_to_close)
    with closing(Server(Url(f"sftp://{HOST}:{ssh_server.port}{tmp_path}"))) as server:
        with pytest.raises(OSError, match="may be full"):
            server.write("x", [b"data"], 4)
    assert not os.listdir(tmp_path)


def test_a_missing_proxy_command_is_not_a_missing_store(ssh_server):
    (ssh_server.home / ".ssh/config").write_text("ProxyCommand /no/such/program\n")
    with pytest.raises(OSError, match="ProxyCommand"):
        open_store(f"sftp://{HOST}:{ssh_server.port}/x")


def test_sftp_reports_a_full_disk(ssh_server, store, tmp_path):
    (tmp_path / "small").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=1M", "small", tmp_path / "small")
    try:
        to = f"sftp://{HOST}:{ssh_server.port}{tmp_path}/small/store"
        assert_one_line(sqstore("copy", store, to, status=1), "may be full")
        assert_one_line(sqstore("ls", to, status=1), "has not finished")
    finally:
        run("umount", "--lazy", tmp_path / "small")


@pytest.mark.parametrize(
    "url",
    [
        "http://me:SECRET@{host}/x.sqs",
        "http://SECRET@{host}/x.sqs",
        "http://me:[SECRET]@{host}/x.sqs",
        "simplecache::http://me:SECRET@{host}/x.sqs",
        "HTTP://{host}/x.sqs?token=SECRET",
        "http://{host}/x.sqs?a=SECRET&b=me@SECRET",
        "sftp://me:SECRET@{host}/x",
        "sftp://me:a/SECRET@{host}/x",
        "sftp://me:a@SECRET@{host}/x",
        "s3://key:SECRET@bucket/x",
    ],
)
def test_credentials_are_never_shown(url, isolated, tmp_path, store):
    url = url.format(host=f"{HOST}:{free_port()}")
    for words, status in (
        (["ls", url], 1),
        (["copy", store, url], 1),
        (["compact", url], 1),
        (["check", "x", url], 2),
    ):
        done = sqstore(*words, status=status)
        assert "***" in done.stderr and "SECRET" not in done.stdout + done.stderr
    with pytest.raises(OSError) as raised:
        open_store(url)
    assert "SECRET" not in f"{raised.value} {raised.value!r} {raised.value.__cause__}"


def test_nor_in_other_places(tmp_path):
    assert Url("http://[::1]/x?mail=a@b&signature=SECRET") == "http://[::1]/x?***"
    assert_one_line(run("sqpack", f"http://me:SECRET@{HOST}/x.tar", tmp_path / "new", status=1), "//***@")


def test_urls_that_look_alike_stay_apart():
    first, second = (Url(f"https://{HOST}/get?id={number}") for number in range(2))
    assert first == second and distinct(first) != distinct(second)
    assert pickle.loads(pickle.dumps(first)).whole == first.whole
    assert Url(f"sftp://me@{HOST}:22/a@b") == f"sftp://me@{HOST}:22/a@b"


def test_threads_in_line_behind_a_failing_server_share_its_error(in_s3, proxy, files):
    filesystem = fsspec.filesystem("sq", store=in_s3, skip_instance_cache=True)
    requests, all_ask = [], threading.Barrier(6)

    def refuse(request, forward):
        requests.append(request.line)
        time.sleep(0.3)
        return s3_error(403, "AccessDenied")

    def fail(_):
        all_ask.wait(30)
        with pytest.raises(OSError, match="403"):
            filesystem.ls("/")

    proxy.meddle = refuse
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(fail, range(6)))
    assert len(requests) == len(set(requests))
    proxy.meddle = pass_on
    name = next(iter(files))
    assert filesystem.cat_file(name) == files[name]
