"""`sqstore extract`."""

import argparse
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from stat import S_ISREG
from typing import BinaryIO

from sqcodecs import console

from ..offline.extract import extract, without_repeated_data
from ..offline.paths import select
from ..store.store import Store
from ..store.tuning import tune_process
from .sqstore import INCOMPLETE, warn

EXAMPLES = """
    sqstore extract store/ copy/
    sqstore extract store/ copy/ docs src/main.c     makes copy/docs and copy/src/main.c
    sqstore extract store/ tree.tar --tar
    sqstore extract store/ --tar | sqfstar image.sqfs
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dest", metavar="DEST", nargs="?", help="a folder; with --tar a file, or - (the default) for stdout")
    add("paths", metavar="PATH", nargs="*", help="only these files and folders")
    add("--tar", action="store_true", help="write a tar stream")
    add("-f", "--force", action="store_true", help="replace files that exist")
    add("-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)")


def run(args: argparse.Namespace) -> int:
    to_stdout = args.dest in (None, "-")
    if to_stdout and not args.tar:
        args.parser.error("there is nowhere to extract to; name a folder as DEST, or use --tar for a stream")
    if to_stdout and sys.stdout.isatty():
        args.parser.error("a tar stream is not for a terminal; pipe it, or name a file as DEST")
    status = 0

    def complain(path: bytes, reason: str) -> None:
        nonlocal status
        status = INCOMPLETE
        warn(f"{os.fsdecode(path) or '.'}: {reason}")

    tune_process()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too leaves no partial file
    paths = list(map(os.fsencode, args.paths))
    with Store(args.store) as store:
        nodes = select(store, paths)
        with console.progress("extracting", _total(store, paths) if sys.stderr.isatty() else None) as advance:
            if args.tar:
                from ..offline.extract_tar import write_tar

                with _tar_output(None if to_stdout else args.dest, args.force) as output:
                    write_tar(store, nodes, output, complain, jobs=args.jobs, advance=advance)
            else:
                extract(store, nodes, args.dest, complain, force=args.force, jobs=args.jobs, advance=advance)
    return status


def _total(store: Store, paths: list[bytes]) -> int:
    inodes = (node.inode for node in without_repeated_data(select(store, paths)))
    return sum(inode.held for inode in inodes if inode.links and S_ISREG(inode.mode))


@contextmanager
def _tar_output(path: str | None, force: bool) -> Iterator[BinaryIO]:
    from sqcodecs.output.file import is_device_or_pipe, new_file

    if path is None:
        yield sys.stdout.buffer
    elif os.path.isdir(path):
        raise IsADirectoryError(0, "is a folder; with --tar, name a file or -", path)
    else:
        with open(path, "wb") if is_device_or_pipe(path) else new_file(path, force) as output:
            yield output
