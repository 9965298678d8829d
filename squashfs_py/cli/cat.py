"""`sqstore cat`."""

import argparse
import os
import sys
from collections.abc import Iterator
from stat import S_ISDIR, S_ISREG

from ..errors import StoreError
from ..host.backend import RemoteError
from ..offline.extract.contents import read_ahead, with_zeros
from ..offline.paths import find
from ..store.store import Store
from ..store.tree import Node
from .listing import add_at
from .sqstore import FAILED, INCOMPLETE, warn

EXAMPLES = """
    sqstore cat store/ docs/index.md
    sqstore cat store/ logs/a.log logs/b.log | grep ERROR
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", metavar="PATH", nargs="+", help="files; links are followed inside the store")
    add_at(parser)


def run(args: argparse.Namespace) -> int:
    statuses = set()

    def files(store: Store) -> Iterator[Node]:
        for path in args.paths:
            try:
                node = find(store, os.fsencode(path))
            except RemoteError:
                raise
            except OSError as error:
                cause = f"{error.strerror}; see `sqstore ls {args.store}`"
            else:
                if S_ISREG(node.inode.mode):
                    yield node
                    continue
                cause = (
                    "is a folder; use `sqstore ls` or `extract`"
                    if S_ISDIR(node.inode.mode)
                    else "is a special file"
                )
            warn(f"{path}: {cause}")
            statuses.add(FAILED)

    with Store(args.store, at=args.at, password=args.password) as store:
        for node, extents in read_ahead(store, files(store)):
            try:
                sys.stdout.buffer.writelines(with_zeros(extents, node.inode.size))
            except StoreError as error:
                warn(f"{os.fsdecode(node.path)}: {error}; see `sqstore check {args.store}`")
                statuses.add(INCOMPLETE)
    return min(statuses, default=0)
