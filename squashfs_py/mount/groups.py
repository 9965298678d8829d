"""A caller's supplementary groups, which FUSE does not pass on."""

import re

_GROUPS = re.compile(rb"^Groups:(.*)", re.MULTILINE)


def supplementary_groups(thread: int) -> list[int]:
    """Empty if we may not see that thread."""
    try:
        with open(f"/proc/{thread}/status", "rb") as status:
            return [int(group) for line in _GROUPS.findall(status.read()) for group in line.split()]
    except OSError:
        return []
