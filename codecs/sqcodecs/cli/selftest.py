"""`sqz selftest`."""

import errno
import os
import stat
from argparse import ArgumentParser, Namespace

from .. import console
from ..console.exits import FAILED
from ..operations.selftest import CHECK_COUNT, Check, run_checks
from ..registry import CODECS
from . import shared

EXAMPLES = """
    sqz selftest notes.txt project
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="for each algorithm and the super-compressor")
    parser.add_argument("directory", metavar="DIR", help="for the archive")
    shared.add_jobs(parser)
    shared.add_json(parser)


def run(args: Namespace) -> int:
    if not stat.S_ISREG(os.stat(args.file).st_mode):
        raise OSError(errno.EINVAL, "not a regular file; give a file, then a directory", args.file)
    os.listdir(args.directory)  # fail now, not after all the other checks
    shared.warn_if_slow(CODECS)
    skipped = shared.Skipped()
    checks = []
    with console.progress("testing", CHECK_COUNT, "check") as advance:
        for check in run_checks(args.file, args.directory, args.jobs, skipped):
            checks.append(check)
            advance(1)
    results = [check.result for check in checks]
    if args.json:
        console.print_json({"ok": "failed" not in results, "checks": [check._asdict() for check in checks]})
    else:
        print(console.table(map(_row, checks), ("check", "stored", "ratio", "result")))
        print(f"{results.count('ok')} of {len(checks)} passed")
    if "failed" in results:
        return FAILED
    return shared.SOME_SKIPPED if "unavailable" in results else skipped.status


def _row(check: Check) -> tuple[str, ...]:
    if check.result != "ok":
        return check.name, "-", "-", f"{check.result}: {check.problem}"
    return check.name, console.format_size(check.stored_size), f"{check.size / check.stored_size:.2f}", "ok"
