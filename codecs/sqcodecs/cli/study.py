"""`sqz study`."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import nullcontext

from .. import console
from ..errors import CodecError
from ..frame.wire import Discard, write_all
from ..operations.job import open_output
from ..output.file import refuse_inputs
from ..registry import CODECS, MAX_BLOCK_SIZE
from ..study.measure import KindReport, is_available, measure
from ..study.page import as_html
from ..study.report import as_document, as_text
from ..study.sample import take_samples
from . import PROG, shared

EXAMPLES = """
    sqz study ~/data
    sqz study logs photos --html study.html
    sqz study big.csv -a zstd -a lzma --per-file 16M --per-kind 16M --json
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("paths", metavar="PATH", nargs="+", help="files and directories")
    parser.add_argument(
        "-a",
        "--algorithm",
        type=console.codec_argument,
        action="append",
        metavar="NAME",
        help="measure only this one; may be repeated",
    )
    for option, default, subject in (("--per-file", "1M", "file"), ("--per-kind", "4M", "kind of file")):
        parser.add_argument(
            option,
            type=shared.size_argument,
            default=default,
            metavar="SIZE",
            help=f"the most to measure of each {subject} (default: {default})",
        )
    parser.add_argument("--html", metavar="FILE", help="also write a page with plots; - for standard output")
    parser.add_argument("-f", "--force", action="store_true", help="overwrite an existing page")
    shared.add_json(parser)


def run(args: Namespace) -> int:
    if not 0 < args.per_file <= MAX_BLOCK_SIZE or not args.per_kind:
        args.parser.error(f"sizes must be above 0, and --per-file at most {MAX_BLOCK_SIZE >> 20}M")
    if args.html == "-":
        if args.json:
            args.parser.error("--json needs standard output for itself; name a file with --html")
    elif args.html:
        refuse_inputs(args.html, args.paths)
    output = sys.stdout.buffer if args.html == "-" else args.html
    skipped = shared.Skipped()
    # Opened first, so that a bad name fails before the long work.
    with open_output(output, args.force, None) if args.html else nullcontext(Discard()) as page:
        reports = _study(args, skipped)
        if args.html:
            write_all(page, as_html(reports, args.paths).encode())
    if args.json:
        console.print_json(as_document(reports))
    elif args.html != "-":
        print(as_text(reports))
    return skipped.status


def _study(args: Namespace, skipped: shared.Skipped) -> list[KindReport]:
    with console.progress("looking", None, " files") as advance:
        samples = take_samples(args.paths, args.per_file, args.per_kind, skipped, advance)
    codecs = []
    for codec in sorted(set(args.algorithm or CODECS)):
        if is_available(codec):
            codecs.append(codec)
        else:
            console.warn(PROG, f"{codec.name} cannot run in this installation, and is left out")
    if not samples or not codecs:
        raise CodecError(f"{', '.join(args.paths)}: nothing to measure; name files that are not empty")
    shared.warn_if_slow(codecs)
    total = sum(piece.size for sample in samples for piece in sample.pieces)
    with console.progress("measuring", total) as advance:
        return [measure(sample, codecs, advance) for sample in samples]
