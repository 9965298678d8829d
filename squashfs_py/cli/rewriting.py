"""What the commands that rewrite a store share."""

import argparse
import sys
from typing import Any

from sqcodecs import console

from ..host.tuning import tune_process
from ..offline.jobs import run_job
from .sqstore import INCOMPLETE, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)")
    add("--json", action="store_true", help="print the summary as JSON")


def run_with_progress(args: argparse.Namespace, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    bars = console.progress if sys.stderr and sys.stderr.isatty() else None
    return run_job(args.store, name, arguments, bars, args.password)


def run(name: str, args: argparse.Namespace, **arguments: Any) -> int:
    tune_process()
    report = run_with_progress(args, name, {"paths": args.paths, "threads": args.jobs, **arguments})
    damaged, obstacles = report.get("damaged", []), report.get("obstacles", [])
    for path in damaged:
        warn(f"{path}: cannot be read, so it was left as it is; see `sqstore check {args.store}`")
    for obstacle in obstacles:
        warn(f"{args.store}: not fully purged: {obstacle}")
    if report.pop("has_readers") and not obstacles:
        warn(
            f"{args.store}: another process is reading it, so old packs stay; run `sqstore compact` afterwards"
        )
    if args.json:
        console.print_json(report)
    else:
        before, after = (console.format_size(report[key]) for key in ("bytes_before", "bytes_after"))
        print(f"{before} before, {after} after")
    return INCOMPLETE if damaged or obstacles else 0
