"""`sqstore check`."""

import argparse
from typing import TYPE_CHECKING

from sqcodecs import console

if TYPE_CHECKING:
    from ..offline.check.report import CheckReport

EXAMPLES = """
    sqstore check store/           also while it is mounted; exit 3 means damage or a missing decoder
    sqstore check store/ --json
"""
DAMAGED = 3
HEALING = "to heal a damaged file, copy it in again or run `sqpack --reread`; deleting it works too"
HEALING_THE_PAST = "to heal one, store the same content under any name; deleting those snapshots works too"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)"
    )
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")


def run(args: argparse.Namespace) -> int:
    from ..host.tuning import tune_process
    from ..offline.check.run import check

    tune_process()
    report = check(args.store, console.progress, args.jobs, password=args.password)
    if args.json:
        console.print_json(as_json(report))
    else:
        print_findings(report, report.notes)
        counts = f"{console.counted(report.files, 'file')}, {console.counted(report.records, 'record')}"
        counts += f", {console.format_size(report.bytes)}"
        counts += f", {console.counted(report.snapshots, 'snapshot')}" if report.snapshots else ""
        print(f"{_verdict(report)}: {counts} checked")
    if report.sound:
        return 0
    console.warn("sqstore", f"{args.store}: {_way_out(report, args.store)}")
    return DAMAGED


def as_json(report: "CheckReport") -> dict[str, object]:
    names = (
        "sound files directories snapshots records bytes leaked_records problems more_problems notes "
        "parity_percent unprotected_bytes damaged_parity"
    ).split()
    return {name: getattr(report, name) for name in names} | {
        "damaged": [{"path": path, "reason": reason} for path, reason in report.damaged],
        "healable": sectors_as_json(report.healable),
        "beyond_parity": sectors_as_json(report.beyond_parity),
        "unsupported": [{"path": path, "reason": reason} for path, reason in report.unsupported],
        "in_snapshots": [
            {"path": path, "first": first, "last": last, **fault._asdict()}
            for path, _, first, last, fault in report.in_snapshots
        ],
    }


def sectors_as_json(sectors: dict[str, int]) -> list[dict[str, object]]:
    return [{"file": name, "sectors": count} for name, count in sectors.items()]


def print_findings(report: "CheckReport", notes: list[str]) -> None:
    for label, files in ("damaged", report.damaged), ("unsupported", report.unsupported):
        for path, reason in files:
            print(f"{label}: {console.printable(path)}: {console.printable(reason)}")
    for path, _, first, last, (reason, unsupported) in report.in_snapshots:
        which = f"snapshot {first}" if first == last else f"snapshots {first} to {last}"
        label = f"{'unsupported' if unsupported else 'damaged'} in {console.printable(which)}"
        print(f"{label}: {console.printable(path)}: {console.printable(reason)}")
    for label, sectors in ("healable", report.healable), ("beyond parity", report.beyond_parity):
        for name, count in sectors.items():
            print(f"{label}: {name}: {console.counted(count, 'bad sector')}")
    for name in report.damaged_parity:
        print(f"healable: {name} is damaged, missing or made for other bytes")
    more = [f"and {report.more_problems:,} more"] if report.more_problems else []
    for label, lines in ("problem", report.problems + more), ("note", notes):
        for line in lines:
            print(f"{label}: {console.printable(line)}")


def _verdict(report: "CheckReport") -> str:
    if report.sound:
        return "sound"
    is_damaged = (
        report.damaged or report.problems or any(not each.fault.unsupported for each in report.in_snapshots)
    )
    if report.is_worn and not is_damaged:
        return "damaged, but no file is lost"
    return "not sound" if is_damaged else "no damage found, but a decoder is missing"


def _way_out(report: "CheckReport", store: str) -> str:
    from ..store.media import is_volume, way_to_mend

    def for_files(healing: str) -> str:
        return way_to_mend(store, is_past_parity=True) + ("" if is_volume(store) else f"; {healing}")

    repair = way_to_mend(store)
    if report.damaged:
        return f"{console.counted(len(report.damaged), 'damaged file')}; {for_files(HEALING)}"
    if report.problems:
        return f"the store is damaged; {repair}"
    if paths := {each.path for each in report.in_snapshots if not each.fault.unsupported}:
        return f"{console.counted(len(paths), 'damaged file')} in snapshots; {for_files(HEALING_THE_PAST)}"
    if report.is_worn:
        return f"all of the damage can be healed; check the disk, and {repair}"
    return what_is_lacking(report)


def what_is_lacking(report: "CheckReport") -> str:
    """For a store whose only fault is that some files are unsupported."""
    faults = [*report.unsupported, *((each.path, each.fault.reason) for each in report.in_snapshots)]
    files = console.counted(len({path for path, _ in faults}), "file")
    return f"this installation cannot decode {files}: {console.printable(faults[0][1])}"
