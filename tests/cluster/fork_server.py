"""Imports Dask once, which costs more than most runs. A line of JSON on stdin starts a command, or polls one."""

import gc
import json
import os
import sys

import dask.cli
import distributed.cli.dask_scheduler
import distributed.cli.dask_worker  # noqa: F401

import squashfs_py.cluster.encoders
import squashfs_py.offline.pack.run  # noqa: F401
from squashfs_py.cli import sqpack
from squashfs_py.cluster.build import this_build

assert "fsspec" not in sys.modules  # it reads its settings on import, and they must be a test's own
this_build()
gc.freeze()
for request in map(json.loads, sys.stdin):
    if isinstance(request, int):
        ended, status = os.waitpid(request, os.WNOHANG)
        print(json.dumps(os.waitstatus_to_exitcode(status) if ended else None), flush=True)
    elif child := os.fork():
        print(child, flush=True)
    else:
        sys.argv, folder, environment, outputs = request
        for number, path in enumerate([os.devnull, *outputs]):
            os.dup2(os.open(path, os.O_RDWR | os.O_APPEND), number)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        dask.config.refresh()
        sys.exit({"dask": dask.cli.run_cli, "sqpack": sqpack.main}[sys.argv[0]]())
