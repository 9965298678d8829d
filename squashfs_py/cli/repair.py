"""`sqstore repair`."""

import argparse

from sqcodecs import console

from . import check
from .sqstore import store_behind

EXAMPLES = """
    sqstore repair store/          a new index from the packs; data without a name goes to lost+found
    sqstore repair store/ --from /backup/store     fetch what parity cannot heal from a copy
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--from", dest="copy", metavar="COPY", help="an older or newer copy, to take lost data and names from"
    )
    check.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from ..host.tuning import tune_process
    from ..offline.repair.run import repair

    if args.copy == "":
        args.parser.error("COPY is empty; name a copy of the store")
    tune_process()
    copy = args.copy and store_behind(args.copy)
    report = repair(args.store, console.progress, args.jobs, password=args.password, copy=copy)
    if args.json:
        console.print_json(
            check.as_json(report.after)
            | {
                "complete": report.complete,
                "gone": [{"path": path, "reason": reason} for path, reason in report.gone],
                "lost_history": report.lost_history,
                "found": report.found,
                "restored_records": report.restored_records,
                "fetched_records": report.fetched_records,
                "healed": check.sectors_as_json(report.healed),
                "kept": report.kept,
                "notes": report.notes,
            }
        )
    else:
        for name, count in report.healed.items():
            print(f"healed: {name}: {console.counted(count, 'bad sector')}")
        for line in report.lost_history:
            print(f"lost: {line}")
        for path, reason in report.gone:
            print(f"gone: {console.printable(path)}: {reason}")
        for path in report.found:
            print(f"found: {console.printable(path)}")
        check.print_findings(report.after, report.notes)
        for name in report.kept:
            print(f"kept: {name}; delete it once you are content with the repair")
        files = console.counted(report.after.files, "file")
        records = console.counted(report.restored_records, "record")
        restored = f", {records} restored" if report.restored_records else ""
        if report.fetched_records:
            restored += f", {console.counted(report.fetched_records, 'record')} fetched"
        outcome = ", with losses: the store now has" if report.has_losses else ":"
        print(f"repaired{outcome} {files}{restored}")
    if report.complete:
        return 0
    if not report.has_losses and report.after.is_worn:
        console.warn(
            "sqstore", f"{args.store}: no file is lost, but not all is healed; check the disk and its room"
        )
        return check.DAMAGED
    if not report.has_losses:
        console.warn("sqstore", f"{args.store}: {check.what_is_lacking(report.after)}")
        return check.DAMAGED
    way_out = "look through lost+found, if the store now has one"
    if report.after.damaged or report.after.in_snapshots:
        way_out = check.HEALING if report.after.damaged else check.HEALING_THE_PAST
    console.warn("sqstore", f"{args.store}: not everything could be brought back; {way_out}")
    return check.DAMAGED
