"""What the tests of images and remote stores ask of each."""

import os

from squashfs_py import open_store
from squashfs_py.offline.check.run import check


def contents_of(place, **options):
    with open_store(place, **options) as store:
        paths = (os.path.join(folder, name) for folder, _, names in store.walk() for name in names)
        return {path.lstrip("/"): store.read_bytes(path) for path in paths}


def assert_holds(place, files, **options):
    assert contents_of(place, **options) == files


def assert_sound(place, password=None):
    report = check(str(place), password=password)
    assert report.sound and not report.unprotected_bytes, vars(report)


def add_file(store, name, content, **options):
    with open_store(store, "w", profile="fast", **options) as opened:
        opened.write_bytes(name, content)


def spoil(path, offset, length=4096):
    with path.open("r+b") as file:
        old = os.pread(file.fileno(), length, offset)
        os.pwrite(file.fileno(), bytes(byte ^ 0xFF for byte in old), offset)
