"""Compressing or decompressing several inputs in turn, and losing none of them."""

import errno
import os
import stat
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from .. import console
from ..console.exits import FAILED
from ..operations.job import Job
from ..output.file import sync_folder_of, writes_in_place
from . import PROG, shared


class Result(NamedTuple):
    output: str | None
    summary: str
    document: dict[str, object]
    status: int = 0


Work = Callable[[Namespace, Job], Result]  # on `args.input`


def add_arguments(parser: ArgumentParser, meaning: str, default_output: str) -> None:
    add = parser.add_argument
    add("inputs", metavar="INPUT", nargs="*", help=f"{meaning}; - or none reads standard input")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("-o", "--output", metavar="OUT", help=f"where to write (default: {default_output})")
    place.add_argument(
        "-c", "--stdout", dest="output", action="store_const", const="-", help="write to standard output"
    )
    add("-f", "--force", action="store_true", help="overwrite existing output, and use a terminal if asked")
    add("--rm", action="store_true", help="remove each input file once its output is on the disk")
    add("-k", "--keep", dest="rm", action="store_false", default=False, help="keep it (the default)")
    add("-q", "--quiet", action="store_true", help="print no summary")
    add("-v", "--verbose", action="store_true", help="always print one; on stderr, if stdout has the data")
    shared.add_jobs(parser)
    add("-T", "--threads", dest="jobs", type=_threads, metavar="N", help="as -j, with 0 for all cores")
    shared.add_json(parser)


def run(args: Namespace, work: Work) -> int:
    """As with gzip, one input's failure does not stop the rest."""
    if len(args.inputs) > 1 and args.output not in (None, *shared.STDOUT, os.devnull):
        args.parser.error("-o takes one input; leave it out, or join the outputs with -c")
    batch = _Batch(args, work)
    statuses = set()
    for path in args.inputs or [None]:
        status = console.run(PROG, partial(batch.convert, path))
        if status > 128:  # Ctrl-C, or nobody reads the output
            return status
        statuses.add(status)
    if args.json and len(args.inputs) > 1:
        console.print_json(batch.documents)
    elif args.json and batch.documents:
        console.print_json(batch.documents[0])
    return FAILED if FAILED in statuses else max(statuses)


class _Batch:
    def __init__(self, args: Namespace, work: Work) -> None:
        self.documents: list[dict[str, object]] = []
        self._args = args
        self._work = work
        self._spared: dict[tuple[int, int], str] = {}  # what not even -f replaces, and why
        for path in args.inputs or ["-"]:
            self._spare(0 if path == "-" else path, "is the input too")

    def convert(self, path: str | None) -> int:
        args = Namespace(**vars(self._args), input=path)
        is_piped = path in (None, *shared.STDIN)
        if args.output in shared.STDOUT or (is_piped and args.output is None):
            _refuse_feedback(0 if path is None or is_piped else path)
        before = _state(path) if path and not is_piped else None
        result = self._work(args, Job(jobs=args.jobs, force=args.force, check_output=self._check_output))
        self.documents.append(result.document)
        self._summarise(result)
        if result.output:
            self._spare(result.output, "was just made from another input")
        if path is None or before is None:
            return result.status
        if args.rm and result.output and not writes_in_place(result.output):
            sync_folder_of(result.output)  # which can take long, so the last look at the input follows it
            has_changed = _state(path) != before
            if reason := "it changed while it was read" if has_changed else _reason_to_keep(path, args.force):
                console.warn(PROG, f"{path}: not removed: {reason}")
                return shared.SOME_SKIPPED
            os.unlink(path)
        elif _state(path) != before:
            console.warn(PROG, f"{path}: it changed while it was read")
        return result.status

    def _summarise(self, result: Result) -> None:
        args = self._args
        is_stdout_free = result.output or args.test
        if is_stdout_free and not args.json and (args.verbose or not args.quiet):
            print(result.summary)
        elif args.verbose:
            console.warn(PROG, result.summary)

    def _spare(self, path: str | int, reason: str) -> None:
        for follow in {True, isinstance(path, int)}:
            with suppress(OSError):
                status = os.stat(path, follow_symlinks=follow)
                self._spared[status.st_dev, status.st_ino] = reason

    def _check_output(self, path: str) -> None:
        try:
            status = os.stat(path, follow_symlinks=writes_in_place(path))
        except OSError:
            return
        reason = self._spared.get((status.st_dev, status.st_ino))
        if reason and not stat.S_ISCHR(status.st_mode):
            raise OSError(errno.EINVAL, f"{reason}; name another output with -o", path)


def _threads(text: str) -> int | None:
    return None if text == "0" else console.jobs_argument(text)


def _refuse_feedback(source: str | int) -> None:
    """`sqz -c log >> log` would alter its input, and might never reach the end of it."""
    try:
        status, output = os.stat(source), os.fstat(sys.stdout.fileno())
    except (OSError, AttributeError):
        return
    if stat.S_ISREG(status.st_mode) and os.path.samestat(status, output):
        raise OSError(errno.EINVAL, "the input is standard output too; redirect that elsewhere")


def _state(path: str) -> tuple[int, ...] | None:
    """What a change to a file would alter. Empty for all else, and None if there is nothing."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    marks = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return marks if stat.S_ISREG(status.st_mode) else ()


def _reason_to_keep(path: str, force: bool) -> str | None:
    status = os.lstat(path)
    if not os.path.isfile(path):
        return "it is not a regular file"
    if not force and stat.S_ISLNK(status.st_mode):
        return "it is a symbolic link; -f removes such names too"
    if not force and status.st_nlink > 1:
        return "it has other hard links; -f removes such names too"
    return None
