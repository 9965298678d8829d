"""`sqpack`."""

import argparse
import os
import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from sqcodecs import console
from sqcodecs.policy import Policy

from ..errors import StoreError

if TYPE_CHECKING:
    from ..offline.report import PackReport

PROG = "sqpack"
SOME_SKIPPED = 3
_EXAMPLES = """
    sqpack tree/ store/                          pack; a second run reads only what changed
    sqpack tree/ store/ --profile max            the smallest, and the slowest
    sqpack tree/ store/ --delete --exclude '*.pyc' --exclude-from tree/.gitignore
    sqpack logs/ store/ --into logs/2026
"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = console.Parser(
        prog=PROG,
        description="Put the contents of SOURCE into a store, or bring it up to date.",
        examples=_EXAMPLES,
    )
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a folder")
    add("store", metavar="STORE", help="the store's folder; made if it is missing or empty")
    add("--profile", type=console.profile_argument, default="default", help="fast, default or max")
    add(
        "--codec", type=console.codec_argument, metavar="NAME", help="use this one algorithm (see `sqz list`)"
    )
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="GLOB",
        help="leave out what this gitignore pattern matches",
    )
    add("--exclude-from", action="append", default=[], metavar="FILE", help="read such patterns from a file")
    add("--delete", action="store_true", help="remove from the store what SOURCE no longer has")
    add("--into", default="", metavar="PATH", help="pack under this folder of the store")
    add(
        "--reread", action="store_true", help="read unchanged files too, which heals any damage to their data"
    )
    add("-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)")
    add("--json", action="store_true", help="print the summary as JSON")
    args = parser.parse_args(argv)
    if any(name == b".." or len(name) > 255 for name in os.fsencode(args.into).split(b"/")):
        parser.error("--into takes a path inside the store, without '..' and with names of at most 255 bytes")
    return console.run(PROG, partial(_pack, parser, args), (StoreError,))


def _pack(parser: console.Parser, args: argparse.Namespace) -> int:
    from ..offline.excludes import Excludes, read_patterns
    from ..offline.pack import PackOptions, open_source, pack

    try:
        excludes = Excludes(
            [line for path in args.exclude_from for line in read_patterns(path)] + args.exclude
        )
    except ValueError as error:
        parser.error(str(error))
    policy = Policy(args.profile, args.codec)
    options = PackOptions(policy, excludes, os.fsencode(args.into), args.delete, args.reread, args.jobs)
    source = open_source(args.source, args.store, excludes)
    with console.progress("packing", source.total_bytes() if sys.stderr.isatty() else None) as advance:
        report = pack(source, args.store, options, partial(console.warn, PROG), advance)
    if args.json:
        console.print_json(_as_json(report))
    else:
        _print_summary(report)
    return SOME_SKIPPED if report.skipped else 0


def _as_json(report: "PackReport") -> dict[str, object]:
    counts = "files directories unchanged deleted bytes_in bytes_read bytes_shared bytes_out".split()
    return {name: getattr(report, name) for name in counts} | {
        "algorithms": {
            name: {"bytes_in": before, "bytes_out": after}
            for name, (before, after) in sorted(report.algorithms.items())
        },
        "skipped": [{"path": path, "reason": reason} for path, reason in report.skipped],
    }


def _print_summary(report: "PackReport") -> None:
    size = console.format_size
    notes = {"unchanged": report.unchanged, "deleted": report.deleted, "skipped": len(report.skipped)}
    counts = "".join(f", {count:,} {word}" for word, count in notes.items() if count)
    print(f"{report.files:,} files in {report.directories + 1:,} folders{counts}")
    ratio = f" ({report.bytes_in / report.bytes_out:.1f}x)" if report.bytes_in > report.bytes_out else ""
    print(f"{size(report.bytes_in)} in, {size(report.bytes_out)} out{ratio}")
    shares = sorted(report.algorithms.items(), key=lambda item: -item[1][0])
    if report.bytes_shared:
        shares.append(("(duplicates)", (report.bytes_shared, 0)))
    total = sum(before for _, (before, _) in shares)
    if shares:
        rows = [
            [name, size(before), size(after), f"{before / total:.1%}"] for name, (before, after) in shares
        ]
        print(console.table(rows, ["algorithm", "in", "out", "share"]))
