"""Runs `sqpack` with and without a cluster."""

import os
import subprocess

from tests.support import BIN, run


def environment(patience=60):
    return os.environ | {
        "SOURCE_DATE_EPOCH": "0",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": f"{patience}s",
    }


def sqpack(*words, patience=60, **options):
    return run("sqpack", *words, env=environment(patience), **options)


def start_sqpack(*words, patience=60):
    command = ["timeout", "90", BIN / "sqpack", *words]
    return subprocess.Popen(
        command, env=environment(patience), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def assert_as_if_local(tree, store, *options):
    local = store.with_name("local")
    sqpack(tree, local, *options)
    run("diff", "-r", local, store)
