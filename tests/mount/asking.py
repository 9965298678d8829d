"""Helpers for tests that look at a store beside its mount."""

from squashfs_py import open_store
from squashfs_py.offline.status.gather import gather_status


def status_of(store):
    return gather_status(str(store))


def snapshots_of(store):
    with open_store(store) as opened:
        return list(opened.list_snapshots())


def content_at(store, snapshot, path):
    with open_store(store, at=snapshot) as opened:
        return opened.read_bytes(path)
