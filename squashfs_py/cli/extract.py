"""`sqstore extract`."""

import argparse
import os
import signal
import sys
from stat import S_ISREG

from sqcodecs import console
from sqcodecs.output.file import is_device_or_pipe

from ..host.tuning import tune_process
from ..offline.extract.folder import extract, without_repeated_data
from ..offline.paths import find, select
from ..store.media import refuse_url
from ..store.store import Store
from .listing import add_at
from .output import output_file
from .sqstore import INCOMPLETE, warn

EXAMPLES = """
    sqstore extract store/ copy/
    sqstore extract store/ copy/ docs src/main.c     makes copy/docs and copy/src/main.c
    sqstore extract store/ tree.tar --tar
    sqstore extract store/ --tar - docs | tar t      only docs, as a stream
    sqstore extract store/ --tar | sqfstar -root-mode 755 image.sqfs
"""
_COMPRESSORS = {
    (".gz", ".tgz"): "gzip",
    (".xz", ".txz"): "xz",
    (".bz2", ".tbz", ".tbz2"): "bzip2",
    (".zst", ".tzst"): "zstd",
    (".lz4",): "lz4",
    (".sq",): "sqz compress",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dest", metavar="DEST", nargs="?", help="a folder; with --tar a file, or - (the default) for stdout")
    add("paths", metavar="PATH", nargs="*", help="only these files and folders")
    add("--tar", action="store_true", help="write a tar stream")
    add("-f", "--force", action="store_true", help="replace files that exist")
    add("-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)")
    add_at(parser)


def run(args: argparse.Namespace) -> int:
    to_stdout = args.dest in (None, "-")
    if to_stdout and not args.tar:
        args.parser.error("there is nowhere to extract to; name a folder as DEST, or use --tar for a stream")
    if to_stdout and sys.stdout.isatty():
        args.parser.error("a tar stream is not for a terminal; pipe it, or name a file as DEST")
    if not args.tar:
        refuse_url(args.dest, "name a local folder, or send the store with `sqstore copy`")
    status = 0

    def complain(path: bytes, reason: str) -> None:
        nonlocal status
        status = INCOMPLETE
        warn(f"{os.fsdecode(path) or '.'}: {reason}")

    tune_process()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too leaves no partial file
    paths = list(map(os.fsencode, args.paths))
    with Store(args.store, at=args.at, password=args.password) as store:
        if args.tar and not to_stdout:
            _check_tar_name(args, store)
        nodes = select(store, paths)
        with console.progress("extracting", _total(store, paths) if sys.stderr.isatty() else None) as advance:
            if args.tar:
                from ..offline.extract.tar import write_tar

                with output_file(args.dest or "-", args.store, args.force) as output:
                    write_tar(store, nodes, output, complain, jobs=args.jobs, advance=advance)
            else:
                extract(store, nodes, args.dest, complain, force=args.force, jobs=args.jobs, advance=advance)
    return status


def _total(store: Store, paths: list[bytes]) -> int:
    inodes = (node.inode for node in without_repeated_data(select(store, paths)))
    return sum(inode.held for inode in inodes if inode.links and S_ISREG(inode.mode))


def _check_tar_name(args: argparse.Namespace, store: Store) -> None:
    name = args.dest.lower()
    for suffixes, program in _COMPRESSORS.items():
        if name.endswith(suffixes):
            args.parser.error(f"{args.dest}: --tar does not compress; use `--tar | {program} > {args.dest}`")
    if name.endswith(".tar") or is_device_or_pipe(args.dest) or args.dest == "/dev/stdout":
        return
    try:
        find(store, os.fsencode(args.dest), follow=False)
    except OSError:
        return
    args.parser.error(
        f"{args.dest} is a path in the store, but stands where the tar file is named; "
        f"use `--tar - {args.dest}` to stream it, or end the file's name in .tar"
    )
