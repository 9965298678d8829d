"""The job `recompress`: encoding a store's files again, in place."""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any
from zlib import crc32

from sqcodecs.policy import Policy
from sqcodecs.registry import by_name

from ...index.rows import Inode, Record
from ...store import layout
from ...store.format.policy_ids import DRAFT, EXPLICIT, effort_of, policy_id_of, policy_of
from ...store.reclaim.plan import COMPLETE
from ...store.writable import WritableStore
from ..site import Site
from .files import files_at, paths_of
from .rewrite import Rewrite, stale_records

# Between an interrupted `--force` and its end, this file holds the first record that it made.
BOOKMARK = "recompress.resume"


def recompress(store: WritableStore, arguments: dict[str, Any], site: Site) -> dict[str, Any]:
    """Takes `profile`, `codec`, `force`, `paths` and `threads`, all optional."""
    codec, paths = arguments.get("codec"), arguments.get("paths", [])
    policy = Policy(arguments.get("profile") or "default", by_name(codec) if codec else None)
    if policy.codec:
        policy.codec.require_available()
    before = layout.size_on_disk(store.path)
    site.sweep()
    only = files_at(store, paths, site.check)
    first_fresh = _bookmark(store, policy, [] if only is None else paths) if arguments.get("force") else 0
    unreadable = _plan(site, policy, first_fresh, only).run("recompressing", arguments.get("threads"))
    damaged = paths_of(store, unreadable, site.check) if unreadable else []
    site.sweep()
    site.finish(COMPLETE)
    with suppress(FileNotFoundError):
        os.remove(os.path.join(store.path, BOOKMARK))
    return summary(store, before) | {"damaged": damaged}


def summary(store: WritableStore, before: int) -> dict[str, Any]:
    after = layout.size_on_disk(store.path)
    return {"bytes_before": before, "bytes_after": after, "has_readers": store.has_readers}


def _plan(site: Site, policy: Policy, first_fresh: int, only: Collection[int] | None) -> Rewrite:
    """Files that have a policy of their own keep it. Those under the right one are left, from `first_fresh` on."""
    stale = stale_records(
        site, lambda record_id, record: record_id < first_fresh or record.policy_id == DRAFT, mixed=True
    )

    def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
        due = policy_of(inode.policy & ~EXPLICIT, effort_of(policy)) if inode.policy else policy
        return due if record.policy_id != policy_id_of(due) or record_id in stale else None

    return Rewrite(site, stale, judge, only)


def _bookmark(store: WritableStore, policy: Policy, paths: Sequence[str]) -> int:
    """Only advice: if it is lost, a forced run starts from the top."""
    path = os.path.join(store.path, BOOKMARK)
    scope = f"paths:{crc32(b'/ /'.join(map(os.fsencode, sorted(paths))))} " if paths else ""
    prefix = f"{policy.name} {policy.profile} {scope}".encode()
    with suppress(OSError, ValueError):
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            note = file.read(256)
        if store.key:
            note = store.key.for_notes.unbox(note, BOOKMARK.encode()) or b""
        if note.startswith(prefix) and note.endswith(b"\n"):
            return min(int(note[len(prefix) :]), store.records.next_id)
    with suppress(FileNotFoundError):
        os.remove(path)
    note = b"%s%d\n" % (prefix, store.records.next_id)
    with suppress(OSError), open(path, "xb") as new:
        new.write(store.key.for_notes.box(note, BOOKMARK.encode()) if store.key else note)
    return store.records.next_id
