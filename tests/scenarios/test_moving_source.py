"""A file changes under sqpack. The source is a mount, so that each driver is one that reports the change."""

import os

import pytest

from squashfs_py.cli import sqpack
from squashfs_py.store.store import Store
from tools.powercut.promises import read_tree


def grow(path):
    with open(path, "ab") as file:
        file.write(b"more")


def shrink(path):
    os.truncate(path, 0)


@pytest.mark.parametrize(
    "change", [grow, shrink, os.unlink, None], ids=["grows", "shrinks", "vanishes", "unreadable"]
)
def test_it_is_named_and_the_rest_is_packed(mount, tmp_path, monkeypatch, capfd, change):
    for name in "before", "moving", "past":
        (mount / name).write_text(name)
    real_open = os.open

    def open_after_change(path, *arguments, **options):
        """sqpack has seen the file's size by now."""
        if path == b"moving":
            if change is None:
                raise PermissionError(13, "Permission denied")  # root could read anything
            change(mount / "moving")
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", open_after_change)
    assert sqpack.main([str(mount.path), str(tmp_path / "packed")]) == 3
    assert f"{mount / 'moving'}" in capfd.readouterr().err
    with Store(str(tmp_path / "packed")) as store:
        assert {path: entry.content for path, entry in read_tree(store).items()} == {
            "before": b"before",
            "past": b"past",
        }
