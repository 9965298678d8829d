"""`sqstore status`."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

from sqcodecs import console

from ..host.tuning import tune_process
from ..offline.status.gather import gather_status
from .sqstore import INCOMPLETE

EXAMPLES = """
    sqstore status mnt/
    sqstore status store/ --json
"""
_STATES = {
    "silent": "its daemon does not answer",
    "dead": "its daemon has died; run `sqmount -u` on it",
    "unreachable": "its daemon cannot be asked",
    "detached": "unmounted here, but still in use",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print it as JSON")
    parser.set_defaults(is_for_any_place=True)


def run(args: argparse.Namespace) -> int:
    tune_process()
    status = gather_status(args.store, args.password)
    if args.json:
        console.print_json(status)
    else:
        for label, text in _rows(status):
            print(f"{label + ':':<13}{console.printable(text)}")
    return INCOMPLETE if status["damaged"] else 0


def _rows(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "store", status["store"] + (" (encrypted)" if status["encrypted"] else "")
    for text in list(map(_mount, status["mounts"])) or ["no"]:
        yield "mounted", text
    snapshots = f", with {console.counted(status['snapshots'], 'snapshot')}" if status["snapshots"] else ""
    yield "size", _size(status["stored_bytes"]) + snapshots
    is_only_metadata = status["unsaved"] and not status["unsaved_bytes"]
    yield "unsaved", "only names and attributes" if is_only_metadata else _size(status["unsaved_bytes"])
    yield "unsettled", _size(status["unsettled_bytes"])
    work = list(map(_work, status["work"]))
    if (writer := status["writer"]) and all(mount["read_only"] for mount in status["mounts"]):
        work.append(f"{writer['program']} (process {writer['process']})")
    for text in work or ["nothing"]:
        yield "doing", text
    gains = f"{_size(status['reclaimable_bytes'])} by compact, about {_size(status['purgeable_bytes'])} with --purge"
    yield "reclaimable", "unknown" if status["reclaimable_bytes"] is None else gains
    yield "parity", _parity(status["parity_percent"], status["unprotected_bytes"])
    # A mount for writing keeps a repair out.
    remedy = "repair" if all(mount["read_only"] for mount in status["mounts"]) else "protect"
    for each in status["healed"]:
        sectors = console.counted(each["sectors"], "bad sector")
        yield "healed", f"{sectors} of {each['file']}, in memory only; run `sqstore {remedy}`"
    yield "last error", _error(status["last_error"]) if status["last_error"] else "none"


def _size(size: int | None) -> str:
    return "unknown" if size is None else console.format_size(size)


def _parity(percent: int | None, unprotected: int | None) -> str:
    if not percent:
        return "unknown" if percent is None else "none"
    return f"{percent}%" + (f", not yet on {_size(unprotected)}" if unprotected else "")


def _mount(mount: dict[str, Any]) -> str:
    details = [
        "read-only" if mount["read_only"] else "read-write",
        mount["process"] and f"process {mount['process']}",
        mount["autosnap_seconds"] and f"autosnap every {mount['autosnap_seconds']:,.0f} s",
        _STATES.get(mount["state"]),
    ]
    return f"{mount['point'] or 'elsewhere'} ({', '.join(filter(None, details))})"


def _work(work: dict[str, Any]) -> str:
    if work["job"] == "upkeep":
        return f"{work['stage']} in the background"
    text = f"{work['job']} for process {work['process']}" if work["process"] else str(work["job"])
    if work["stage"]:
        text += f": {work['stage']}, {_size(work['done_bytes'])}"
    return text + (f" of {_size(work['total_bytes'])}" if work["total_bytes"] else "")


def _error(error: dict[str, Any]) -> str:
    if error["time_ns"] is None:
        return str(error["message"])
    return (
        f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(error['time_ns'] // 10**9))} {error['message']}"
    )
