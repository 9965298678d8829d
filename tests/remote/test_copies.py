"""Copying to and from images and remote stores, and reading them in each way."""

import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from itertools import count
from random import Random

import fsspec
import pytest

from squashfs_py import open_store
from squashfs_py.crypto.password import Password
from squashfs_py.errors import BusyError, PasswordError, StoreError
from squashfs_py.host.disk import Disk
from squashfs_py.host.objects import UNFINISHED
from squashfs_py.host.remote.local import Local
from squashfs_py.offline.copy import to_remote
from squashfs_py.offline.copy.places import open_destination
from squashfs_py.offline.copy.run import copy
from squashfs_py.offline.passwords import Passwords
from squashfs_py.store.remote import lease
from squashfs_py.store.remote.contents import PACK, Contents, Part
from squashfs_py.store.remote.manifest import Place
from squashfs_py.store.remote.uploads import UploadedPacks, Uploads
from tests.mount.asking import sqstore
from tests.remote.reading import add_file, assert_holds, assert_sound
from tests.support import BIN, assert_one_line, run, store_size, wait_until
from tools import read_store
from tools.passwords import cheap_passwords
from tools.servers import s3
from tools.servers.process import HOST
from tools.servers.proxy import Message, pass_on

KINDS = "image", "s3", "s3 image", "sftp", "sftp image"


def objects(server, url):
    return {name: each["size"] for name, each in server.files.find(url, detail=True).items()}


def uploaded(proxy):
    return sum(up for _, up, _ in proxy.seen)


@pytest.mark.parametrize("kind", KINDS)
def test_there_again_and_back(kind, place, store, files, tmp_path):
    to, _ = place(kind)
    sqstore("copy", store, to)
    add_file(store, "new", b"added")
    sqstore("copy", store, to)
    assert_holds(to, files | {"new": b"added"})
    assert_sound(to)
    sqstore("copy", to, tmp_path / "back")
    add_file(tmp_path / "back", "own", b"it is writable again")
    assert_holds(tmp_path / "back", files | {"gone": b"only in the snapshot"}, at="monday")
    assert_sound(tmp_path / "back")
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.parametrize("kind", ["image", "s3"])
def test_every_command_that_reads(kind, place, store, files, tmp_path):
    to, _ = place(kind)
    sqstore("copy", store, to)
    for words in ("ls", "-R", "--json"), ("cat", "notes/1.txt"), ("diff", "monday"):
        assert sqstore(words[0], to, *words[1:]).stdout == sqstore(words[0], store, *words[1:]).stdout
    assert "monday" in sqstore("snapshot", "list", to).stdout
    assert sqstore("cat", to, "gone", "--at", "monday").stdout == "only in the snapshot"
    status = json.loads(sqstore("status", to, "--json").stdout)
    assert (status["store"], status["snapshots"], status["parity_percent"]) == (to, 1, 1)
    assert abs(status["stored_bytes"] - store_size(store)) < 100_000
    assert sqstore("stats", to, "--html", tmp_path / "page.html").stdout
    assert "sound" in sqstore("check", to).stdout
    for _ in range(2):
        sqstore("extract", to, tmp_path / "out", "--force")
    assert {name: (tmp_path / "out" / name).read_bytes() for name in files} == files


@pytest.mark.parametrize("kind", ["image", "s3"])
def test_whatever_would_write_is_refused(kind, place, store, tmp_path, monkeypatch):
    to, _ = place(kind)
    copy(str(store), to)
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    for words in (
        ["compact"],
        ["repair"],
        ["protect"],
        ["recompress", "--profile=fast"],
        ["snapshot", "create"],
    ):
        assert_one_line(sqstore(*words, to, status=1), to, "is only read")
    assert_one_line(run("sqpack", store / "packs", to, status=1), to, "is only read")
    with pytest.raises(StoreError, match="is only read"):
        open_store(to, "w")
    assert os.listdir() == []


def test_an_image_is_not_extracted_over(place, store):
    to, image = place("image")
    copy(str(store), to)
    assert_one_line(sqstore("extract", to, "--tar", to, "--force", status=1), "the store itself")
    assert_sound(image)


