"""What the commands say when a URL or an image is put in the wrong place, or a copy runs out of room."""

import os
from random import Random

import pytest

from tests.remote.reading import add_file, assert_holds, spoil
from tests.scenarios.conftest import small_disk  # noqa: F401
from tests.support import assert_one_line, run

URL = "http://reader:hush@127.0.0.1:9/place"


@pytest.mark.parametrize(
    "line",
    [
        "sqstore extract store URL",
        "sqstore extract store URL --tar",
        "sqstore stats store --html URL",
        "sqpack URL new",
        "sqmount new URL",
        "sqmount -u URL",
    ],
)
def test_a_url_is_never_taken_for_a_local_path(line, store, tmp_path, isolated):
    done = run(*line.replace("URL", URL).split(), cwd=tmp_path, status=1)
    assert_one_line(done, "http://***@127.0.0.1:9/place: a URL will not do")
    assert os.listdir(tmp_path) == ["store"]


def test_only_copy_makes_an_image(tmp_path):
    (tree := tmp_path / "tree").mkdir()
    assert_one_line(run("sqpack", tree, tmp_path / "a.sqs"), "will be a folder", "sqstore copy")
    assert not run("sqpack", tree, tmp_path / "a.sqs").stderr
    try:
        assert_one_line(run("sqmount", tmp_path / "typo.sqs", tree), "will be a folder")
    finally:
        run("sqmount", "-u", tree)


def test_the_ways_out_that_are_named_for_an_image_work(store, files, tmp_path):
    run("sqstore", "copy", store, image := tmp_path / "x.sqs")
    assert_one_line(run("sqpack", image, tmp_path / "new", status=1), "is a store's image", "sqstore copy")
    spoil(image, image.stat().st_size // 2, 300_000)
    advice = run("sqstore", "check", image, status=3).stderr
    assert "sqstore extract" in advice and "sqstore copy" not in advice and "--reread" not in advice
    run("sqstore", "extract", image, tmp_path / "rest", status=3)
    assert (tmp_path / "rest/notes/0.txt").read_bytes() == files["notes/0.txt"]


def test_help_offers_images_only_to_commands_that_read():
    for command, reads in ("snapshot list", True), ("snapshot create", False), ("repair", False):
        assert ("image or URL" in run("sqstore", *command.split(), "--help").stdout) == reads


def test_a_copy_does_not_go_into_the_store(store):
    for name in "backup", "packs/x.sqs":
        assert_one_line(run("sqstore", "copy", ".", name, cwd=store, status=1), "inside the store")
        assert not (store / name).exists()


@pytest.mark.parametrize("kind", ["folder", "image", "s3 image"])
def test_a_full_disk_is_named_and_the_copy_goes_on_later(kind, small_disk, place, tmp_path, monkeypatch):  # noqa: F811
    add_file(store := tmp_path / "store", "noise", noise := Random(0).randbytes(600_000))
    to = full = small_disk / ("x.sqs" if kind == "image" else "x")
    if kind == "s3 image":
        to, full = place(kind)[0], small_disk
        monkeypatch.setenv("TMPDIR", str(small_disk))
    run("mount", "-o", "remount,size=300k", small_disk)
    assert_one_line(run("sqstore", "copy", store, to, status=1), f"{full}: No space", "free some room")
    run("mount", "-o", "remount,size=4m", small_disk)
    run("sqstore", "copy", store, to)
    assert_holds(to, {"noise": noise})


@pytest.mark.parametrize("kind", ["folder", "image"])
def test_a_plain_copy_is_refused_as_that_and_not_for_the_password(kind, store, place, monkeypatch):
    run("sqstore", "copy", store, to := place(kind)[0])
    monkeypatch.setenv("SQ_PASSWORD", "secret")
    done = run("sqstore", "copy", store, to, "--encrypt", status=1)
    assert_one_line(done, f"{to}: is not encrypted, as this copy would be; copy to a new place")
