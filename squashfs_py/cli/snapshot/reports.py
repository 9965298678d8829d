"""What the commands of `sqstore snapshot` print alike."""

from typing import Any

from sqcodecs import console

from ...offline.snapshots.keep import local_time
from ..sqstore import warn


def shown_time(snapshot: dict[str, Any]) -> str:
    return f"{local_time(snapshot['time_ns']):%Y-%m-%d %H:%M:%S}"


def print_deletion(report: dict[str, Any], store: str, as_json: bool) -> None:
    if report.pop("has_readers") and report["deleted"]:
        warn(f"{store}: another process is reading it, so old packs stay; run `sqstore compact` afterwards")
    if report.pop("is_unswept"):
        way_out = "free some room if the disk is full and run `sqstore compact`, or else see `sqstore check`"
        warn(f"{store}: they are deleted, but not all of their room has come back; {way_out}")
    if as_json:
        console.print_json(report)
    else:
        before, after = (console.format_size(report[key]) for key in ("bytes_before", "bytes_after"))
        print(
            f"deleted {console.counted(len(report['deleted']), 'snapshot')}: {before} before, {after} after"
        )
