"""Runs `sqpack` with and without a cluster."""

import os
import subprocess
from tempfile import NamedTemporaryFile

from tests.cluster.forked import Forked
from tests.support import BIN, run


def environment(patience=60):
    return os.environ | {
        "SOURCE_DATE_EPOCH": "0",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": f"{patience}s",
    }


def sqpack(*words, patience=60, status=0):
    with NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as err:
        process = Forked(["sqpack", *words], os.getcwd(), environment(patience), [out.name, err.name])
        try:
            done = subprocess.CompletedProcess(words, process.wait(), out.read(), err.read())
        finally:
            process.kill()
    assert done.returncode == status, done
    return done


def start_sqpack(*words, patience=60):
    command = ["timeout", "90", BIN / "sqpack", *words]
    return subprocess.Popen(
        command, env=environment(patience), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def assert_as_if_local(tree, store, *options):
    local = store.with_name("local")
    sqpack(tree, local, *options)
    run("diff", "-r", local, store)
