"""Which snapshots a keep policy keeps."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import UTC, datetime

from ...errors import StoreError

# What the snapshots of one period have in common. The hour that repeats as summer time ends is two hours.
_PERIODS: dict[str, Callable[[datetime], Hashable]] = {
    "hourly": lambda moment: (moment.date(), moment.hour, moment.utcoffset()),
    "daily": lambda moment: moment.date(),
    "weekly": lambda moment: moment.isocalendar()[:2],
    "monthly": lambda moment: (moment.year, moment.month),
}
RULES = ("last", *_PERIODS)


def local_time(nanoseconds: int) -> datetime:
    return datetime.fromtimestamp(nanoseconds // 10**9, UTC).astimezone()


def reasons_to_keep(times: Sequence[int], policy: Mapping[str, int]) -> list[list[str]]:
    """For each snapshot, the rules that keep it. `times` are in the order of making, which a wrong clock cannot upset.

    Each rule keeps the last snapshot in each of so many periods that have any, whatever the other rules keep. One that
    runs out of periods also keeps the oldest, which can then age into a period of its own.
    """
    if not any(policy.get(rule, 0) > 0 for rule in RULES):
        raise StoreError("this policy would keep no snapshot; to remove them all, delete them by name")
    reasons: list[list[str]] = [[] for _ in times]
    for rule in RULES:
        wanted, seen = policy.get(rule, 0), set[Hashable]()
        for position in reversed(range(len(times))):
            if len(seen) >= wanted:
                break
            period = _PERIODS[rule](local_time(times[position])) if rule in _PERIODS else position
            if period not in seen:
                seen.add(period)
                reasons[position].append(f"{rule} {len(seen)}")
            elif position == 0:
                reasons[position].append(f"oldest {rule}")
    return reasons
