"""Why a store, or a part of it, is not smaller, and what would help."""

from collections.abc import Iterator
from typing import NamedTuple

from sqcodecs.console import format_size

from ...errors import UnsupportedError
from ...store.format.policy_ids import DEFAULT, DRAFT, FAST, NAMED, SMALL, policy_of
from .figures import Stats

_NOTABLE = 0.2  # of the stored bytes
_POOR_RATIO = 2
_OVERRIDDEN = "where no user.sq.policy says otherwise"


class Reason(NamedTuple):
    reason: str  # for scripts
    stored: int
    why: str
    remedy: str


def reasons(stats: Stats) -> list[Reason]:
    """Those that account for a notable share of the stored bytes, the largest first."""
    notable = [found for found in _all(stats) if found.stored > _NOTABLE * stats.on_disk]
    return sorted(notable, key=lambda found: -found.stored)


def advice(stats: Stats) -> str | None:
    for _, stored, why, remedy in reasons(stats):
        return f"{format_size(stored)} ({min(1, stored / stats.on_disk):.0%}) {why}; {remedy}"
    return None


def _all(stats: Stats) -> Iterator[Reason]:
    yield Reason(
        "incompressible",
        stats.dense,
        "is already compressed, encrypted or random",
        "store such files unpacked where you can; `sqstore recompress --force` opens zip, gzip, PDF, PNG and JPEG "
        "files that were stored whole",
    )
    yield Reason(
        "drafts",
        stats.by_policy[DRAFT],
        "is in drafts, compressed in haste",
        "`sqstore compact` settles them, as a mount does when it is idle",
    )
    better = f"`sqstore recompress --profile default` would shrink it, {_OVERRIDDEN}"
    yield Reason("fast", stats.by_policy[FAST], "was written at the profile fast", better)
    for policy_id, stored in stats.by_policy.items():
        if policy_id >= NAMED:
            remedy = f"`sqstore recompress --profile default` chooses for each file, {_OVERRIDDEN}"
            yield Reason("codec", stored, f"was written with the one algorithm {_name(policy_id)}", remedy)
    yield Reason("dead_space", stats.reclaimable, "is dead space", "`sqstore compact` returns it")
    yield Reason(
        "snapshots",
        stats.snapshots,
        "is held only by snapshots",
        "`sqstore snapshot list` shows what deleting each would free",
    )
    yield Reason(
        "kept_bases",
        stats.kept_bases,
        "is deleted or older data that the files lean on",
        "`sqstore compact --purge` removes what no snapshot holds",
    )
    yield Reason(
        "stray",
        stats.stray,
        "is in packs that no commit accounts for",
        "`sqstore compact --purge` deletes them",
    )
    if 0 < stats.top.share.size < _POOR_RATIO * stats.on_disk:
        yield Reason(
            "bookkeeping",
            stats.index + stats.tiny,
            "is the index and tiny files, which cost more to list than to store",
            "fewer and larger files would shrink more",
        )
        yield Reason(
            "little_repetition",
            stats.by_policy[DEFAULT] + stats.by_policy[SMALL],
            "has little that repeats",
            "`sqstore recompress --profile max` may gain some more",
        )


def _name(policy_id: int) -> str:
    try:
        return policy_of(policy_id).name
    except UnsupportedError:
        return str(policy_id - NAMED)
