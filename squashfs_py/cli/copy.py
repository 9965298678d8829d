"""`sqstore copy`."""

import argparse
import os

from sqcodecs import console

from ..errors import StoreError
from ..host.urls import is_url, names_an_image
from . import passwords
from .sqstore import store_behind

STORE = "FROM"
EXAMPLES = """
    sqstore copy store/ /backup/store          also while it is mounted; a second run sends only what is new
    sqstore copy store/ /usb/store --encrypt   the password is that of the copy
    sqstore copy store/ store.sqs              an image: one file, only for reading
    sqstore copy store/ s3://bucket/store      or sftp://user@host/path
    sqstore copy /backup/store restored/
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("to", metavar="TO", help="a new folder, NAME.sqs or URL, or an earlier copy of FROM")
    parser.add_argument("--encrypt", action="store_true", help="encrypt the copy of a plain store")
    parser.add_argument(
        "-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)"
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    from tempfile import gettempdir

    from ..host.tuning import tune_process
    from ..offline.copy.run import copy
    from ..store.media import writing_to

    if not args.to:
        args.parser.error("TO is empty; name a folder for the copy")
    tune_process()
    to = store_behind(args.to)
    if not is_url(to) and os.path.realpath(to).startswith(os.path.realpath(args.store) + os.sep):
        raise StoreError(f"{to}: is inside the store's own folder; name a place outside it")
    with writing_to(gettempdir() if is_url(to) and names_an_image(to) else to):
        report = copy(
            args.store,
            to,
            encrypt=args.encrypt,
            password=passwords.from_arguments(args.password_file, encrypt=args.encrypt),
            progress=console.progress,
            jobs=args.jobs,
        )
    if args.json:
        console.print_json(vars(report))
        return 0
    for note in report.notes:
        print(f"note: {console.printable(note)}")
    if not report.changed:
        print("up to date")
    else:
        resumed = f", {report.resumed_records:,} more from an earlier try" if report.resumed_records else ""
        records = console.counted(report.records, "record")
        print(f"copied: {console.format_size(report.bytes_sent)} sent, with {records}{resumed}")
    return 0
