"""`sqstore stats`: the shares of paths, and why data did not shrink."""

import json
import random

import pytest

from squashfs_py import open_store
from squashfs_py.cli import sqpack, sqstore
from squashfs_py.store.store import Store
from tests.cli.stores import prose

NOISE = random.Random(5).randbytes(100_000)


def packed(folder, files, *options):
    for name, content in files.items():
        (folder / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "source" / name).write_bytes(content)
    assert sqpack.main([str(folder / "source"), str(folder / "store"), *options]) == 0
    return folder / "store"


@pytest.fixture
def stats(capsys):
    def ask(store, *words):
        capsys.readouterr()
        assert sqstore.main(["stats", str(store), "--json", *words]) == 0
        found = json.loads(capsys.readouterr().out)
        assert sum(found["parts"].values()) == found["stored"]
        assert sqstore.main(["stats", str(store), *words]) == 0
        assert capsys.readouterr().out.splitlines()[1] == (found["advice"] or "")
        return found

    return ask


def test_paths_share_a_record_and_a_base_evenly(tmp_path, stats):
    files = {"a/1": NOISE, "b/deep/1": NOISE, "c/1": NOISE + b"more", "d/text": prose(1, 90_000)}
    store = packed(tmp_path, files)
    whole, each = stats(store), {name: stats(store, name) for name in "abcd"}
    assert sum(each[name]["parts"]["data"] for name in "abc") == pytest.approx(100_000, rel=0.01)
    for name in "abc":
        assert 24_000 < each[name]["stored"] < 52_000
        assert each[name]["parts"]["data"] == pytest.approx(whole["by_directory"][name]["stored"], abs=1)
    assert (each["b"]["files"], each["b"]["directories"], each["b"]["size"]) == (1, 2, 100_000)
    assert list(each["b"]["by_directory"]) == ["b/deep"]
    assert stats(store, "d/text")["ratio"] == pytest.approx(each["d"]["ratio"], rel=0.05)

    several = stats(store, "d", "b/deep/1", "/b", "d/")
    assert several["files"] == 2 and list(several["by_path"]) == ["b", "d"]
    assert several["by_path"]["d"]["stored"] == pytest.approx(each["d"]["stored"], abs=2)
    assert stats(store, "/", "a") == whole


def test_a_file_pays_for_the_deleted_base_that_it_leans_on(tmp_path, stats):
    store = packed(tmp_path, {"old": NOISE})
    (tmp_path / "source/old").rename(tmp_path / "old")
    packed(tmp_path, {"new": NOISE + b"more"})
    packed(tmp_path, {}, "--delete")
    found = stats(store, "new")
    assert found["ratio"] < 1 and found["reasons"][0]["reason"] == "kept_bases"


def test_a_missing_path_is_named(tmp_path, capsys):
    assert sqstore.main(["stats", str(packed(tmp_path, {"a": b"a"})), "nowhere"]) == 1
    assert "nowhere: No such file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("reason", "files", "options"),
    [
        ("incompressible", {"a": NOISE}, ()),
        ("incompressible", {"a": NOISE}, ("--profile", "fast")),
        ("fast", {"a": prose(1, 200_000)}, ("--profile", "fast")),
        ("codec", {"a": prose(1, 200_000)}, ("--codec", "raw")),
        ("bookkeeping", {str(number): b"%d" % number for number in range(200)}, ()),
        ("little_repetition", {"a": bytes(byte & 63 for byte in NOISE)}, ()),
        (None, {"a": prose(1, 200_000)}, ()),
    ],
)
def test_the_reason_why_it_is_not_smaller(tmp_path, stats, reason, files, options):
    found = stats(packed(tmp_path, files, *options))
    assert [each["reason"] for each in found["reasons"]] == [reason] * bool(reason)


def test_drafts_and_dead_space_are_told_until_compact(tmp_path, stats):
    store = packed(tmp_path, {"noise": NOISE})
    with Store(str(store)), open_store(store, "w") as opened:  # the reader keeps the dead space in place
        opened.remove("noise")
        opened.write_bytes("text", prose(1, 200_000))
        opened.sync()
        assert {each["reason"] for each in stats(store)["reasons"]} == {"dead_space", "drafts"}
        assert "drafts" in stats(store, "text")["advice"]
    assert sqstore.main(["compact", str(store)]) == 0
    assert stats(store)["advice"] is None
