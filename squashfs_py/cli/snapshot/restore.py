"""`sqstore snapshot restore`."""

import argparse
import os

from sqcodecs import console

from ...crypto.password import Password
from ...errors import MountedError
from ...host.locks import noted_mount_point
from ...host.space import is_full
from ...host.tuning import tune_process
from ...offline.interrupt import interruptible
from ...offline.snapshots.restore import Restore
from ...store.past.catalog import FOLDER_NAME
from ...store.writable import WritableStore
from ..sqstore import INCOMPLETE, warn

EXAMPLES = """
    sqstore snapshot restore store/ monday                  all of it; what is newer goes
    sqstore snapshot restore store/ monday docs notes.txt
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help="the snapshot; the state that it replaces is kept as another")
    add("paths", metavar="PATH", nargs="*", default=[], help="only these files and folders")
    add("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    damaged = []

    def complain(path: bytes, reason: str) -> None:
        damaged.append(path)
        warn(f"{os.fsdecode(path)}: was not restored: {reason}; see `sqstore check {args.store}`")

    tune_process()
    with (
        _open(args.store, args.name, args.password) as store,
        console.progress("restoring", None, " items") as show,
        interruptible(show) as advance,
    ):
        restore = Restore(store, args.name, list(map(os.fsencode, args.paths)))
        undo = restore.undo.name
        try:
            restore.run(complain, advance)
        except KeyboardInterrupt:
            warn(f"interrupted; {_way_out(restore)}")
            raise
        except OSError as error:
            cause = "the disk is full" if is_full(error) else error.strerror
            raise OSError(error.errno, f"{cause}; {_way_out(restore)}", args.store) from None
    if args.json:
        counts = {"restored": restore.restored, "removed": restore.removed}
        console.print_json({**counts, "damaged": damaged, "previous_state": undo})
    else:
        print(f"{console.counted(restore.restored, 'name')} restored, {restore.removed:,} removed")
        print(f"the state before is the snapshot {undo}")
    return INCOMPLETE if damaged else 0


def _open(path: str, name: str, password: Password) -> WritableStore:
    try:
        return WritableStore(path, program="sqstore snapshot restore", password=password)
    except MountedError:
        folder = os.path.join(noted_mount_point(path), FOLDER_NAME, name)
        way = f"copy files back from {folder}/ with `cp -a`, or unmount it first"
        raise MountedError(f"{path}: is mounted; {way}") from None


def _way_out(restore: Restore) -> str:
    if restore.has_saved:
        return f"it is partly restored, so run this again, or go back by restoring {restore.undo.name}"
    return "no file was changed"