def test_an_image_has_no_dead_space_and_keeps_its_mode(place, store, files):
    to, image = place("image")
    copy(str(store), to)
    image.chmod(0o644)
    with open_store(store, "w") as opened:
        opened.delete_snapshot("monday")
        opened.remove("noise0")
    with open_store(to) as before:
        copy(str(store), to)
        assert before.read_bytes("noise0") == files["noise0"]
    sqstore("compact", store)
    assert image.stat().st_size <= store_size(store) and image.stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize("kind", ["image", "s3"])
@pytest.mark.parametrize("is_source_plain", [True, False])
def test_encrypted(kind, is_source_plain, place, tmp_path, s3_server):
    (to, image), source = place(kind), str(tmp_path / "source")
    content = Random(5).randbytes(5000)
    with cheap_passwords():
        add_file(source, "a-secret-name", content, password=None if is_source_plain else "one")
        for _ in range(2):
            copy(source, to, encrypt=is_source_plain, password=Password("one"))
        stored = image.read_bytes() if image else b"".join(map(s3_server.files.cat, objects(s3_server, to)))
        assert content[:20] not in stored and b"a-secret-name" not in stored
        assert_holds(to, {"a-secret-name": content}, password="one")
        assert_sound(to, Password("one"))
        assert len(Passwords(to, Password("one")).slots) == 1
        copy(to, str(tmp_path / "back"), encrypt=True, password=Password("one"))
        assert_holds(tmp_path / "back", {"a-secret-name": content}, password="one")
        for password in None, "another":
            with pytest.raises(PasswordError):
                open_store(to, password=password)
        if not is_source_plain:
            Passwords(source, Password("one")).change(Password("two"))
            copy(source, to, password=Password("two"))
            assert_sound(to, Password("two"))
            with pytest.raises(PasswordError):
                open_store(to, password="one")


def test_a_plain_one_is_refused_to_whoever_gives_a_password(in_s3):
    with pytest.raises(PasswordError, match="is not encrypted"):
        open_store(in_s3, password="any")


def test_a_second_copy_sends_what_is_new_and_a_third_nothing(in_s3, store, proxy, s3_server):
    add_file(store, "new", b"added")
    assert copy(str(store), in_s3).bytes_sent == uploaded(proxy) < 50_000
    before = objects(s3_server, in_s3)
    copy(str(store), in_s3)
    assert objects(s3_server, in_s3) == before


@pytest.mark.usefixtures("only_on_demand")
def test_a_reader_outlives_a_copy_and_the_space_returns_later(in_s3, store, files, s3_server, monkeypatch):
    with open_store(store, "w") as opened:
        opened.delete_snapshot("monday")
        for seed in range(3):
            opened.remove(f"noise{seed}")
    with open_store(in_s3) as reader:
        copy(str(store), in_s3)
        assert reader.read_bytes("noise0") == files["noise0"]
        monkeypatch.setattr(to_remote, "KEPT_SECONDS", 0)
        copy(str(store), in_s3)
        assert sum(objects(s3_server, in_s3).values()) < 150_000
        with pytest.raises(OSError, match="open it again"):
            reader.read_bytes("noise2")
    assert_sound(in_s3)


def test_parity_follows_the_source(in_s3, store, s3_server, monkeypatch):
    monkeypatch.setattr(to_remote, "KEPT_SECONDS", 0)
    for percent in 10, 0:
        sqstore("protect", store, "--parity", percent)
        copy(str(store), in_s3)
        parity = sum(size for name, size in objects(s3_server, in_s3).items() if name.endswith(".parity"))
        assert 33_000 * percent <= parity <= 42_000 * percent
        assert_sound(in_s3)


def test_a_copy_that_is_cut_off_at_any_write_leaves_the_old_state_or_the_new(in_s3, store, files, proxy):
    add_file(store, "new", b"added")
    for allowed in range(100):
        left = [allowed]

        def cut_off(request, forward, left=left):
            if (request.line.startswith("PUT") and b"sqpycopy" not in request.body[:8]) or _commits(request):
                left[0] -= 1
                if left[0] < 0:
                    return Message("403")
            return forward(request)

        proxy.meddle = cut_off
        try:
            copy(str(store), in_s3)
            break
        except OSError:
            with open_store(in_s3) as opened:
                assert not opened.exists("new")
    assert allowed > 4
    assert_holds(in_s3, files | {"new": b"added"})
    assert_sound(in_s3)


