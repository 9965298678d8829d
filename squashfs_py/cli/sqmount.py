"""`sqmount`."""

import sys
from collections.abc import Sequence
from functools import partial

from sqcodecs import console

from ..crypto.password import no_password
from ..errors import BusyError, StoreError
from ..host.urls import as_place
from . import passwords
from .slow_path import warn_if_slow

PROG = "sqmount"
_EXAMPLES = """
    sqmount store/ mnt/                      mount; the store is made if it is missing
    sqmount store/ mnt/ -o ro                only for reading
    sqmount store/ mnt/ -o profile=max,cache=512M
    sqmount store/ mnt/ -o uid=$(id -u)      show every file as yours
    sqmount store/ mnt/ -o autosnap=1h       a snapshot each hour, if something has changed
    sqmount store/ old/ -o snapshot=monday   that snapshot, only for reading
    sqmount store/ mnt/ -o encrypt           a new store that needs a password
    sqmount s3://bucket/store mnt/           what `sqstore copy` has put there; likewise store.sqs
    sqmount -u mnt/                          save, unmount, and finish compressing
"""
_OPTIONS = (
    "ro, allow_other, uid=USER, gid=GROUP, profile=fast|default|small|max, codec=NAME, cache=SIZE, "
    "list_info, snapshot=NAME, autosnap=INTERVAL, parity=PERCENT, encrypt, password_file=FILE, log=FILE, "
    "driver=DRIVER, nonempty, trusted, and the usual noexec, sync, nofail and so on"
)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(map(as_place, sys.argv[1:] if argv is None else argv))
    return console.run(PROG, partial(_run, words), (StoreError,))


def _run(words: list[str]) -> int:
    from ..mount.options import DRIVERS, parse_options

    parser = console.Parser(
        prog=PROG,
        usage="%(prog)s STORE MNT [-f] [-o OPTIONS] [--driver DRIVER]\n       %(prog)s -u MNT",
        description="Mount a compressed store as a folder that you can read and write.",
        examples=_EXAMPLES,
    )
    parser.add_argument(
        "store",
        metavar="STORE",
        nargs="?",
        help="the store's folder; or, only for reading, an image or a URL",
    )
    parser.add_argument("point", metavar="MNT", nargs="?", help="an empty folder to mount it on")
    parser.add_argument("-u", "--unmount", metavar="MNT", help="save and unmount; fails if it could not save")
    parser.add_argument(
        "-f", "--foreground", action="store_true", help="stay in the foreground; Ctrl-C unmounts"
    )
    parser.add_argument("-o", dest="options", action="append", default=[], metavar="OPTIONS", help=_OPTIONS)
    parser.add_argument("--driver", choices=DRIVERS, type=str.lower, help="how to speak FUSE (default: auto)")
    passwords.add_argument(parser)
    args = parser.parse_args(_positionals_first(words))
    if args.unmount is not None:
        if args.store:
            parser.error("-u takes the mount point alone")
        return _unmount(args.unmount)
    if not args.store or not args.point:
        parser.error("name a STORE and a mount point")
    from ..store.media import refuse_url, warn_of_no_image

    refuse_url(args.point, "name the store first, and then a local folder to mount it on")
    try:
        options = parse_options(args.options)
    except ValueError as error:
        parser.error(str(error))
    from ..mount import daemon

    warn_if_slow(PROG)
    if not options.read_only:
        warn_of_no_image(args.store, partial(console.warn, PROG))
    chosen = options._replace(driver=args.driver or options.driver)
    file = options.password_file if args.password_file is None else args.password_file
    password = passwords.from_arguments(file, encrypt=options.encrypt, option="-o password_file=FILE")
    daemon.mount(
        args.store,
        args.point,
        chosen,
        foreground=args.foreground,
        warn=partial(console.warn, PROG),
        password=password,
    )
    return 0


def _positionals_first(words: list[str]) -> list[str]:
    """argparse loses the second optional positional if a flag stands between the two."""
    if "--" in words:
        return words
    valued = ("-o", "-u", "--unmount", "--driver", "--password-file", "--completion", "-fo")
    plain = [
        at
        for at, word in enumerate(words)
        if not word.startswith("-") and (at == 0 or words[at - 1] not in valued)
    ]
    return [words[at] for at in plain] + [word for at, word in enumerate(words) if at not in plain]


def _unmount(point: str) -> int:
    from ..mount.unmounting import unmount
    from ..store.key_files import is_encrypted
    from ..store.media import refuse_url

    refuse_url(point, "-u takes the folder that it is mounted on")
    interrupts: list[KeyboardInterrupt] = []

    def when_saved(store: str) -> None:
        try:
            if is_encrypted(store):
                _settle_in_daemon(store)
        except KeyboardInterrupt as interrupt:  # which ends the compressing, but must not leave it mounted
            interrupts.append(interrupt)

    path = unmount(point, when_saved)
    if interrupts:
        raise interrupts[0]
    if path is None or is_encrypted(path):
        return 0
    from ..host.tuning import tune_process
    from ..offline.rewrite.settle import settle
    from ..store.ingest.settling import unsettled_bytes
    from ..store.writable import WritableStore

    tune_process()
    try:
        with WritableStore(path, program="sqmount -u", password=no_password()) as store:
            total = unsettled_bytes(store) if sys.stderr.isatty() else None
            with console.progress("compressing", total) as advance:
                settle(store, advance)
    except BusyError:
        pass  # whoever was quicker carries on with it
    except (OSError, StoreError) as error:
        _warn_of_unsettled(path, error)
    return 0


def _settle_in_daemon(path: str) -> None:
    """It has the key, so unmounting needs no password."""
    from ..host import channel
    from ..offline.interrupt import deferred_interrupt
    from ..offline.jobs import ask

    try:
        if line := channel.writer(path):
            with line, deferred_interrupt() as check:
                ask(line, path, {"job": "settle"}, console.progress if sys.stderr.isatty() else None, check)
    except (OSError, StoreError) as error:
        _warn_of_unsettled(path, error)


def _warn_of_unsettled(path: str, error: Exception) -> None:
    cause = error.strerror if isinstance(error, OSError) else error
    console.warn(
        PROG, f"{path}: all is saved, but compressing it further must wait for the next mount: {cause}"
    )
