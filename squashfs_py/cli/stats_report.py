"""A store's statistics as tables, for the terminal and the page alike, and as JSON."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from sqcodecs.console import counted, format_size

from ..offline.stats.advice import advice, reasons
from ..offline.stats.figures import Share, Stats

_MAX_ROWS = 12


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def headline(stats: Stats) -> str:
    total = stats.top.share
    ratio = (
        f" ({total.size / stats.on_disk:.1f}x)"
        if total.size > stats.on_disk or (total.size and not stats.is_whole)
        else ""
    )
    return (
        f"{counted(total.count, 'file')} in {counted(stats.directories, 'folder')}: "
        f"{format_size(total.size)} in {format_size(stats.on_disk)}{ratio}"
    )


def tables(stats: Stats) -> list[Table]:
    folders = [
        (os.fsdecode(entry.path) + "/", entry.share) for entry in stats.top.entries if entry.is_directory
    ]
    distinct = Share()
    for share in stats.algorithms.values():
        distinct.add(share)
    paths = [(os.fsdecode(each.path) + "/" * each.is_directory, each.share) for each in stats.paths]
    asked = Share(stats.top.share.count, stats.top.share.size, stats.on_disk)
    return [
        *([_shares("path", "files", paths, asked)] if len(paths) > 1 else []),
        _parts(stats),
        _shares("algorithm", "chunks", stats.algorithms.items(), distinct),
        _shares("kind", "files", stats.kinds.items(), stats.top.share),
        *([_shares("directory", "files", folders, stats.top.share)] if folders else []),
        _savings(stats),
    ]


def as_json(stats: Stats) -> dict[str, object]:
    def figures(share: Share, counted: str = "files") -> dict[str, int]:
        return {counted: share.count, "size": share.size, "stored": round(share.stored)}

    parts = "data dictionaries kept_bases snapshots index parity stray reclaimable".split()
    return {
        "files": stats.top.share.count,
        "directories": stats.directories,
        "size": stats.top.share.size,
        "stored": stats.on_disk,
        "ratio": _ratio(stats.top.share.size, stats.on_disk),
        "advice": advice(stats),
        "reasons": [reason._asdict() for reason in reasons(stats)],
        "by_path": {
            os.fsdecode(each.path): figures(each.share)
            | {"ratio": _ratio(each.share.size, each.share.stored)}
            for each in stats.paths
        },
        "parts": {name: getattr(stats, name) for name in parts},
        "drafts": stats.drafts,
        "unreadable": stats.unreadable,
        "deduplication": {"size": stats.duplicate_size, "saved": stats.duplicate_saved},
        "context": {
            "size": stats.context_size,
            "saved": stats.context_saved,
            "sampled": stats.context_sampled,
        },
        "by_algorithm": {
            name: figures(share, "chunks") for name, share in _largest(stats.algorithms.items())
        },
        "by_kind": {name: figures(share) for name, share in _largest(stats.kinds.items())},
        "by_directory": {
            branch.path.decode("utf-8", "surrogateescape"): figures(branch.share)
            for branch in stats.top.walk()
            if branch.is_directory and branch.path
        },
    }


def _ratio(size: int, stored: float) -> float:
    return round(size / max(1, stored), 3)


def _largest(shares: Iterable[tuple[str, Share]]) -> list[tuple[str, Share]]:
    return sorted(shares, key=lambda item: (-item[1].stored, item[0]))


def _parts(stats: Stats) -> Table:
    parts = {
        "file data": max(0, stats.data - stats.drafts),
        "drafts, not yet fully compressed": stats.drafts,
        "dictionaries": stats.dictionaries,
        "deleted data, kept as bases": stats.kept_bases,
        "held only by snapshots": stats.snapshots,
        "names and index": stats.index,
        "parity": stats.parity,
        "stray packs": stats.stray,
    }
    shown = {name: size for name, size in parts.items() if size}
    if stats.is_whole:
        shown["compact would return"] = stats.reclaimable
    rows = [[name, format_size(size), f"{size / stats.on_disk:.1%}"] for name, size in shown.items()]
    note = (
        "A record is divided evenly among the chunks and records that need it, and the index among all names."
    )
    return Table("On the disk", ["part", "stored", "share"], rows, "" if stats.is_whole else note)


def _shares(what: str, counted: str, shares: Iterable[tuple[str, Share]], total: Share) -> Table:
    shown = _largest(shares)[:_MAX_ROWS]
    rest = Share(total.count, total.size, total.stored)
    for _, share in shown:
        rest.add(Share(-share.count, -share.size, -share.stored))
    if rest.count:
        shown.append(("(the rest)", Share(rest.count, rest.size, max(0, round(rest.stored)))))
    rows = [
        [
            *(name, f"{share.count:,}", format_size(share.size), format_size(share.stored)),
            f"{share.size / share.stored:.1f}x" if share.stored else "-",
            f"{share.stored / total.stored:.1%}" if total.stored else "-",
        ]
        for name, share in shown
    ]
    return Table(f"By {what}", [what, counted, "size", "stored", "ratio", "share"], rows)


def _savings(stats: Stats) -> Table:
    rows = [
        ["deduplication", format_size(stats.duplicate_size), format_size(stats.duplicate_saved)],
        ["context", format_size(stats.context_size), format_size(stats.context_saved)],
    ]
    note = (
        "Both are estimates. A duplicate is taken to cost as much as the copy that is stored. "
        f"For context, a sample of {counted(stats.context_sampled, 'chunk')} was encoded again without it; "
        "dictionaries and kept bases are subtracted."
    )
    return Table("Savings", ["saved by", "applies to", "saved"], rows, note)