def _commits(request):
    return request.body.startswith(b"sqpycopy") and request.body[20] > 1


def test_a_killed_first_copy_is_no_store_and_is_resumed(store, s3_url, proxy, files):
    has_packs, may_go = threading.Event(), threading.Event()

    def hold_the_table(request, forward):
        if ".contents" in request.line:
            has_packs.set()
            return may_go.wait(30) and None
        return forward(request)

    proxy.meddle = hold_the_table
    with subprocess.Popen([BIN / "sqstore", "copy", store, s3_url]) as first:
        try:
            assert has_packs.wait(60)
            wait_until(lambda: uploaded(proxy) > 3_300_000)
            assert_one_line(sqstore("copy", store, s3_url, status=1), "another copy", first.pid)
        finally:
            first.kill()
    may_go.set()
    proxy.meddle = pass_on
    assert_one_line(sqstore("ls", s3_url, status=1), "has not finished")
    assert copy(str(store), s3_url).bytes_sent < 100_000
    assert_holds(s3_url, files)
    assert_sound(s3_url)


@pytest.mark.parametrize("kind", ["image", "s3", "sftp"])
def test_one_copy_at_a_time(kind, place, store):
    to, _ = place(kind)
    with closing(open_destination(to, None)), pytest.raises(BusyError, match="another copy"):
        copy(str(store), to)
    copy(str(store), to)


def test_the_claim_of_another_machine_runs_out_and_its_copy_cannot_commit(in_s3, store, files, monkeypatch):
    older = shutil.copytree(store, store.with_name("older"))
    add_file(older, "late", b"from the copy that stalled")
    add_file(store, "new", b"added")
    publish = to_remote.ToRemote.publish

    def stall(self, *arguments):
        monkeypatch.setattr(to_remote.ToRemote, "publish", publish)
        monkeypatch.setattr(lease, "_machine", lambda: b"another!")
        with pytest.raises(BusyError, match="from another machine"):
            copy(str(store), in_s3)
        monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0)
        copy(str(store), in_s3)
        publish(self, *arguments)

    monkeypatch.setattr(to_remote.ToRemote, "publish", stall)
    with pytest.raises(BusyError, match="has changed nothing"):
        copy(str(older), in_s3)
    assert_holds(in_s3, files | {"new": b"added"})
    assert_sound(in_s3)


def test_a_claim_is_renewed(s3_url, proxy, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.05)
    with closing(open_destination(s3_url, None)):
        wait_until(lambda: sum(line.startswith("PUT") for line, *_ in proxy.seen) > 2)


def test_a_write_between_looking_and_replacing_is_noticed(in_s3, store, proxy, s3_server):
    def slip_in(request, forward):
        if request.line.startswith("PUT"):
            s3_server.files.pipe(f"{in_s3}/manifest", b"someone else's")
        return forward(request)

    proxy.meddle = slip_in
    with pytest.raises(BusyError):
        copy(str(store), in_s3)
    assert s3_server.files.cat(f"{in_s3}/manifest") == b"someone else's"


def test_what_a_killed_copy_left_unfinished_goes_and_nothing_else(place, store):
    to, folder = place("sftp")
    folder.mkdir()
    (folder / "manifest.json").touch()
    with pytest.raises(StoreError, match="neither empty"):
        copy(str(store), to)
    (folder / "manifest.json").rename(folder / f"manifest.0123abcd{UNFINISHED}")
    copy(str(store), to)
    assert sorted(os.listdir(folder)) == ["index", "manifest", "packs"]


def test_an_image_over_sftp_is_private_keeps_its_mode_and_leaves_no_scraps(place, store):
    to, image = place("sftp image")
    copy(str(store), to)
    assert image.stat().st_mode & 0o777 == 0o600
    image.chmod(0o640)
    for ending in f".0123abcd{UNFINISHED}", f".mine{UNFINISHED}":
        image.with_name(image.name + ending).touch()
    copy(str(store), to)
    assert image.stat().st_mode & 0o777 == 0o640
    assert [path.name for path in image.parent.glob("*.sqs.*")] == [f"{image.name}.mine{UNFINISHED}"]


