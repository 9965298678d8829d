"""What format 2 adds comes as named features. A store lists those that it uses."""

from collections.abc import Iterable

from ..errors import UnsupportedError

DENSE = b"dense"  # comes with any other: it only saves room, which is no reason to leave format 1
SNAPSHOTS = b"snapshots"
CONTAINERS = b"containers"
GROUPS = b"groups"
PATCHES = b"patches"
PARITY = b"parity"  # its row holds the percent
KNOWN = frozenset({DENSE, SNAPSHOTS, CONTAINERS, GROUPS, PATCHES, PARITY})


def require_known(names: Iterable[bytes]) -> None:
    for name in names:
        if name not in KNOWN:
            shown = ascii(name.decode("latin-1"))
            raise UnsupportedError(f"the feature {shown} is from a later release; upgrade squashfs-py")
