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
    if as_json:
        console.print_json(report)
    else:
        before, after = (console.format_size(report[key]) for key in ("bytes_before", "bytes_after"))
        print(
            f"deleted {console.counted(len(report['deleted']), 'snapshot')}: {before} before, {after} after"
        )