@pytest.mark.parametrize("step", ["_create", "_sizes", "_rename"])
def test_a_writer_that_stalls_cannot_replace_what_another_has_since(step, tmp_path, impatient):
    slow, quick = (Local(str(tmp_path), Disk()) for _ in range(2))
    quick.write("x", [b"old"], 3)
    version, go_on = quick.version("x"), getattr(slow, step)

    def stall(*arguments):
        setattr(slow, step, go_on)
        assert quick.replace("x", version, [b"quick"], 5)
        return go_on(*arguments)

    setattr(slow, step, stall)
    assert not slow.replace("x", version, [b"slow"], 4)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"quick"]


def test_a_commit_whose_reply_is_lost_counts_though_the_next_copy_has_begun(in_s3, store, files, proxy):
    add_file(store, "new", b"added")
    following = []

    def lose_the_reply(request, forward):
        reply = forward(request)
        if not _commits(request):
            return reply
        proxy.meddle = pass_on
        following.append(open_destination(in_s3, None))
        return None

    proxy.meddle = lose_the_reply
    try:
        assert copy(str(store), in_s3).changed
    finally:
        following[0].close()
    assert_holds(in_s3, files | {"new": b"added"})


def test_a_write_that_is_tried_again_looks_again(in_s3, store, proxy, s3_server):
    """The server may take a condition, and ignore it."""
    writes = []

    def slip_in(request, forward):
        if request.line.startswith("PUT"):
            writes.append(request)
            s3_server.files.pipe(f"{in_s3}/manifest", b"someone else's")
            return Message("503")
        return forward(request)

    proxy.meddle = slip_in
    with pytest.raises(BusyError):
        copy(str(store), in_s3)
    assert len(writes) == 1


def test_a_late_pack_of_a_copy_that_lost_its_claim_is_not_taken_up(tmp_path):
    bucket, held = Local(str(tmp_path), Disk()), Contents({Part(PACK, 5): Place(1, 1)})
    for number in 4, 5, 6:
        bucket.write(Part(PACK, number).object(1), [b"x"], 1)
    with closing(Uploads(bucket, held, 0, lambda: None)) as uploads:
        assert UploadedPacks(uploads).numbers() == [5, 6]


@pytest.mark.parametrize("kind", ["image", "sftp"])
def test_what_is_not_its_copy_is_left_alone(kind, place, store, tmp_path):
    add_file(tmp_path / "other", "name", b"of another store")
    to, local = place(kind)
    copy(str(tmp_path / "other"), to)
    sqstore("copy", store, to, status=1)
    assert_holds(to, {"name": b"of another store"})
    to, local = place(kind)
    file = local if kind == "image" else local / "letter"
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(b"dear")
    assert_one_line(sqstore("copy", store, to, status=1), to)
    assert [path.read_bytes() for path in file.parent.glob(f"{file.name}*")] == [b"dear"]
    assert not (file.parent / "manifest").exists()


def test_an_image_is_resumed_after_a_full_disk(place, store, files):
    class Full(Disk):
        def create(self, path):
            if "/image" in path:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().create(path)

    to, image = place("image")
    with pytest.raises(OSError, match="No space"):
        copy(str(store), to, disk=Full())
    assert not image.exists()
    assert copy(str(store), to).records == 0
    assert_holds(to, files)
    assert_sound(to)


def test_an_image_is_old_or_new_whichever_call_to_the_disk_fails(tmp_path):
    class Failing(Disk):
        def __init__(self, left):
            self.left = left

        def __getattribute__(self, name):
            if name in ("create", "write", "sync", "sync_folder", "rename"):
                self.left -= 1
                if self.left < 0:
                    raise OSError(errno.EIO, "it has failed")
            return super().__getattribute__(name)

    source, image = str(tmp_path / "source"), tmp_path / "x.sqs"
    add_file(source, "name", b"old")
    copy(source, str(image))
    old = image.read_bytes()
    add_file(source, "name", b"new")
    for calls in count():
        with suppress(OSError):
            copy(source, str(image), disk=Failing(calls))
            break
        if image.read_bytes() == old:
            copy(source, str(image))
        assert_holds(image, {"name": b"new"})
        assert_sound(image)
        image.write_bytes(old)
    assert calls > 20 and sorted(os.listdir(tmp_path)) == ["source", "x.sqs"]


