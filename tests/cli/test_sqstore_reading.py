"""`sqstore ls`, `cat`, `extract` and `stats`."""

import io
import json
import os
import random
import shutil
import stat
import subprocess
import tarfile
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from squashfs_py import open_store
from squashfs_py.cli.treemap import Box, divide
from squashfs_py.offline.extract import tar as extract_tar
from squashfs_py.offline.extract.folder import extract
from squashfs_py.offline.paths import select
from squashfs_py.store.store import Store
from tests.cli.stores import ODD_NAMES, damage, listing, packed, prose, rich_tree
from tests.support import BIN, assert_one_line, describe_tree, run, store_size

LONG = "docs/deep/" + "long" * 40


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return rich_tree(tmp_path_factory.mktemp("rich") / "source")


@pytest.fixture(scope="module")
def store(source):
    run("sqpack", source, source.with_name("store"), "--profile", "fast")
    return source.with_name("store")


@pytest.fixture
def damaged(tmp_path):
    big = random.Random(1).randbytes(2_200_000)
    store = packed(tmp_path, {"a": b"fine", "big": big, "z": b"fine too"}, "--profile", "fast")
    damage(store, "big")
    return store


def test_usage_errors_are_one_line(store, tmp_path):
    assert_one_line(run("sqstore", "extrat", store, status=2), "did you mean", "extract")
    assert_one_line(run("sqstore", "ls", store, "--jsn", status=2), "did you mean '--json'")
    assert_one_line(run("sqstore", "extract", store, status=2), "DEST")
    assert_one_line(run("sqstore", "recompress", store, status=2), "--profile")
    assert_one_line(run("sqstore", "ls", tmp_path, status=1), tmp_path, "not a store")
    assert_one_line(run("sqstore", "ls", store, "nothing", status=1), "nothing", "No such file")
    assert "sqstore ls -l" in run("sqstore", "ls", "--help").stdout


def test_ls(store, source):
    assert run("sqstore", "ls", store, "docs").stdout.split() == ["a.txt", "deep", "third"]
    assert run("sqstore", "ls", store, "-R", "/docs/deep/").stdout == LONG + "\n"
    fields = run("sqstore", "ls", "-l", store, "docs/a.txt").stdout.split()
    assert (
        fields[:3] == ["-rwsr-s--x", "3000000:77", "5000"] and fields[3].endswith("x") and fields[4] == "zstd"
    )
    text = run("sqstore", "ls", "-l", store).stdout
    assert "link -> docs/a.txt" in text and "240,300" in text and "\x1b" not in text
    assert len(text.splitlines()) == len(os.listdir(source))
    assert {os.fsencode(path): entry["mtime_ns"] for path, entry in listing(store).items()} == {
        path: entry["mtime"] for path, entry in describe_tree(source).items()
    }


def test_cat_follows_links_inside_the_store_and_fills_holes(store, source):
    done = run("sqstore", "cat", store, "link", "../../sparse", "absolute", "empty", text=False)
    assert done.stdout == b"".join((source / name).read_bytes() for name in ("link", "sparse", LONG))
    done = run("sqstore", "cat", store, "docs", "fifo", "nothing", "second", status=1)
    assert done.stdout == "linked" and len(done.stderr.splitlines()) == 3


