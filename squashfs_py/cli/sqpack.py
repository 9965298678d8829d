"""`sqpack`."""

import argparse
import errno
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

from sqcodecs import console
from sqcodecs.policy import Policy

from ..errors import ClusterError, StoreError
from ..host.urls import as_place
from . import cluster, passwords
from .percent import PARITY_HELP, percent_argument
from .slow_path import warn_if_slow

if TYPE_CHECKING:
    from ..offline.pack.excludes import Excludes
    from ..offline.pack.report import PackReport

PROG = "sqpack"
SOME_SKIPPED = 3
_EXAMPLES = """
    sqpack tree/ store/                          pack; a second run reads only what changed
    sqpack tree/ store/ --profile max            the smallest, and the slowest
    sqpack tree/ store/ --delete --exclude '*.pyc' --exclude-from tree/.gitignore
    sqpack tree/ store/ --delete --snapshot "$(date +%F)"      keep each day's tree
    sqpack tree/ store/ --encrypt                a new store that needs a password
    sqpack tree/ store/ --profile max --scheduler tcp://head:8786      encode on a Dask cluster
    sqpack logs/ store/ --into logs/2026
    sqpack tree/ store/ --delete --dry-run       what would go, and about how large it would be
    sqpack release.tar.xz store/                 an archive, without unpacking it
    sqpack image.squashfs store/                 a SquashFS image, without root
    git archive HEAD | sqpack - store/
    SOURCE_DATE_EPOCH=0 sqpack tree/ store/      reproducible: equal trees give equal bytes
"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = console.Parser(
        prog=PROG,
        description="Put the contents of SOURCE into a store, or bring it up to date.",
        examples=_EXAMPLES,
    )
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        help="a folder; a tar or cpio (plain or compressed; - reads stdin); a zip, 7z, SquashFS image or .sq archive",
    )
    add("store", metavar="STORE", help="the store's folder; made if it is missing or empty")
    add("--profile", type=console.profile_argument, help="fast, default, small or max")
    add(
        "--codec", type=console.codec_argument, metavar="NAME", help="use this one algorithm (see `sqz list`)"
    )
    add("--parity", type=percent_argument, metavar="PERCENT", help=PARITY_HELP)
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="GLOB",
        help="leave out this path, or what this gitignore pattern matches",
    )
    add("--exclude-from", action="append", default=[], metavar="FILE", help="read such patterns from a file")
    add("--delete", action="store_true", help="remove from the store what SOURCE no longer has")
    add("--into", default="", metavar="PATH", help="pack under this folder of the store")
    add("--snapshot", metavar="NAME", help="take a snapshot of this name at the end")
    add(
        "--reread", action="store_true", help="read unchanged files too, which heals any damage to their data"
    )
    add(
        "-n",
        "--dry-run",
        action="store_true",
        help="write nothing; estimate the size, and list what would go",
    )
    add("--encrypt", action="store_true", help="make the new store an encrypted one; refuse a plain one")
    passwords.add_argument(parser)
    add("-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)")
    cluster.add_arguments(parser)
    add("--json", action="store_true", help="print the summary as JSON")
    args = parser.parse_args(list(map(as_place, sys.argv[1:] if argv is None else argv)))
    if not args.store or args.store == "-":
        parser.error("STORE must name a folder")
    if len(args.into) > 4095 or any(
        name == b".." or len(name) > 255 for name in os.fsencode(args.into).split(b"/")
    ):
        parser.error("--into takes a path inside the store, without '..' and with names of at most 255 bytes")
    return console.run(PROG, partial(_pack, parser, args), (StoreError,))


def _pack(parser: console.Parser, args: argparse.Namespace) -> int:
    from ..host.tuning import tune_process
    from ..offline.pack.excludes import Excludes
    from ..offline.pack.reproducible import epoch_from_environment
    from ..offline.pack.run import PackOptions, open_source, pack
    from ..store import layout
    from ..store.ingest.ingest import BATCH_BYTES
    from ..store.media import warn_of_no_image
    from ..store.past.catalog import require_valid

    try:
        is_folder = args.source != "-" and os.path.isdir(args.source)
        excludes = Excludes(args.exclude, args.exclude_from, args.source if is_folder else None)
    except ValueError as error:
        parser.error(str(error))
    policy = Policy(args.profile or "default", args.codec)
    if policy.codec:
        policy.codec.require_available()
    if args.snapshot is not None:
        require_valid(args.snapshot)
    warn_if_slow(PROG)
    tune_process()
    into, epoch = os.fsencode(args.into), epoch_from_environment()
    password = passwords.from_arguments(args.password_file, encrypt=args.encrypt)
    options = PackOptions(
        policy,
        excludes,
        into,
        args.delete,
        args.reread,
        args.jobs,
        epoch,
        args.snapshot,
        password,
        args.parity,
        args.batch or BATCH_BYTES,
    )
    run: Callable[..., PackReport] = pack
    if args.dry_run:
        from ..offline.pack.dry_run import dry_run as run
    with open_source(args.source, args.store) as source, ExitStack() as stack:
        if not (args.dry_run and layout.is_vacant(args.store)):
            layout.try_password(args.store, password, may_create=True)
        warn_of_no_image(args.store, partial(console.warn, PROG))
        if args.scheduler:
            encoders = stack.enter_context(cluster.connected(PROG, args.scheduler, policy, options.batch))
            options = options._replace(encoders=encoders)
        total = source.total_bytes(excludes) if sys.stderr and sys.stderr.isatty() else None
        try:
            with console.progress("reading" if args.dry_run else "packing", total) as advance:
                report = run(source, args.store, options, partial(console.warn, PROG), advance)
        except KeyboardInterrupt:
            if not args.dry_run:
                but = " but no snapshot was taken," * (args.snapshot is not None)
                console.warn(PROG, f"interrupted; what was packed is kept,{but} and the same command resumes")
            raise
        except ClusterError as error:
            if args.dry_run:
                raise
            raise ClusterError(f"{error}. What was packed is kept, and the same command resumes") from None
        except OSError as error:
            if error.errno != errno.EROFS:
                raise
            raise StoreError(
                f"{args.store}: is on a read-only filesystem; remount that writable, or name a store elsewhere"
            ) from None
    for warning in _doubts(excludes):
        console.warn(PROG, warning)
    if report.snapshot and report.skipped:
        console.warn(
            PROG, f"for what was skipped, the snapshot {report.snapshot!r} has what the store had before"
        )
    if args.json:
        console.print_json(_as_json(report) | {"unmatched_excludes": excludes.unmatched})
    else:
        _print_summary(report)
        if report.unchanged and (args.profile or args.codec):
            store = console.printable(args.store)
            print(f"unchanged files keep their encoding; to change that, use `sqstore recompress {store}`")
    return SOME_SKIPPED if report.skipped else 0


def _doubts(excludes: "Excludes") -> Iterator[str]:
    for file, line in excludes.malformed:
        yield f"{file}: '{line}' is malformed, and matches nothing; close its bracket, or drop its last backslash"
    for (pattern, wider), path in excludes.near_misses.items():
        yield f"--exclude '{pattern}' does not match {os.fsdecode(path)}; for any depth, write '{wider}'"
    for pattern in excludes.unmatched:
        is_anchored = "/" in pattern.rstrip("/") and not pattern.startswith(("*/", "**/"))
        hint = "; a path starts at the top of SOURCE, unless it starts with '**/'" if is_anchored else ""
        yield f"--exclude '{pattern}' matched nothing{hint}"


def _as_json(report: "PackReport") -> dict[str, object]:
    counts = "dry_run encrypted files directories unchanged deleted bytes_in bytes_read bytes_shared bytes_out".split()
    return {name: getattr(report, name) for name in counts} | {
        "algorithms": {
            name: {"bytes_in": before, "bytes_out": after}
            for name, (before, after) in sorted(report.algorithms.items())
        },
        "snapshot": report.snapshot,
        "would_delete": report.would_delete,
        "skipped": [{"path": path, "reason": reason} for path, reason in report.skipped],
    }


def _print_summary(report: "PackReport") -> None:
    size = console.format_size
    for path in report.would_delete:
        print(f"would delete {console.printable(path)}")
    deleted = "to delete" if report.dry_run else "deleted"
    notes = {"unchanged": report.unchanged, deleted: report.deleted, "skipped": len(report.skipped)}
    counts = "".join(f", {count:,} {word}" for word, count in notes.items() if count)
    folders = console.counted(report.directories + 1, "folder")
    print(f"{console.counted(report.files, 'file')} in {folders}{counts}")
    ratio = f" ({report.bytes_in / report.bytes_out:.1f}x)" if report.bytes_in > report.bytes_out else ""
    about, note = ("about ", "; nothing was written") if report.dry_run else ("", "")
    encrypted = ", encrypted" if report.encrypted else ""
    print(f"{size(report.bytes_in)} in, {about}{size(report.bytes_out)} out{ratio}{encrypted}{note}")
    if report.snapshot:
        print(f"took the snapshot {console.printable(report.snapshot)}")
    shares = sorted(report.algorithms.items(), key=lambda item: -item[1][0])
    if report.bytes_shared:
        shares.append(("(duplicates)", (report.bytes_shared, 0)))
    total = sum(before for _, (before, _) in shares)
    if shares:
        rows = [
            [name, size(before), size(after), f"{before / total:.1%}"] for name, (before, after) in shares
        ]
        print(console.table(rows, ["algorithm", "in", "out", "share"]))
