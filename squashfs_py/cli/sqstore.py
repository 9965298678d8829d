"""`sqstore`. Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`.

A package with `COMMANDS` is a group of further subcommands.
"""

import argparse
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sqcodecs import console

from ..errors import DamagedError, StoreError
from ..host.mount_table import FILESYSTEM_TYPE, mount_around
from ..host.urls import as_place, is_url
from . import passwords

if TYPE_CHECKING:
    from ..offline.mounted import Place

PROG = "sqstore"
FAILED = 1
INCOMPLETE = 3  # finished, but some files were skipped or are damaged

_COMMANDS = {
    "status": "show where it is mounted, what is unsaved, and what is under way",
    "stats": "show where the bytes are",
    "ls": "list files",
    "cat": "print files",
    "extract": "copy files out, into a folder or a tar stream",
    "snapshot": "create, list, delete, prune and restore snapshots",
    "diff": "list what has changed since a snapshot, or between two",
    "check": "verify every name and every byte",
    "repair": "rebuild a damaged store from what is sound",
    "copy": "make a consistent copy, or bring one up to date",
    "protect": "add, change or remove the parity that heals bad sectors",
    "compact": "return the space of deleted data",
    "recompress": "encode everything again, under another profile",
    "key": "list, add, remove and change the passwords of an encrypted store",
}
_WRITERS = frozenset(
    "repair protect compact recompress snapshot.create snapshot.delete snapshot.prune snapshot.restore "
    "key.add key.remove key.change".split()
)
_EXAMPLES = """
    sqstore status mnt/
    sqstore stats store/
    sqstore ls -l store/ docs
    sqstore cat store/ docs/index.md
    sqstore extract store/ copy/
    sqstore snapshot create store/ monday
    sqstore copy store/ /backup/store
    sqstore recompress store/ --profile max
"""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(map(as_place, sys.argv[1:] if argv is None else argv))
    return console.run(PROG, lambda: _dispatch(words), (StoreError,))


def warn(text: str) -> None:
    console.warn(PROG, text)


def store_behind(path: str) -> str:
    """For a second store on the command line: a mount point stands for its store."""
    mount = None if is_url(path) else mount_around(real := os.path.realpath(path))
    if mount is None or (mount.type, mount.point) != (FILESYSTEM_TYPE, real):
        return path
    from ..offline.mounted import place_of

    place = place_of(real, mount)
    return place.store if place else path


def _dispatch(words: list[str]) -> int:
    parser = console.Parser(
        prog=PROG, description="Read and look after a store, mounted or not.", examples=_EXAMPLES
    )
    wants_completion = any(word.startswith("--completion") for word in words)
    command, rest = _add_commands(parser, f"{__package__}", _COMMANDS, words, wants_completion)
    args = unknown = None
    if command and "--" not in rest and any(word.startswith("-") for word in rest):
        # Plain argparse loses an optional path that follows a flag.
        args, unknown = command.parse_known_intermixed_args(rest)
    if args is None or unknown:
        args = parser.parse_args(words)
    _look_through_mount(args)
    args.password = passwords.from_arguments(args.password_file)
    try:
        status: int = args.run(args)
    except DamagedError as error:
        if str(error).startswith(args.store):
            raise
        from ..store.media import way_to_mend

        raise DamagedError(f"{args.store}: {error}; {way_to_mend(args.store)}") from None
    return status


def _look_through_mount(args: argparse.Namespace) -> None:
    """If STORE is a mount point or lies in one, name the store in its place."""
    if is_url(args.store):
        return
    real = os.path.realpath(args.store) if args.store else ""
    mount = mount_around(real)
    if mount is None or mount.type != FILESYSTEM_TYPE:
        return
    from ..offline.mounted import place_of

    if (place := place_of(real, mount)) is None:
        return
    if "paths" in args:
        args.paths = _paths_in_store(args, place, args.paths)
    elif "path" in args:
        (args.path,) = _paths_in_store(args, place, [args.path] if args.path else []) or [""]
    elif real != mount.point and "is_for_any_place" not in args:
        args.parser.error(f"{args.store} is only a part of a store; name its mount point, {mount.point}")
    args.store = place.store


def _paths_in_store(args: argparse.Namespace, place: "Place", typed: list[str]) -> list[str]:
    """Without any, the place itself unless it is the top. Those that lie in a snapshot set `--at`."""
    found = [place.snapshot_and_path(path) for path in list(map(place.path_of, typed)) or [place.path]]
    names = {name for name, _ in found}
    if "" in names:
        args.parser.error(".snapshots is no folder of the store; `sqstore snapshot list` shows what is in it")
    if name := place.snapshot_and_path(place.path)[0] or next(filter(None, names), None):
        if "at" not in args:
            args.parser.error(f"this takes paths of the live tree; give the path without .snapshots/{name}")
        if names != {name} or args.at not in (None, name):
            args.parser.error("all paths must lie in one snapshot; run this once for each")
        args.at = name
    return [path for _, path in found if typed or path]


def _add_commands(
    parser: argparse.ArgumentParser,
    package: str,
    summaries: Mapping[str, str],
    words: list[str],
    load_all: bool,
) -> tuple[argparse.ArgumentParser | None, list[str]]:
    """Returns the parser of the command that `words` name, if they do, and the words that are left for it."""
    commands = parser.add_subparsers(metavar="COMMAND", required=True, prog=parser.prog)
    named = [name for name in words[:1] if name in summaries]
    found: tuple[argparse.ArgumentParser | None, list[str]] = None, []
    for name in named or summaries:
        summary = summaries[name]
        if not (named or load_all):  # loading them all would slow each start
            commands.add_parser(name, help=summary)
            continue
        module = import_module(f"{package}.{name}")
        details: dict[str, Any] = {
            "description": f"{summary[0].upper()}{summary[1:]}.",
            "examples": getattr(module, "EXAMPLES", ""),
        }
        command = commands.add_parser(name, help=summary, **details)
        rest = words[1:] if named else []
        if group := getattr(module, "COMMANDS", None):
            found = _add_commands(command, module.__name__, group, rest, load_all)
            continue
        writes = module.__name__.removeprefix(f"{__package__}.") in _WRITERS
        command.add_argument(
            "store",
            metavar=getattr(module, "STORE", "STORE"),
            help=f"the store's folder{'' if writes else ', image or URL'}, or where it is mounted",
        )
        command.set_defaults(run=module.run, parser=command)
        module.add_arguments(command)
        passwords.add_argument(command)
        found = command, rest
    return found if named else (None, [])