def test_a_closed_pipe_ends_quietly(store):
    with subprocess.Popen(
        [BIN / "sqstore", "extract", store, "--tar"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.read(1)
        process.stdout.close()
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 141


def test_extract_restores_everything(store, source, tmp_path):
    run("sqstore", "extract", store, tmp_path / "out")
    assert describe_tree(tmp_path / "out") == describe_tree(source)
    assert (tmp_path / "out").stat().st_mtime_ns == source.stat().st_mtime_ns
    assert (tmp_path / "out/sparse").stat().st_blocks * 512 < 3 << 20
    run("sqstore", "extract", store, tmp_path / "out", "--force", "-j", "1")
    assert describe_tree(tmp_path / "out") == describe_tree(source)


def test_extract_by_path(store, source, tmp_path):
    run("sqstore", "extract", store, tmp_path / "out", LONG, "docs/third", "docs/deep", "link")
    found = describe_tree(tmp_path / "out")
    assert set(found) == {b"docs", b"docs/deep", LONG.encode(), b"docs/third", b"link"}
    assert found[b"docs"] == describe_tree(source)[b"docs"]
    assert found[b"docs/third"]["content"] == b"linked" and found[b"docs/third"]["links"] == 1
    assert_one_line(run("sqstore", "extract", store, tmp_path / "none", "link", "typo", status=1), "typo")
    assert not (tmp_path / "none").exists()


def test_extract_neither_overwrites_nor_follows_links(store, tmp_path):
    out, outside = tmp_path / "out", tmp_path / "outside"
    (out / "sparse").mkdir(parents=True)
    outside.mkdir()
    (outside / "victim").write_text("mine")
    (out / "docs").symlink_to(outside)
    (out / "empty").symlink_to(outside / "victim")
    os.link(outside / "victim", out / "second")
    before = describe_tree(outside)
    done = run("sqstore", "extract", store, out, status=3)
    assert len(done.stderr.splitlines()) == 4 and "--force" in done.stderr
    assert describe_tree(outside) == before and (out / "closed/first").exists()
    assert_one_line(run("sqstore", "extract", store, out, "--force", status=3), "sparse", "folder")
    assert os.listdir(outside) == ["victim"] and (outside / "victim").read_text() == "mine"
    assert (out / "docs/a.txt").exists() and (out / "second").read_text() == "linked"
    assert not [name for name in os.listdir(out) if name.startswith(".sq")]


def test_extract_spares_the_store(tmp_path):
    store = packed(tmp_path, {"store/index.db": b"not yours"})
    assert_one_line(run("sqstore", "extract", store, store / "packs", status=1), "inside")
    assert_one_line(run("sqstore", "extract", store, tmp_path, "--force", status=3), "store itself")
    assert run("sqstore", "cat", store, "store/index.db").stdout == "not yours"


def test_extract_as_a_plain_user(store, tmp_path):
    """Owners stay the user's, set-id bits go, and what was refused is said."""
    mine = tmp_path / "mine"
    shutil.copytree(store, mine / "store")
    run("chown", "-R", "4321:4321", mine)
    complaints = []
    previous = os.getcwd()
    os.chdir(mine)
    try:
        with Store("store") as opened:
            nodes = list(select(opened, []))
            extract(opened, nodes, "warm-up", pytest.fail)  # it imports what this user might not reach
            os.seteuid(4321)
            extract(opened, nodes, "out", lambda path, reason: complaints.append(path), jobs=1)
    finally:
        os.seteuid(0)
        os.chdir(previous)
    assert sorted(complaints) == [b"device", b"link"]
    program = (mine / "out/docs/a.txt").stat()
    assert (program.st_uid, stat.S_IMODE(program.st_mode)) == (4321, 0o751)
    assert (mine / "out/second").stat().st_nlink == 3


def test_extract_goes_deeper_than_a_path_can(tmp_path):
    path = "/".join(["folder-with-a-long-name"] * 200)
    with open_store(tmp_path / "store", "w") as store:
        store.mkdir(path, parents=True)
        store.write_bytes(path + "/leaf", b"deep")
        store.write_bytes("last", b"!")
    run("prlimit", "--nofile=100", BIN / "sqstore", "extract", tmp_path / "store", tmp_path / "out")
    assert run(
        "find",
        tmp_path / "out",
        "-type",
        "f",
        "-execdir",
        "/bin/cat",
        "{}",
        ";",
        env={"PATH": "/usr/bin:/bin"},
    ).stdout in ("deep!", "!deep")


def test_damage_is_named_and_leaves_no_partial_file(damaged, tmp_path):
    out = tmp_path / "out"
    assert_one_line(run("sqstore", "extract", damaged, out, status=3), "big", "damaged")
    assert sorted(os.listdir(out)) == ["a", "z"]
    (out / "big").write_text("the last good copy")
    run("sqstore", "extract", damaged, out, "--force", status=3)
    assert (out / "big").read_text() == "the last good copy" and len(os.listdir(out)) == 3
    done = run("sqstore", "extract", damaged, "--tar", status=3, text=False)
    assert tarfile.open(fileobj=io.BytesIO(done.stdout)).getnames() == [".", "a", "z"]
    assert_one_line(run("sqstore", "cat", damaged, "big", status=3), "big")


@pytest.mark.parametrize(
    "options", [["--xattrs", "--xattrs-include=*"], ["--xattrs", "--xattrs-include=*", "--acls"]]
)
def test_gnu_tar_restores_everything(store, source, tmp_path, options):
    assert_one_line(run("sqstore", "extract", store, "--tar", tmp_path / "t.tar", status=3), "socket")
    (tmp_path / "out").mkdir()
    done = run("tar", "xf", tmp_path / "t.tar", "-C", tmp_path / "out", "--warning=no-timestamp", *options)
    expected = describe_tree(source)
    del expected[b"socket"]
    assert describe_tree(tmp_path / "out") == expected and not done.stderr
    assert (tmp_path / "t.tar").stat().st_size < 5 << 20
    assert_one_line(run("sqstore", "extract", store, "--tar", tmp_path / "t.tar", status=1), "exists")


def test_sqfstar_takes_the_stream(store, source, tmp_path):
    stream = run("sqstore", "extract", store, "--tar", status=3, text=False).stdout
    run("sqfstar", "-comp", "lz4", "-processors", "1", tmp_path / "image", input=stream, text=False)
    run("unsquashfs", "-processors", "1", "-d", tmp_path / "out", tmp_path / "image")
    found, expected = describe_tree(tmp_path / "out"), describe_tree(source)
    del expected[b"socket"]
    for key in "content", "mode", "owner", "same_as", "device":
        assert {name: found[name][key] for name in found} == {name: expected[name][key] for name in expected}


def test_a_large_member_is_not_held_in_memory(store, source, monkeypatch):
    monkeypatch.setattr(extract_tar, "_HELD_IN_MEMORY", 1000)
    stream = io.BytesIO()
    with Store(str(store)) as opened:
        extract_tar.write_tar(opened, select(opened, [LONG.encode(), b"sparse"]), stream, pytest.fail)
    archive = tarfile.open(fileobj=io.BytesIO(stream.getvalue()))
    for name in LONG, "sparse":
        assert archive.extractfile(name).read() == (source / name).read_bytes()


def test_stats_add_up_and_the_estimates_are_near(tmp_path):
    noise = random.Random(5).randbytes(100_000)
    files = {
        "v1/data.bin": noise,
        "v1/copy.bin": noise,
        "v2/data.bin": noise + b"more",
        "notes": prose(1, 9000),
    }
    store = packed(tmp_path, files)
    stats = json.loads(run("sqstore", "stats", store, "--json").stdout)
    assert (stats["files"], stats["size"]) == (4, sum(map(len, files.values())))
    assert sum(stats["parts"].values()) == stats["stored"] == store_size(store)
    for table in "by_algorithm", "by_kind":
        assert sum(row["stored"] for row in stats[table].values()) == pytest.approx(
            stats["parts"]["data"], abs=2
        )
    assert set(stats["by_kind"]) == {".bin", "text"} and stats["by_directory"]["v1"]["files"] == 2
    assert stats["deduplication"]["size"] == 100_000
    assert stats["context"]["saved"] == pytest.approx(100_000, rel=0.02)

    with Store(str(store)), open_store(store, "w") as opened:  # the reader keeps the dead space in place
        for name in "v1/data.bin", "v1/copy.bin", "v2/data.bin":
            opened.remove(name)
    stats = json.loads(run("sqstore", "stats", store, "--json").stdout)
    run("sqstore", "compact", store)
    assert stats["stored"] - store_size(store) == pytest.approx(stats["parts"]["reclaimable"], rel=0.05)


def test_stats_of_an_empty_store(tmp_path):
    open_store(tmp_path / "store", "w").close()
    assert "0 files" in run("sqstore", "stats", tmp_path / "store", "--html", tmp_path / "page").stdout


def test_the_page_shows_names_as_text(store, tmp_path):
    assert "\x1b" not in run("sqstore", "stats", store, "--html", tmp_path / "page.html").stdout
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.update([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed((tmp_path / "page.html").read_text())
    assert "rect" in tags and not tags & {"img", "script", "src", "href", "onerror"}
    assert ODD_NAMES[3].decode() in "".join(texts) and "\\xff\\xfe" in "".join(texts)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=40))
def test_treemap_areas_follow_the_weights(weights):
    boxes = list(divide(Box(0, 0, 300, 200), sorted(weights, reverse=True)))
    areas = [box.width * box.height / 60_000 for box in boxes]
    assert areas == pytest.approx([weight / sum(weights) for weight in sorted(weights, reverse=True)])


def reads_all_ways(store, content, out):
    assert run("sqstore", "cat", store, "file", text=False).stdout == content
    run("sqstore", "extract", store, out)
    assert (out / "file").read_bytes() == content
    assert listing(store)["file"]["size"] == len(content)
    assert json.loads(run("sqstore", "stats", store, "--json").stdout)["size"] == len(content)
    with open_store(store) as opened:
        assert opened.read_bytes("file") == content


@pytest.mark.parametrize("driver", ["kernel"])
def test_beside_a_mount(mount, tmp_path):
    with (mount / "file").open("wb", buffering=0) as file:  # an open file stays a draft
        file.write(prose(1, 50_000))
        assert "draft:" in run("sqstore", "ls", "-l", mount.store).stdout
        reads_all_ways(mount.store, prose(1, 50_000), tmp_path / "out")
    assert_one_line(run("sqstore", "repair", mount.store, status=1), "sqmount -u")


@pytest.mark.parametrize("driver", ["kernel"])
def test_on_read_only_media(new_mount, tmp_path):
    """The medium is another store, mounted with `-o ro`."""
    packed(tmp_path / "medium", {"file": prose(1, 50_000)})
    run("sqpack", tmp_path / "medium", tmp_path / "store")
    medium = new_mount().start("ro")
    with pytest.raises(OSError, match="Read-only"):
        (medium / "store/probe").touch()
    reads_all_ways(medium / "store", prose(1, 50_000), tmp_path / "out")
    assert_one_line(run("sqstore", "compact", medium / "store", status=1), "Read-only")


@pytest.mark.parametrize("words", [("stats", "--html"), ("extract", "--tar")])
def test_an_output_file_harms_neither_the_store_nor_another_file(tmp_path, words):
    store = packed(tmp_path, {"a": b"fine"})
    command = "sqstore", words[0], store, words[1]
    (tmp_path / "alias").symlink_to(store / "packs")
    for target in store / "index.db", tmp_path / "alias/new":
        assert "inside the store" in run(*command, target, "-f", status=1).stderr
    (tmp_path / "old").write_text("mine")
    assert "-f" in run(*command, tmp_path / "old", status=1).stderr
    assert (tmp_path / "old").read_text() == "mine"
    run(*command, tmp_path / "old", "-f")
    assert (tmp_path / "old").read_bytes() == run(*command, "-", text=False).stdout
    run("sqstore", "check", store)


@pytest.mark.parametrize(("name", "way_out"), [("docs", "--tar - docs"), ("x.tar.gz", "| gzip")])
def test_a_misleading_name_for_a_tar_is_refused(store, tmp_path, name, way_out):
    assert way_out in run("sqstore", "extract", store, "--tar", name, cwd=tmp_path, status=2).stderr
    assert not os.listdir(tmp_path)


def test_every_reader_takes_every_shape_of_hole(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    for head in 0, 5:
        for tail in 0, 2, 4096, 5000:
            for hole_after in 0, 3, (1 << 20) + 700:
                with (source / f"{head}-{tail}-{hole_after}").open("wb") as file:
                    file.write(b"h" * head)
                    file.seek(2 << 20)
                    file.write(b"t" * tail)
                    file.truncate(file.tell() + hole_after)
    run("sqpack", source, tmp_path / "store")
    stream = run("sqstore", "extract", tmp_path / "store", "--tar", text=False).stdout
    run("sqfstar", "-comp", "lz4", "-processors", "1", tmp_path / "image", input=stream, text=False)
    run("unsquashfs", "-processors", "1", "-d", tmp_path / "squash", tmp_path / "image")
    run("tar", "x", "--one-top-level=gnu", cwd=tmp_path, input=stream, text=False)
    run("sqpack", "-", tmp_path / "again", input=stream, text=False)
    run("sqstore", "extract", tmp_path / "again", tmp_path / "ours")
    for name in "squash", "gnu", "ours":
        run("diff", "-r", source, tmp_path / name)
    with tarfile.open(fileobj=io.BytesIO(stream)) as archive:
        for path in source.iterdir():
            assert archive.extractfile(path.name).read() == path.read_bytes()
