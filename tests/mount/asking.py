"""Helpers for tests that look at a store beside its mount."""

import io
from contextlib import chdir, redirect_stderr, redirect_stdout
from subprocess import CompletedProcess

from squashfs_py import open_store
from squashfs_py.cli.sqstore import main
from squashfs_py.offline.status.gather import gather_status


def sqstore(*words, status=0, cwd="."):
    """As `run`, but in this process, which saves starting one."""
    output, errors = io.TextIOWrapper(io.BytesIO(), write_through=True), io.StringIO()
    with chdir(cwd), redirect_stdout(output), redirect_stderr(errors):
        try:
            code = main(list(map(str, words)))
        except SystemExit as usage_error:
            code = usage_error.code
    assert code == status, errors.getvalue()
    return CompletedProcess(words, code, output.buffer.getvalue().decode(), errors.getvalue())


def status_of(store):
    return gather_status(str(store))


def snapshots_of(store):
    with open_store(store) as opened:
        return list(opened.list_snapshots())


def content_at(store, snapshot, path):
    with open_store(store, at=snapshot) as opened:
        return opened.read_bytes(path)