def test_a_large_image_goes_up_in_parts(place, store, proxy, monkeypatch):
    monkeypatch.setattr("squashfs_py.host.remote.s3._PART_SIZE", 5 << 20)
    add_file(store, "large", Random(9).randbytes(8 << 20))
    to, _ = place("s3 image")
    copy(str(store), to)
    assert sum("partNumber" in line for line, *_ in proxy.seen) == 3
    assert_sound(to)


def test_a_remote_store_is_read_wherever_its_objects_go(in_s3, s3_server, web_server, files, store, tmp_path):
    folder = web_server.top / os.urandom(6).hex()
    s3_server.files.get(in_s3, str(folder), recursive=True)
    for place in folder, f"file://{folder}", f"http://{HOST}:{web_server.port}/{folder.name}/":
        assert_holds(place, files)
    assert read_store.main([str(folder), str(tmp_path / "out")]) == 0
    assert (tmp_path / "out/noise1").read_bytes() == files["noise1"]
    add_file(store, "new", b"added")
    copy(str(store), str(folder))
    assert_holds(folder, files | {"new": b"added"})


def test_a_stores_own_folder_is_read_through_a_url(store, s3_url, s3_server, files):
    s3_server.files.put(str(store), s3_url, recursive=True)
    assert_holds(s3_url, files)
    assert_sound(s3_url)
    assert_one_line(sqstore("copy", store, s3_url, status=1), "own folder")


def test_any_other_protocol(store, files):
    url = f"memory://{time.time_ns()}/store"
    copy(str(store), url)
    assert_holds(url, files)
    fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.mark.parametrize("kind", ["image", "s3", "sftp", "web"])
def test_through_fsspec(kind, place, store, files, request):
    to = request.getfixturevalue("on_the_web") if kind == "web" else place(kind)[0]
    if kind != "web":
        copy(str(store), to)
    with fsspec.open(f"sq://notes/3.txt::{to}") as file:
        assert file.read() == files["notes/3.txt"]
    filesystem = pickle.loads(pickle.dumps(fsspec.url_to_fs(f"sq://::{to}")[0]))
    assert len(filesystem.glob("notes/*.txt")) == 20 and not filesystem.exists("gone")
    with pytest.raises(StoreError, match="is only read"):
        filesystem.pipe("new", b"x")
    with pytest.raises(FileNotFoundError):
        fsspec.filesystem("sq", store=f"{to}-none").ls("/")


def test_options_reach_other_processes_in_a_pickle(in_s3, files, proxy, monkeypatch):
    options = {"key": s3.KEY, "secret": s3.SECRET, "endpoint_url": f"http://{HOST}:{proxy.port}"}
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    pickled = pickle.dumps(fsspec.url_to_fs(f"sq://::{in_s3}", s3=options)[0])
    program = """if True:
        import os, pickle, sys
        filesystem = pickle.load(sys.stdin.buffer)
        filesystem.cat("noise0")
        if child := os.fork():
            assert os.waitpid(child, 0)[1] == 0
        os.write(1, filesystem.cat("noise2")[:100])
    """
    done = run(sys.executable, "-c", program, input=pickled, text=False)
    assert (done.stdout, done.stderr) == (files["noise2"][:100] * 2, b"")


@pytest.mark.parametrize(
    ("url", "package", "extra"),
    [
        ("s3://bucket/x", "s3fs", "s3"),
        (f"sftp://{HOST}:9/x", "paramiko", "sftp"),
        (f"http://{HOST}:9/x", "aiohttp", "http"),
    ],
)
def test_a_missing_extra_is_named(url, package, extra, isolated, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    for module in "s3", "sftp", "web":
        monkeypatch.delitem(sys.modules, f"squashfs_py.host.remote.{module}", raising=False)
    assert_one_line(sqstore("ls", url, status=1), f"squashfs-py[{extra}]")


def test_an_image_needs_no_extra(store, tmp_path):
    program = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["fsspec", "s3fs", "aiohttp", "paramiko"]))
        from squashfs_py.cli.sqstore import main
        sys.exit(main(["copy", *sys.argv[1:]]) or main(["check", sys.argv[2]]))
    """
    assert "sound" in run(sys.executable, "-c", program, store, tmp_path / "x.sqs").stdout
