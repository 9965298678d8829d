"""`sqstore ls`."""

import argparse
import os
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import islice, starmap

from sqcodecs import console

from ..errors import StoreError
from ..offline.paths import children, find
from ..offline.stats.storage import Storage, storage_of
from ..store.store import Store
from ..store.tree import Node
from .listing import add_at, json_array, type_name
from .sqstore import INCOMPLETE, warn

EXAMPLES = """
    sqstore ls store/
    sqstore ls -l store/ docs          with each file's algorithm and ratio
    sqstore ls store/ --at monday      in a snapshot
    sqstore ls -R --json store/
"""

_Entry = tuple[Node, Storage | None]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="PATH", nargs="?", default="", help="a folder or file (default: the top)")
    add("-l", "--long", action="store_true", help="show mode, owner, size, ratio, algorithm and time")
    add("-R", "--recursive", action="store_true", help="list all that is below PATH")
    add("--json", action="store_true", help="print an array with all that is known of each entry")
    add_at(parser)


def run(args: argparse.Namespace) -> int:
    status = 0

    def described(store: Store, nodes: Iterable[Node]) -> Iterator[_Entry]:
        nonlocal status
        for node in nodes:
            try:
                yield node, storage_of(store, node)
            except StoreError as error:
                warn(f"{os.fsdecode(node.path)}: {error}; see `sqstore check {args.store}`")
                status = INCOMPLETE
                yield node, None

    with Store(args.store, at=args.at, password=args.password) as store:
        top = find(store, os.fsencode(args.path), follow=args.path.endswith("/"))
        nodes: Iterable[Node] = [top]
        start = 0  # of the part of a path that is shown
        if stat.S_ISDIR(top.inode.mode):
            nodes = islice(store.tree.walk(top), 1, None) if args.recursive else children(store, top)
            start = len(top.path) + 1 if top.path and not args.recursive else 0
        if args.json:
            text = json_array(starmap(_as_json, described(store, nodes)))
        elif args.long:
            text = (_long_line(node, storage, start) for node, storage in described(store, nodes))
        else:
            text = (console.printable(node.path[start:]) + "\n" for node in nodes)
        for piece in text:
            sys.stdout.write(piece)
    return status


def _long_line(node: Node, storage: Storage | None, start: int) -> str:
    inode = node.inode
    size, ratio, algorithm = str(inode.size), "-", "-"
    if stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode):
        size = f"{os.major(inode.device)},{os.minor(inode.device)}"
    if storage and storage.stored_size:
        times = inode.size / storage.stored_size
        ratio = f"{times:.1f}x" if times < 99_999 else ">99999x"
        algorithm = f"draft:{storage.algorithm}" if storage.draft else storage.algorithm
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(inode.mtime // 10**9))
    name = console.printable(node.path[start:] + (b" -> " + inode.target if inode.target else b""))
    owner = f"{inode.uid}:{inode.gid}"
    return f"{stat.filemode(inode.mode)} {owner:>9} {size:>11} {ratio:>8} {algorithm:<12} {when} {name}\n"


def _as_json(node: Node, storage: Storage | None) -> dict[str, object]:
    path, number, inode = node
    entry: dict[str, object] = {
        "path": path.decode("utf-8", "surrogateescape"),
        "type": type_name(inode),
        "mode": stat.S_IMODE(inode.mode),
        "uid": inode.uid,
        "gid": inode.gid,
        "inode": number,
        "links": inode.links,
        "size": inode.size,
        "mtime_ns": inode.mtime,
    }
    if inode.target:
        entry["target"] = inode.target.decode("utf-8", "surrogateescape")
    return entry | storage._asdict() if storage else entry
